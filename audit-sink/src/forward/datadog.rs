//! Datadog's HTTP intake for logs.

use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use reqwest::StatusCode;
use reqwest::header::HeaderName;
use resetd_base::config::audit::{Format, Siem};
use resetd_base::replica::hostname;
use resetd_model::severity::Severity;
use resetd_model::time::Timestamp;
use serde_json::{Value, json};
use url::Url;

use super::destination::Destination;
use super::http::{BATCH_BYTES, Endpoint};
use super::message::Message;

const MOST_IN_AN_ARRAY: usize = 1000;
/// The intake accepts a log dated over 18 hours ago, and then drops it.
const OLDEST_DATED: Duration = Duration::from_hours(17);

pub struct Datadog {
    endpoint: Endpoint,
    common: Value,
    /// The record goes under it, since Datadog has its own meanings for `timestamp`, `source` and `trace_id`.
    field: &'static str,
}

impl Datadog {
    pub fn new(url: &Url, siem: &Siem) -> anyhow::Result<Self> {
        let (secret, mut url) = (siem.datadog.api_key(), url.clone());
        let key = (secret.source(), HeaderName::from_static("dd-api-key"), secret.require()?);
        if url.path() == "/" {
            url.set_path("/api/v2/logs");
        }
        let mut common = json!({"ddsource": "resetd", "service": "resetd"});
        for (name, value) in [("hostname", hostname()), ("ddtags", siem.datadog.tags.clone())] {
            value.into_iter().for_each(|value| common[name] = value.into());
        }
        let field = if siem.datadog.format == Format::Json { "resetd" } else { "ocsf" };
        Ok(Self { endpoint: Endpoint::new(url, Some(key), &siem.datadog_connection(), siem)?, common, field })
    }

    fn entry(&self, Message { event, time, severity, body }: &Message) -> String {
        let mut entry = self.common.clone();
        entry["message"] = event.as_str().into();
        entry["status"] = match severity {
            Severity::Informational => "info",
            Severity::Low => "notice",
            Severity::Medium => "warning",
            Severity::High => "error",
            Severity::Critical => "critical",
        }
        .into();
        if Timestamp::now().since(*time) < OLDEST_DATED {
            entry["timestamp"] = time.0.into();
        }
        let mut entry = entry.to_string();
        entry.pop();
        format!("{entry},\"{}\":{body}}}", self.field)
    }
}

impl Destination for Datadog {
    const NAME: &'static str = "datadog";
    const STAGE: &'static str = "audit.datadog";
    const BATCH_BYTES: usize = BATCH_BYTES;

    async fn send(&self, messages: &[Arc<Message>]) -> anyhow::Result<()> {
        let array = |part: &[Arc<Message>]| {
            format!("[{}]", Vec::from_iter(part.iter().map(|it| self.entry(it))).join(","))
        };
        let check = |status: StatusCode, _: usize, _: &[u8]| {
            let hint =
                if status == StatusCode::FORBIDDEN { "; is the key one of this Datadog site?" } else { "" };
            ensure!(status.is_success(), "Datadog answered {status}{hint}");
            Ok(())
        };
        for part in messages.chunks(MOST_IN_AN_ARRAY) {
            self.endpoint.post(part, array, check).await?;
        }
        Ok(())
    }
}
