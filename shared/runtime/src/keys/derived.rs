//! Further uses of a key file, each with a key of its own.

use hmac::Mac;
use resetd_model::key::{Key, hmac_sha256};

use super::{KeyRetired, Keys, SealError, Sealer};

pub fn subkey(key: &Key, purpose: &str) -> Key {
    Key::new(key.id.clone(), hmac_sha256(key.expose()).chain_update(purpose).finalize().into_bytes().into())
}

/// Seals under the [`subkey`] for a purpose, and so follows the ring through rotations and retirements.
pub struct DerivedSealer<'a> {
    pub keys: &'a Keys,
    pub purpose: &'a str,
}

impl DerivedSealer<'_> {
    pub fn try_seal(&self, plain: &[u8], context: &str) -> Result<String, KeyRetired> {
        Ok(Sealer::seal_with(&subkey(&*self.keys.signing_key()?, self.purpose), plain, context))
    }

    pub fn open(&self, sealed: &str, context: &str) -> Result<Vec<u8>, SealError> {
        let (id, encoded) = Sealer::split(sealed)?;
        Sealer::open_with(
            &subkey(self.keys.ring().find(id).ok_or(SealError::UnknownKey)?, self.purpose),
            encoded,
            context,
        )
    }
}
