//! The topics, and a record as it is read from one or written to one.

use crate::time::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    Requested,
    Commands,
    Replies,
    Captchas,
    Events,
    Mail,
    Outbox,
    Quota,
    Audit,
    Control,
    DeadLetters,
    /// What the audit trail's personal data is sealed with. An installation on Kafka may lack it.
    Secrets,
}

impl Topic {
    /// Those that every installation has.
    pub const ALL: [Self; 11] = [
        Self::Requested,
        Self::Commands,
        Self::Replies,
        Self::Captchas,
        Self::Events,
        Self::Mail,
        Self::Outbox,
        Self::Quota,
        Self::Audit,
        Self::Control,
        Self::DeadLetters,
    ];

    /// With the optional one, in the order of their declaration.
    pub fn every() -> impl Iterator<Item = Self> {
        Self::ALL.into_iter().chain([Self::Secrets])
    }

    pub fn suffix(self) -> &'static str {
        match self {
            Self::Requested => "requested",
            Self::Commands => "commands",
            Self::Replies => "replies",
            Self::Captchas => "captchas",
            Self::Events => "events",
            Self::Mail => "mail",
            Self::Outbox => "outbox",
            Self::Quota => "quota",
            Self::Audit => "audit",
            Self::Control => "control",
            Self::DeadLetters => "dlq",
            Self::Secrets => "secrets",
        }
    }

    pub fn name(self, prefix: &str) -> String {
        format!("{prefix}.{}", self.suffix())
    }
}

#[derive(Clone, Debug)]
pub struct Record {
    pub partition: i32,
    pub offset: i64,
    /// Set by the producer. The epoch if it set none.
    pub timestamp: Timestamp,
    pub key: Vec<u8>,
    /// Absent in a tombstone.
    pub value: Option<Vec<u8>>,
    /// Only those that resetd reads.
    pub headers: Vec<(String, String)>,
}

impl Record {
    pub fn bytes(&self) -> &[u8] {
        self.value.as_deref().unwrap_or_default()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }
}

#[derive(Clone, Debug)]
pub struct Outgoing {
    pub topic: Topic,
    /// Chosen by the key if absent.
    pub partition: Option<i32>,
    pub key: String,
    pub value: Option<Vec<u8>>,
    pub headers: Vec<(String, String)>,
}

impl Outgoing {
    pub fn new(topic: Topic, key: &str, value: Vec<u8>) -> Self {
        Self { value: Some(value), ..Self::tombstone(topic, key) }
    }

    pub fn tombstone(topic: Topic, key: &str) -> Self {
        Self { topic, partition: None, key: key.to_owned(), value: None, headers: Vec::new() }
    }

    pub fn in_partition(self, partition: i32) -> Self {
        Self { partition: Some(partition), ..self }
    }
}
