//! Elasticsearch's bulk API.

use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use reqwest::StatusCode;
use reqwest::header::AUTHORIZATION;
use resetd_base::config::audit::{Format, Siem};
use resetd_base::oauth::quote;
use resetd_model::id::sha256_hex;
use secrecy::ExposeSecret;
use serde_json::{Value, json};
use url::Url;

use super::destination::Destination;
use super::http::{BATCH_BYTES, Endpoint};
use super::message::Message;

const ANSWER_FILTER: &str = "filter_path=error.type,error.reason,items.*.status,items.*.error.type";

pub struct Elastic {
    endpoint: Endpoint,
    /// The record goes under it, since Elastic's common schema has other types for `event` and `source`.
    field: &'static str,
}

impl Elastic {
    pub fn new(url: &Url, siem: &Siem) -> anyhow::Result<Self> {
        let (secret, mut url) = (siem.elastic.api_key(), url.clone());
        let key = secret.read()?.map(|key| {
            (secret.source(), AUTHORIZATION, format!("ApiKey {}", key.expose_secret().trim()).into())
        });
        url.path_segments_mut()
            .ok()
            .context("`siem.elastic.url` has no path")?
            .pop_if_empty()
            .extend([&siem.elastic.index, "_bulk"]);
        url.set_query(Some(ANSWER_FILTER));
        let field = if siem.elastic.format == Format::Json { "resetd" } else { "ocsf" };
        Ok(Self { endpoint: Endpoint::new(url, key, &siem.elastic_connection(), siem)?, field })
    }

    /// A data stream takes only `create`, and needs `@timestamp`. With its own id, a record sent twice is kept once.
    fn lines(&self, Message { event, time, body, .. }: &Message) -> String {
        let (action, name, field) = (json!({"create": {"_id": sha256_hex(body)}}), json!(event), self.field);
        format!(
            "{action}\n{{\"@timestamp\":\"{time}\",\"message\":{name},\"event\":{{\"action\":{name}}},\"{field}\":{body}}}\n"
        )
    }
}

/// The status is 200 even if every record was refused.
fn check(status: StatusCode, sent: usize, answer: &[u8]) -> anyhow::Result<()> {
    let answer: Value = serde_json::from_slice(answer).unwrap_or_default();
    let words = |value: &Value| quote(value.as_str().unwrap_or_default(), &[]);
    ensure!(status.is_success(), "Elasticsearch answered {status}: {}", words(&answer["error"]["reason"]));
    let items = answer["items"].as_array().filter(|items| items.len() == sent);
    for item in items.context("that is not an answer of Elasticsearch's bulk API")? {
        let Value::Object(item) = item else { bail!("Elasticsearch left out a record's status") };
        let outcome = item.values().next().unwrap_or(&Value::Null);
        let is_kept = matches!(outcome["status"].as_u64(), Some(200 | 201 | 409));
        ensure!(
            is_kept,
            "Elasticsearch refused a record with {}: {}",
            outcome["status"],
            words(&outcome["error"]["type"])
        );
    }
    Ok(())
}

impl Destination for Elastic {
    const NAME: &'static str = "elastic";
    const STAGE: &'static str = "audit.elastic";
    const BATCH_BYTES: usize = BATCH_BYTES;

    async fn send(&self, messages: &[Arc<Message>]) -> anyhow::Result<()> {
        self.endpoint
            .post(messages, |part| part.iter().map(|message| self.lines(message)).collect(), check)
            .await
    }
}
