//! How a typed code goes from ingest to its account, and its token back, with neither readable in the log.
//! Both ends hold the relay key.

use hmac::Mac;
use resetd_model::key::{Key, hmac_sha256};
use secrecy::{ExposeSecret, SecretString};

use crate::keys::{DerivedSealer, KeyRetired, Keys, subkey};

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
        self.sealer().try_seal(token.expose_secret().as_bytes(), command_id)
    }

    pub fn open(&self, sealed: &str, command_id: &str) -> Option<SecretString> {
        String::from_utf8(self.sealer().open(sealed, command_id).ok()?).ok().map(Into::into)
    }

    fn sealer(&self) -> DerivedSealer<'_> {
        DerivedSealer { keys: &self.0, purpose: "token for a code" }
    }
}

fn mac(key: &Key, challenge: &str, code: &str) -> impl Mac {
    hmac_sha256(subkey(key, "typed code").expose()).chain_update(format!("{challenge} {code}"))
}
