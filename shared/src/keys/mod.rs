//! Key files. Each purpose has its own file, which holds a ring: one key signs, all verify.

mod seal;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit};
use secrecy::{ExposeSecret, SecretBox};
use serde::{Deserialize, Serialize};
use sha2::Sha256;

pub use self::seal::{SealError, Sealer};
use crate::id::random_bytes;

const FILE_VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Signs reset tokens: the token worker, and ingest to verify.
    Token,
    /// Signs the requests that ingest relays to admission.
    Relay,
    /// Seals callers' keys in `reset.control`, so that admission can check their signatures.
    Callers,
    /// Seals the token in a mail job: the token worker and the mailer.
    Mail,
    /// Signs report links and Message-IDs: the mailer, and ingest to verify.
    Report,
    /// Turns user ids into the audit trail's pseudonyms.
    Pseudonym,
    /// Seals personal data in audit records.
    AuditPersonal,
    /// Signs audit checkpoints.
    AuditCheckpoint,
    /// The public half of the above: all that a verifier needs.
    AuditPublic,
}

impl Purpose {
    pub fn file_name(self) -> &'static str {
        match self {
            Self::Token => "token.key",
            Self::Relay => "relay.key",
            Self::Callers => "callers.key",
            Self::Mail => "mail.key",
            Self::Report => "report.key",
            Self::Pseudonym => "pseudonym.key",
            Self::AuditPersonal => "audit-personal.key",
            Self::AuditCheckpoint => "audit-checkpoint.key",
            Self::AuditPublic => "audit-checkpoint.pub",
        }
    }

    fn algorithm(self) -> &'static str {
        match self {
            Self::Token | Self::Relay | Self::Report | Self::Pseudonym => "hmac-sha256",
            Self::Callers | Self::Mail | Self::AuditPersonal => "xchacha20-poly1305",
            Self::AuditCheckpoint => "ed25519",
            Self::AuditPublic => "ed25519-public",
        }
    }

    pub fn path(self, keys_dir: &Path) -> PathBuf {
        keys_dir.join(self.file_name())
    }
}

pub struct Key {
    pub id: String,
    bytes: SecretBox<[u8; 32]>,
}

impl Key {
    pub fn new(id: String, bytes: [u8; 32]) -> Self {
        Self { id, bytes: Box::new(bytes).into() }
    }

    pub fn generate() -> Self {
        Self::new(hex::encode(random_bytes::<4>()), random_bytes())
    }

    pub fn expose(&self) -> &[u8; 32] {
        self.bytes.expose_secret()
    }
}

pub struct KeyRing {
    current: Key,
    others: Vec<Key>,
}

#[derive(Serialize, Deserialize)]
struct RingFile {
    v: u32,
    current: String,
    keys: Vec<KeyEntry>,
}

#[derive(Serialize, Deserialize)]
struct KeyEntry {
    id: String,
    algorithm: String,
    key: String,
}

impl KeyRing {
    pub fn new(current: Key, others: Vec<Key>) -> Self {
        Self { current, others }
    }

    pub fn generate() -> Self {
        Self::new(Key::generate(), Vec::new())
    }

    pub fn load(keys_dir: &Path, purpose: Purpose) -> anyhow::Result<Self> {
        Self::load_file(&purpose.path(keys_dir), purpose)
    }

    pub fn load_file(path: &Path, purpose: Purpose) -> anyhow::Result<Self> {
        let text = match std::fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!("the key file {} does not exist; `resetd init DIR` makes the keys", path.display())
            }
            other => other.map_err(anyhow::Error::from),
        };
        text.and_then(|text| Self::parse(&text, purpose))
            .with_context(|| format!("cannot use the key file {}", path.display()))
    }

    fn parse(text: &[u8], purpose: Purpose) -> anyhow::Result<Self> {
        // The parser's own message could quote a key.
        let file: RingFile = serde_json::from_slice(text)
            .map_err(|error| anyhow!("it is not a resetd key ring (line {})", error.line()))?;
        ensure!(file.v == FILE_VERSION, "it has format version {}; this resetd reads {FILE_VERSION}", file.v);
        let mut keys: Vec<Key> = Vec::new();
        for KeyEntry { id, algorithm, key } in file.keys {
            let is_plain =
                (1..=32).contains(&id.len()) && id.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-');
            ensure!(is_plain, "a key id must be 1 to 32 letters, digits or hyphens");
            ensure!(keys.iter().all(|key| key.id != id), "two keys have the id {id}");
            ensure!(algorithm == purpose.algorithm(), "key {id} must be for {}", purpose.algorithm());
            let bytes = BASE64_STANDARD.decode(key).ok().and_then(|bytes| bytes.try_into().ok());
            let bytes = bytes.with_context(|| format!("key {id} must be 32 bytes in base64"))?;
            keys.push(Key::new(id, bytes));
        }
        let current = keys.iter().position(|key| key.id == file.current).context("`current` names no key")?;
        Ok(Self::new(keys.remove(current), keys))
    }

    /// The text of this ring's file.
    pub fn expose_file(&self, purpose: Purpose) -> serde_json::Result<String> {
        let entry = |key: &Key| KeyEntry {
            id: key.id.clone(),
            algorithm: purpose.algorithm().to_owned(),
            key: BASE64_STANDARD.encode(key.expose()),
        };
        let file = RingFile {
            v: FILE_VERSION,
            current: self.current.id.clone(),
            keys: self.all().map(entry).collect(),
        };
        Ok(serde_json::to_string_pretty(&file)? + "\n")
    }

    pub fn current(&self) -> &Key {
        &self.current
    }

    pub fn find(&self, id: &str) -> Option<&Key> {
        self.all().find(|key| key.id == id)
    }

    pub fn all(&self) -> impl Iterator<Item = &Key> {
        std::iter::once(&self.current).chain(&self.others)
    }
}

pub fn hmac_sha256(key: &[u8]) -> Hmac<Sha256> {
    Hmac::new_from_slice(key).expect("HMAC takes a key of any length")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ring_survives_its_file() {
        let ring = KeyRing::new(Key::new("new".into(), [1; 32]), vec![Key::new("old".into(), [2; 32])]);
        let read =
            KeyRing::parse(ring.expose_file(Purpose::Token).unwrap().as_bytes(), Purpose::Token).unwrap();
        assert_eq!(read.current().expose(), &[1; 32]);
        assert_eq!(read.find("old").unwrap().expose(), &[2; 32]);
    }

    #[test]
    fn a_public_key_cannot_be_mounted_as_a_token_key() {
        let file = KeyRing::generate().expose_file(Purpose::AuditPublic).unwrap();
        let error = KeyRing::parse(file.as_bytes(), Purpose::Token).err().unwrap();
        assert!(error.to_string().contains("must be for hmac-sha256"));
    }

    #[test]
    fn a_damaged_file_is_not_quoted() {
        let error = KeyRing::parse(br#"{"v":"c2VjcmV0"}"#, Purpose::Token).err().unwrap();
        assert_eq!(format!("{error:#}"), "it is not a resetd key ring (line 1)");
    }
}
