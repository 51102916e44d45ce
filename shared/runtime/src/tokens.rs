//! Reset tokens: `v1.<base64url claims>.<base64url signature of the first two parts>`, by HMAC-SHA256
//! or Ed25519. The key that `kid` names decides which; the token has no say.
//!
//! A good signature shows only that resetd minted the token. Whether it is still unspent is for
//! the account's owner in the token worker to say.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use hmac::Mac;
use resetd_base::config::TokenAlgorithm;
use resetd_base::keys::Purpose;
use resetd_model::claims::{AUDIENCE, Claims, Context, TokenError};
use resetd_model::code::DIGITS;
use resetd_model::key::{Key, hmac_sha256};
use resetd_model::time::Timestamp;
use resetd_model::wishes::Look;
use secrecy::SecretString;
use serde_json::json;

use crate::app::App;
use crate::keys::Keys;

const MAX_TOKEN_BYTES: usize = 2048;

fn code_under(key: &Key, jti: &str) -> String {
    let digest = hmac_sha256(key.expose()).chain_update("code ").chain_update(jti).finalize().into_bytes();
    let number = digest[..16].iter().fold(0, |number: u128, byte| number << 8 | u128::from(*byte));
    format!("{:0DIGITS$}", number % 10u128.pow(DIGITS as u32))
}

pub struct Tokens {
    hmac: Option<Keys>,
    /// If present, it signs.
    private: Option<Keys>,
    public: Option<Keys>,
}

impl Tokens {
    pub fn hmac(keys: Keys) -> Self {
        Self { hmac: Some(keys), private: None, public: None }
    }

    pub fn for_minting(app: &App) -> anyhow::Result<Self> {
        Ok(match app.config.token.algorithm {
            TokenAlgorithm::Hmac => Self::hmac(Keys::follow(app, Purpose::Token)?),
            TokenAlgorithm::Ed25519 => {
                Self { hmac: None, private: Some(Keys::follow(app, Purpose::TokenEd25519)?), public: None }
            }
        })
    }

    /// Takes the other algorithm's key too if its file is there, so that a switch loses no link.
    pub fn for_verifying(app: &App) -> anyhow::Result<Self> {
        let load = |purpose: Purpose, algorithm: TokenAlgorithm| {
            let is_wanted =
                app.config.token.algorithm == algorithm || purpose.path(&app.config.keys_dir).exists();
            is_wanted.then(|| Keys::follow(app, purpose)).transpose()
        };
        Ok(Self {
            hmac: load(Purpose::Token, TokenAlgorithm::Hmac)?,
            private: None,
            public: load(Purpose::TokenPublic, TokenAlgorithm::Ed25519)?,
        })
    }

    pub fn can_mint(&self) -> bool {
        self.private.as_ref().or(self.hmac.as_ref()).is_some_and(|keys| keys.signing_key().is_ok())
    }

    pub fn mint(
        &self,
        user_id: &str,
        jti: &str,
        expires_at: Timestamp,
        ctx: Context,
    ) -> anyhow::Result<SecretString> {
        self.mint_with(user_id, jti, expires_at, ctx, &Look::default())
    }

    pub fn mint_with(
        &self,
        user_id: &str,
        jti: &str,
        expires_at: Timestamp,
        ctx: Context,
        look: &Look,
    ) -> anyhow::Result<SecretString> {
        let (sub, jti, aud) = (user_id.to_owned(), jti.to_owned(), AUDIENCE.to_owned());
        self.sign(Claims { sub, jti, aud, exp: expires_at.seconds(), kid: String::new(), ctx }, look)
    }

    fn signing_keys(&self) -> anyhow::Result<&Keys> {
        self.private.as_ref().or(self.hmac.as_ref()).ok_or_else(|| anyhow::anyhow!("there is no signing key"))
    }

    /// The code that stands for this token. It is worked out from the key, so that none is stored.
    pub fn code(&self, jti: &str) -> anyhow::Result<String> {
        Ok(code_under(&*self.signing_keys()?.signing_key()?, jti))
    }

    /// The same under each key, since the one that made the mail may have been rotated since.
    pub fn codes(&self, jti: &str) -> anyhow::Result<Vec<String>> {
        Ok(self.signing_keys()?.ring().all().map(|key| code_under(key, jti)).collect())
    }

    /// Either signature leaves at least two zero bits in its last character, which is therefore
    /// never `-` or `_`: mail clients that trim trailing punctuation cannot break the link.
    fn sign(&self, mut claims: Claims, look: &Look) -> anyhow::Result<SecretString> {
        let key = self.signing_keys()?.signing_key()?;
        claims.kid.clone_from(&key.id);
        let (key, signed) =
            (key.expose(), format!("v1.{}", BASE64_URL_SAFE_NO_PAD.encode(look.beside(&claims)?)));
        let signature = match self.private {
            Some(_) => SigningKey::from_bytes(key).sign(signed.as_bytes()).to_bytes().to_vec(),
            None => hmac_sha256(key).chain_update(&signed).finalize().into_bytes().to_vec(),
        };
        Ok(format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature)).into())
    }

    /// The public keys, as RFC 8037 writes them.
    pub fn jwks(&self) -> serde_json::Value {
        let jwk = |key: &Key| json!({"kty": "OKP", "crv": "Ed25519", "use": "sig", "alg": "EdDSA", "kid": key.id, "x": BASE64_URL_SAFE_NO_PAD.encode(key.expose())});
        json!({"keys": self.public.as_ref().map_or_else(Vec::new, |keys| keys.ring().all().map(jwk).collect())})
    }

    /// Checks all but expiry, for which see [`Claims::is_expired`].
    pub fn verify(&self, token: &str) -> Result<Claims, TokenError> {
        if token.len() > MAX_TOKEN_BYTES {
            return Err(TokenError::Malformed);
        }
        let decode = |part: &str| BASE64_URL_SAFE_NO_PAD.decode(part).map_err(|_| TokenError::Malformed);
        let (signed, signature) = token.rsplit_once('.').ok_or(TokenError::Malformed)?;
        let payload = decode(signed.strip_prefix("v1.").ok_or(TokenError::Malformed)?)?;
        let claims: Claims = serde_json::from_slice(&payload).map_err(|_| TokenError::Malformed)?;
        let signature = decode(signature)?;
        let [hmac, public] = [&self.hmac, &self.public].map(|keys| keys.as_ref().map(Keys::ring));
        let [hmac, public] = [&hmac, &public].map(|ring| ring.as_ref()?.find(&claims.kid));
        let holds = match (hmac, public) {
            (Some(key), _) => hmac_sha256(key.expose()).chain_update(signed).verify_slice(&signature).is_ok(),
            (_, Some(key)) => VerifyingKey::from_bytes(key.expose())
                .and_then(|key| key.verify_strict(signed.as_bytes(), &Signature::from_slice(&signature)?))
                .is_ok(),
            (None, None) => return Err(TokenError::UnknownKey),
        };
        if !holds {
            return Err(TokenError::BadSignature);
        }
        if claims.aud != AUDIENCE {
            return Err(TokenError::WrongAudience);
        }
        Ok(claims)
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;
    use std::time::Duration;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use resetd_base::keys::KeyRing;
    use resetd_model::id::sha256_hex;
    use secrecy::ExposeSecret;

    use super::*;

    const EXPIRY: Timestamp = Timestamp(1_800_000_000_000);

    fn key(id: &str, byte: u8) -> Key {
        Key::new(id.into(), [byte; 32])
    }

    fn tokens() -> Tokens {
        Tokens::hmac(KeyRing::new(key("k1", 1), vec![]).into())
    }

    fn token() -> String {
        let ctx = Context::new(Some("laptop"), "198.51.100.23".parse().ok());
        tokens().mint("u1", "j1", EXPIRY, ctx).unwrap().expose_secret().to_owned()
    }

    #[test]
    fn a_token_carries_the_documented_claims() {
        let payload = BASE64_URL_SAFE_NO_PAD.decode(token().split('.').nth(1).unwrap()).unwrap();
        assert_eq!(
            serde_json::from_slice::<serde_json::Value>(&payload).unwrap(),
            serde_json::json!({"sub": "u1", "jti": "j1", "aud": "password reset", "exp": 1_800_000_000, "kid": "k1",
                "ctx": {"device_fingerprint": sha256_hex("laptop"), "ip_prefix": "198.51.100.0/24"}})
        );
        assert_eq!(tokens().verify(&token()).unwrap().sub, "u1");
    }

    #[test]
    fn changing_any_one_character_is_caught() {
        let token = token();
        for at in 0..token.len() {
            for other in ["A", "B", "0", "-", ".", "=", ""] {
                let tampered = format!("{}{other}{}", &token[..at], &token[at + 1..]);
                assert!(tampered == token || tokens().verify(&tampered).is_err(), "{tampered}");
            }
        }
    }

    #[test]
    fn other_claims_under_the_old_signature_are_caught() {
        let forged = Claims { sub: "admin".into(), ..tokens().verify(&token()).unwrap() };
        let payload = BASE64_URL_SAFE_NO_PAD.encode(serde_json::to_vec(&forged).unwrap());
        for signature in [token().rsplit('.').next().unwrap(), ""] {
            assert_eq!(tokens().verify(&format!("v1.{payload}.{signature}")), Err(TokenError::BadSignature));
        }
    }

    #[test]
    fn a_well_signed_token_for_another_audience_is_refused() {
        let claims = Claims { aud: "login".into(), ..tokens().verify(&token()).unwrap() };
        let other = tokens().sign(claims, &Look::default()).unwrap();
        assert_eq!(tokens().verify(other.expose_secret()), Err(TokenError::WrongAudience));
    }

    #[test]
    fn a_token_lives_as_long_as_its_key_is_in_the_ring() {
        assert!(Tokens::hmac(KeyRing::new(key("k2", 2), vec![key("k1", 1)]).into()).verify(&token()).is_ok());
        assert_eq!(
            Tokens::hmac(KeyRing::new(key("k2", 2), vec![]).into()).verify(&token()),
            Err(TokenError::UnknownKey)
        );
        assert_eq!(
            Tokens::hmac(KeyRing::new(key("k1", 2), vec![]).into()).verify(&token()),
            Err(TokenError::BadSignature)
        );
    }

    #[test]
    fn an_ed25519_token_verifies_and_its_public_key_is_no_hmac_secret() {
        let ring = |key| Some(KeyRing::new(key, vec![]).into());
        let both =
            Tokens { private: ring(key("e1", 3)), public: ring(key("e1", 3).public_half()), ..tokens() };
        let minted = both.mint("u1", "j1", EXPIRY, Context::default()).unwrap();
        assert_eq!(
            [minted.expose_secret(), &token()].map(|token| both.verify(token).unwrap().kid),
            ["e1", "k1"]
        );
        assert!(minted.expose_secret().ends_with(char::is_alphanumeric));
        let confused = Tokens::hmac(ring(key("e1", 3).public_half()).unwrap())
            .mint("u1", "j1", EXPIRY, Context::default())
            .unwrap();
        assert_eq!(both.verify(confused.expose_secret()), Err(TokenError::BadSignature));
    }

    #[test]
    fn a_token_dies_exactly_at_its_expiry_plus_the_skew() {
        let claims = tokens().verify(&token()).unwrap();
        let (instant, skew) = (Duration::from_millis(1), Duration::from_secs(5));
        assert!(!claims.is_expired(EXPIRY - instant, Duration::ZERO));
        assert!(claims.is_expired(EXPIRY, Duration::ZERO));
        assert!(!claims.is_expired(EXPIRY + skew - instant, skew));
        assert!(claims.is_expired(EXPIRY + skew, skew));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Default::default() })]

        #[test]
        fn any_account_gets_a_token_that_verifies(user_id in "\\PC{1,63}", device: Option<String>, ip: Option<IpAddr>) {
            let ctx = Context::new(device.as_deref(), ip);
            let token = tokens().mint(&user_id, "j", EXPIRY, ctx.clone()).unwrap();
            let claims = tokens().verify(token.expose_secret()).unwrap();
            prop_assert_eq!((claims.sub, claims.ctx), (user_id, ctx));
        }

        #[test]
        fn arbitrary_text_is_refused(text in "(v1\\.)?(?s).{0,80}(\\.[A-Za-z0-9_-]{0,50})?", payload: Vec<u8>) {
            prop_assert!(tokens().verify(&text).is_err());
            let shaped = format!("v1.{}.AAAA", BASE64_URL_SAFE_NO_PAD.encode(payload));
            prop_assert!(tokens().verify(&shaped).is_err());
        }
    }
}
