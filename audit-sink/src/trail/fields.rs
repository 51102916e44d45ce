//! An audit record, read for what it says rather than for checking.

use std::time::UNIX_EPOCH;

use resetd_model::time::Timestamp;
use serde_json::{Map, Value};

use super::record::CHECKPOINT;

/// What is about the chain, and not about what happened.
const OF_THE_CHAIN: [&str; 10] =
    ["v", "id", "event", "timestamp", "correlation_id", "partition", "seq", "prev", "hash", "personal"];
/// Twice the largest event that the sink takes, and less than any receiver refuses.
pub(super) const MAX_RECORD_BYTES: usize = 128 * 1024;

pub struct Fields(pub Map<String, Value>);

impl Fields {
    /// None for what the sink cannot have written.
    pub fn read(line: &[u8]) -> Option<Self> {
        let fields = Self(serde_json::from_slice(line).ok().filter(|_| line.len() <= MAX_RECORD_BYTES)?);
        (!fields.event().is_empty() && fields.text("timestamp").and_then(parse_time).is_some())
            .then_some(fields)
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name)?.as_str()
    }

    pub fn has_one_of(&self, name: &str, values: &[String]) -> bool {
        self.text(name).is_some_and(|text| values.iter().any(|value| value == text))
    }

    pub fn event(&self) -> &str {
        self.text("event").unwrap_or_default()
    }

    pub fn time(&self) -> Timestamp {
        self.text("timestamp").and_then(parse_time).unwrap_or_default()
    }

    pub fn is_checkpoint(&self) -> bool {
        self.event() == CHECKPOINT
    }

    /// What happened, as `name=value` pairs that are safe to print.
    pub fn details(&self) -> String {
        let shown = self.0.iter().filter(|(name, _)| !OF_THE_CHAIN.contains(&name.as_str()));
        printable(&shown.map(|(name, value)| format!("{name}={}", show(value))).collect::<Vec<_>>().join(" "))
    }
}

/// Quoted where it could otherwise pass for several fields.
fn show(value: &Value) -> String {
    match value.as_str() {
        Some(text) if !text.is_empty() && !text.contains([' ', '"']) => text.to_owned(),
        _ => value.to_string(),
    }
}

/// Text from outside, with nothing left in it that a terminal would act on.
pub fn printable(text: &str) -> String {
    let is_active =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().map(|c| if is_active(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// RFC 3339 in UTC.
pub fn parse_time(text: &str) -> Option<Timestamp> {
    // The parser cuts its input by bytes, and passes over any offset that follows a fraction.
    let is_safe = text.is_ascii() && text.split_once('+').is_none_or(|(_, offset)| offset == "00:00");
    let time = humantime::parse_rfc3339_weak(is_safe.then_some(text)?).ok()?;
    Some(Timestamp(0) + time.duration_since(UNIX_EPOCH).ok()?)
}
