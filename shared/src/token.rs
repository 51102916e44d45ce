//! Reset tokens: `v1.<base64url claims>.<base64url HMAC-SHA256 of the first two parts>`.
//!
//! A good signature shows only that resetd minted the token. Whether it is still unspent is for
//! the account's owner in the token worker to say.

use std::net::IpAddr;
use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use hmac::Mac;
use ipnet::IpNet;
use secrecy::SecretString;
use serde::{Deserialize, Serialize};

use crate::id::sha256_hex;
use crate::keys::{KeyRing, hmac_sha256};
use crate::network;
use crate::time::Timestamp;

pub const AUDIENCE: &str = "password reset";
const MAX_TOKEN_BYTES: usize = 2048;

/// Where a request or a redemption came from.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Context {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub device_fingerprint: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ip_prefix: Option<IpNet>,
}

impl Context {
    pub fn new(device: Option<&str>, ip: Option<IpAddr>) -> Self {
        Self { device_fingerprint: device.map(sha256_hex), ip_prefix: ip.map(network::subnet) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claims {
    pub sub: String,
    pub jti: String,
    pub aud: String,
    /// Unix seconds. The token is dead from this instant on.
    pub exp: i64,
    pub kid: String,
    pub ctx: Context,
}

/// Why a token is refused. This goes to the audit trail; the holder gets one answer for all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error("malformed")]
    Malformed,
    #[error("unknown_key")]
    UnknownKey,
    #[error("bad_signature")]
    BadSignature,
    #[error("wrong_audience")]
    WrongAudience,
}

impl Claims {
    /// `skew` allows for the minting machine's clock being behind this one's.
    pub fn is_expired(&self, now: Timestamp, skew: Duration) -> bool {
        now >= Timestamp::from_seconds(self.exp) + skew
    }
}

pub struct Tokens(pub KeyRing);

impl Tokens {
    pub fn mint(
        &self,
        user_id: &str,
        jti: &str,
        expires_at: Timestamp,
        ctx: Context,
    ) -> serde_json::Result<SecretString> {
        self.sign(&Claims {
            sub: user_id.to_owned(),
            jti: jti.to_owned(),
            aud: AUDIENCE.to_owned(),
            exp: expires_at.seconds(),
            kid: self.0.current().id.clone(),
            ctx,
        })
    }

    /// A 32-byte signature leaves two zero bits in its last character, which is therefore never
    /// `-` or `_`: mail clients that trim trailing punctuation cannot break the link.
    fn sign(&self, claims: &Claims) -> serde_json::Result<SecretString> {
        let signed = format!("v1.{}", BASE64_URL_SAFE_NO_PAD.encode(serde_json::to_vec(claims)?));
        let signature = hmac_sha256(self.0.current().expose()).chain_update(&signed).finalize().into_bytes();
        Ok(format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature)).into())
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
        let key = self.0.find(&claims.kid).ok_or(TokenError::UnknownKey)?;
        hmac_sha256(key.expose())
            .chain_update(signed)
            .verify_slice(&decode(signature)?)
            .map_err(|_| TokenError::BadSignature)?;
        if claims.aud != AUDIENCE {
            return Err(TokenError::WrongAudience);
        }
        Ok(claims)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use secrecy::ExposeSecret;

    use super::*;
    use crate::keys::Key;

    const EXPIRY: Timestamp = Timestamp(1_800_000_000_000);

    fn key(id: &str, byte: u8) -> Key {
        Key::new(id.into(), [byte; 32])
    }

    fn tokens() -> Tokens {
        Tokens(KeyRing::new(key("k1", 1), vec![]))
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
        let other = tokens().sign(&claims).unwrap();
        assert_eq!(tokens().verify(other.expose_secret()), Err(TokenError::WrongAudience));
    }

    #[test]
    fn a_token_lives_as_long_as_its_key_is_in_the_ring() {
        assert!(Tokens(KeyRing::new(key("k2", 2), vec![key("k1", 1)])).verify(&token()).is_ok());
        assert_eq!(Tokens(KeyRing::new(key("k2", 2), vec![])).verify(&token()), Err(TokenError::UnknownKey));
        assert_eq!(
            Tokens(KeyRing::new(key("k1", 2), vec![])).verify(&token()),
            Err(TokenError::BadSignature)
        );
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
