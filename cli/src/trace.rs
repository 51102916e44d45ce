//! `resetd trace`: one request's story, from the audit trail.

use std::io::Write;

use anyhow::ensure;
use resetd_shared::config::Config;
use resetd_shared::log::{self, Log, Topic};
use serde::Serialize;
use serde_json::{Map, Value};

use crate::operator::{self, printable};

/// What is about the chain rather than the request.
const HIDDEN: [&str; 8] = ["v", "id", "correlation_id", "partition", "seq", "prev", "hash", "personal"];

#[derive(Serialize)]
pub struct Moment {
    pub timestamp: String,
    pub event: String,
    pub details: String,
}

pub fn run(correlation_id: &str, config: &Config) -> anyhow::Result<()> {
    let moments = timeline(&*operator::open_log(config)?, correlation_id)?;
    ensure!(
        !moments.is_empty(),
        "the audit trail has no record with the correlation id {}",
        printable(correlation_id)
    );
    let mut out = std::io::stdout().lock();
    for Moment { timestamp, event, details } in moments {
        writeln!(out, "{timestamp}  {event:<17} {details}")?;
    }
    Ok(())
}

/// The records with this correlation id, and refused uses of its token, which have ids of their own.
pub fn timeline(log: &dyn Log, correlation_id: &str) -> anyhow::Result<Vec<Moment>> {
    let (mut moments, mut tokens) = (Vec::new(), Vec::<String>::new());
    log::read_topic(log, Topic::Audit, |record| {
        let line = String::from_utf8_lossy(record.bytes());
        if !line.contains(correlation_id) && !tokens.iter().any(|jti| line.contains(jti)) {
            return Ok(());
        }
        let mut fields: Map<String, Value> = serde_json::from_str(&line).unwrap_or_default();
        let text = |name: &str| fields.get(name).and_then(Value::as_str).unwrap_or_default().to_owned();
        let (timestamp, event, jti) = (text("timestamp"), text("event"), text("jti"));
        if text("correlation_id") == correlation_id || tokens.contains(&jti) {
            tokens.extend(Some(jti).filter(|_| event == "token.issued"));
            fields
                .retain(|name, _| !HIDDEN.contains(&name.as_str()) && name != "timestamp" && name != "event");
            let details: Vec<String> =
                fields.iter().map(|(name, value)| format!("{name}={}", show(value))).collect();
            moments.push(Moment {
                timestamp: printable(&timestamp),
                event: printable(&event),
                details: printable(&details.join(" ")),
            });
        }
        Ok(())
    })?;
    Ok(moments)
}

/// Quoted where it could otherwise pass for several fields.
fn show(value: &Value) -> String {
    match value.as_str() {
        Some(text) if !text.is_empty() && !text.contains([' ', '"']) => text.to_owned(),
        _ => value.to_string(),
    }
}
