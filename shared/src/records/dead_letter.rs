//! `reset.dlq`: records that a stage could not read, with the reason and where they stood.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

use super::{DecodeError, Envelope};
use crate::config::Config;
use crate::log::{Outgoing, Record, Topic};
use crate::stage::Spec;
use crate::telemetry::metrics;
use crate::time::Timestamp;

/// Even with every byte escaped in JSON, this much fits a broker's default 1 MB limit. A dead
/// letter that the broker refused would stop the partition.
const KEPT_BYTES: usize = 128 * 1024;

pub type DeadLetter = Envelope<Unread>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Unread {
    pub stage: String,
    pub reason: String,
    pub origin: Place,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
    /// The value, if it is UTF-8.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value_base64: Option<String>,
    /// Only the start of the value is here; the whole is still at `origin`.
    pub truncated: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Place {
    pub topic: String,
    pub partition: i32,
    pub offset: i64,
    pub timestamp: Timestamp,
}

impl Unread {
    pub fn bytes(&self) -> Option<Vec<u8>> {
        let decoded = || BASE64_STANDARD.decode(self.value_base64.as_ref()?).ok();
        self.value.clone().map(String::into_bytes).or_else(decoded)
    }
}

/// Writes one stage's dead letters.
#[derive(Clone)]
pub struct DeadLetters {
    stage: &'static str,
    /// The full name of the stage's input topic.
    topic: String,
}

impl DeadLetters {
    pub fn new(spec: &Spec, config: &Config) -> Self {
        metrics::DEAD_LETTERS.with_label_values(&[spec.name]);
        Self { stage: spec.name, topic: spec.input.name(&config.kafka.topic_prefix) }
    }

    pub fn letter(&self, record: &Record, reason: &str, correlation_id: &str, now: Timestamp) -> Outgoing {
        let (stage, partition, offset) = (self.stage, record.partition, record.offset);
        tracing::warn!(
            stage,
            partition,
            offset,
            reason,
            "sending an unreadable record to the dead-letter topic"
        );
        metrics::DEAD_LETTERS.with_label_values(&[stage]).inc();
        let kept = &record.bytes()[..record.bytes().len().min(KEPT_BYTES)];
        let value = str::from_utf8(kept).ok().map(str::to_owned);
        let unread = Unread {
            stage: stage.to_owned(),
            reason: reason.to_owned(),
            origin: Place { topic: self.topic.clone(), partition, offset, timestamp: record.timestamp },
            headers: record.headers.iter().cloned().collect(),
            value_base64: value.is_none().then(|| BASE64_STANDARD.encode(kept)),
            value,
            truncated: kept.len() < record.bytes().len(),
        };
        let letter = DeadLetter::new(correlation_id, None, now, unread);
        Outgoing::new(Topic::DeadLetters, &letter.id, letter.encode())
    }

    /// Decodes a record from one of resetd's own topics, or adds its dead letter to `outputs`.
    /// A newer schema version is an error instead, which stops the stage.
    pub fn decode<B: serde::de::DeserializeOwned>(
        &self,
        record: &Record,
        now: Timestamp,
        outputs: &mut Vec<Outgoing>,
    ) -> Result<Option<Envelope<B>>, DecodeError> {
        match Envelope::decode(record.bytes()) {
            Err(error @ DecodeError::Unreadable(_)) => {
                outputs.push(self.letter(record, &error.to_string(), &crate::id::random_id(), now));
                Ok(None)
            }
            other => other.map(Some),
        }
    }
}
