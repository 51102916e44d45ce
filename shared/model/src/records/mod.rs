//! The records that stages write for each other. All are JSON objects with a schema version `v`.
//!
//! Within a version, fields and kinds may be added but never changed: readers ignore what they do
//! not know.

pub mod campaign;
pub mod command;
pub mod control;
pub mod dead_letter;
pub mod event;
pub mod incident;
pub mod look_up;
pub mod mail;
pub mod pacing;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::id::random_id;
use crate::time::Timestamp;

pub const VERSION: u32 = 1;

/// What every record carries, around its body.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Envelope<B> {
    pub v: u32,
    pub id: String,
    pub correlation_id: String,
    pub at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub user_id: Option<String>,
    #[serde(flatten)]
    pub body: B,
}

#[derive(Debug, thiserror::Error)]
pub enum DecodeError {
    /// Skipping it could lose a fact, so a stage stops until it is upgraded.
    #[error("the record has schema version {0}, but this resetd reads only up to {VERSION}; upgrade it")]
    Newer(u32),
    /// Says where, not what: the parser's own message could quote personal data.
    #[error("the record is not one that resetd wrote (unreadable at byte {0})")]
    Unreadable(usize),
}

impl<B> Envelope<B> {
    pub fn new(correlation_id: &str, user_id: Option<&str>, at: Timestamp, body: B) -> Self {
        Self {
            v: VERSION,
            id: random_id(),
            correlation_id: correlation_id.to_owned(),
            at,
            user_id: user_id.map(str::to_owned),
            body,
        }
    }

    /// Keeps one account's records in one partition, in order.
    pub fn key(&self) -> &str {
        self.user_id.as_deref().unwrap_or(&self.correlation_id)
    }
}

impl<B: Serialize> Envelope<B> {
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("records hold only strings, numbers and maps with string keys")
    }
}

impl<B: DeserializeOwned> Envelope<B> {
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        #[derive(Deserialize)]
        struct Versioned {
            v: u32,
        }

        match serde_json::from_slice::<Self>(bytes) {
            Ok(record) if record.v <= VERSION => Ok(record),
            Ok(record) => Err(DecodeError::Newer(record.v)),
            Err(error) => match serde_json::from_slice::<Versioned>(bytes) {
                Ok(Versioned { v }) if v > VERSION => Err(DecodeError::Newer(v)),
                _ => Err(DecodeError::Unreadable(error.column())),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::event::{Event, Fact};
    use super::*;

    #[test]
    fn an_unknown_kind_is_tolerated_but_a_newer_version_is_not() {
        let event =
            Event::decode(br#"{"v":1,"id":"i","correlation_id":"c","at":1,"event":"new.kind","x":1}"#);
        assert_eq!(event.unwrap().body, Fact::Unknown);
        assert!(matches!(Event::decode(br#"{"v":2,"reshaped":true}"#), Err(DecodeError::Newer(2))));
        assert!(matches!(Event::decode(b"ada@example.com"), Err(DecodeError::Unreadable(_))));
    }
}
