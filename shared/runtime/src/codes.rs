//! How a typed code goes from ingest to its account, and its token back, with neither readable in the log.
//! Both ends hold the relay key.

use hmac::Mac;
use resetd_base::keys::KeyRing;
use resetd_model::key::{Key, hmac_sha256};
use secrecy::{ExposeSecret, SecretString};

use crate::keys::{KeyRetired, Keys, Sealer};

pub struct CodeRelay(pub Keys);

impl CodeRelay {
    pub fn digest(&self, challenge: &str, code: &str) -> Result<String, KeyRetired> {
        Ok(hex::encode(mac(&*self.0.signing_key()?, challenge, code).finalize().into_bytes()))
    }

    pub fn is_digest_of(&self, digest: &str, challenge: &str, code: &str) -> bool {
        let digest = hex::decode(digest).unwrap_or_default();
        self.0.ring().all().any(|key| mac(key, challenge, code).verify_slice(&digest).is_ok())
    }

    pub fn seal(&self, token: &SecretString, command_id: &str) -> Result<String, KeyRetired> {
        sealer(&*self.0.signing_key()?).try_seal(token.expose_secret().as_bytes(), command_id)
    }

    pub fn open(&self, sealed: &str, command_id: &str) -> Option<SecretString> {
        let token = self.0.ring().all().find_map(|key| sealer(key).open(sealed, command_id).ok())?;
        String::from_utf8(token).ok().map(Into::into)
    }
}

/// The relay key signs requests too, so each use here has a key of its own.
fn subkey(key: &Key, purpose: &str) -> [u8; 32] {
    hmac_sha256(key.expose()).chain_update(purpose).finalize().into_bytes().into()
}

fn mac(key: &Key, challenge: &str, code: &str) -> impl Mac {
    hmac_sha256(&subkey(key, "typed code")).chain_update(format!("{challenge} {code}"))
}

fn sealer(key: &Key) -> Sealer {
    Sealer(KeyRing::new(Key::new(key.id.clone(), subkey(key, "token for a code")), Vec::new()).into())
}
