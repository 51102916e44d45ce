//! Authenticated encryption of small values: `v1.<key id>.<base64url(nonce ‖ ciphertext ‖ tag)>`.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use resetd_model::id::random_bytes;
use resetd_model::key::Key;

use super::{KeyRetired, Keys};

const NONCE_BYTES: usize = 24;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SealError {
    #[error("the value is sealed under a key that is not in this ring")]
    UnknownKey,
    #[error("the sealed value is damaged, or belongs to another record")]
    Damaged,
}

/// XChaCha20-Poly1305 with random nonces. `context` ties a value to the record that carries it.
pub struct Sealer(pub Keys);

impl Sealer {
    pub fn try_seal(&self, plain: &[u8], context: &str) -> Result<String, KeyRetired> {
        Ok(Self::seal_with(&*self.0.signing_key()?, plain, context))
    }

    /// Uses even a retired key; [`Sealer::try_seal`] does not.
    #[expect(clippy::disallowed_methods, reason = "its released signature cannot fail")]
    pub fn seal(&self, plain: &[u8], context: &str) -> String {
        Self::seal_with(self.0.ring().current(), plain, context)
    }

    pub fn seal_with(key: &Key, plain: &[u8], context: &str) -> String {
        let nonce = random_bytes::<NONCE_BYTES>();
        let sealed = XChaCha20Poly1305::new(key.expose().into())
            .encrypt(&nonce.into(), Payload { msg: plain, aad: context.as_bytes() })
            .expect("encryption fails only past 256 GiB");
        format!("v1.{}.{}", key.id, BASE64_URL_SAFE_NO_PAD.encode([&nonce[..], &sealed].concat()))
    }

    pub fn open(&self, sealed: &str, context: &str) -> Result<Vec<u8>, SealError> {
        let (id, encoded) = Self::split(sealed)?;
        Self::open_with(self.0.ring().find(id).ok_or(SealError::UnknownKey)?, encoded, context)
    }

    /// The key's id, and the rest.
    pub fn split(sealed: &str) -> Result<(&str, &str), SealError> {
        sealed.strip_prefix("v1.").and_then(|rest| rest.split_once('.')).ok_or(SealError::Damaged)
    }

    pub fn open_with(key: &Key, encoded: &str, context: &str) -> Result<Vec<u8>, SealError> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(encoded).map_err(|_| SealError::Damaged)?;
        let (nonce, msg) = bytes.split_first_chunk::<NONCE_BYTES>().ok_or(SealError::Damaged)?;
        XChaCha20Poly1305::new(key.expose().into())
            .decrypt(nonce.into(), Payload { msg, aad: context.as_bytes() })
            .map_err(|_| SealError::Damaged)
    }
}

#[cfg(test)]
#[allow(clippy::disallowed_methods, reason = "these keys are never retired")]
mod tests {
    use resetd_base::keys::KeyRing;

    use super::*;

    #[test]
    fn a_value_opens_only_with_its_key_and_in_its_record() {
        let sealer = Sealer(KeyRing::generate().into());
        let sealed = sealer.seal(b"secret", "record-1");
        assert_eq!(sealer.open(&sealed, "record-1").unwrap(), b"secret");
        assert_eq!(sealer.open(&sealed, "record-2"), Err(SealError::Damaged));
        assert_eq!(sealer.open(&sealed[..20], "record-1"), Err(SealError::Damaged));
        assert_eq!(Sealer(KeyRing::generate().into()).open(&sealed, "record-1"), Err(SealError::UnknownKey));
    }
}
