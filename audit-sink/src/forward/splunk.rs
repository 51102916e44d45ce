//! Splunk's HTTP Event Collector.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, ensure};
use reqwest::StatusCode;
use reqwest::header::AUTHORIZATION;
use resetd_base::config::audit::{Format, Siem};
use resetd_base::replica::hostname;
use secrecy::ExposeSecret;
use serde_json::{Value, json};
use url::Url;

use super::destination::Destination;
use super::http::{BATCH_BYTES, Endpoint};
use super::message::Message;

/// With these the collector has taken the events, but its queue or its table of acknowledgements is nearly full.
const FILLING: [i64; 2] = [24, 25];
const REST_WHILE_FILLING: Duration = Duration::from_secs(1);

pub struct Splunk {
    endpoint: Endpoint,
    /// What each event begins with: a JSON object, less its closing brace.
    metadata: String,
    is_filling: AtomicBool,
}

impl Splunk {
    pub fn new(url: &Url, siem: &Siem) -> anyhow::Result<Self> {
        let secret = siem.splunk.token();
        let token = secret
            .read()?
            .context("`siem.splunk.url` needs `siem.splunk.token` or `siem.splunk.token_file`")?;
        let mut url = url.clone();
        if url.path() == "/" {
            url.set_path("/services/collector/event");
        }
        let sourcetype = match siem.splunk.format {
            Format::Json => "resetd:audit",
            Format::Ocsf => "resetd:ocsf",
        };
        let mut metadata = json!({"source": "resetd", "sourcetype": sourcetype});
        for (name, value) in [("host", hostname()), ("index", siem.splunk.index.clone())] {
            if let Some(value) = value {
                metadata[name] = value.into();
            }
        }
        let mut metadata = metadata.to_string();
        metadata.pop();
        let authorization = format!("Splunk {}", token.expose_secret().trim()).into();
        Ok(Self {
            endpoint: Endpoint::new(
                url,
                Some((secret.source(), AUTHORIZATION, authorization)),
                &siem.splunk_connection(),
                siem,
            )?,
            metadata,
            is_filling: AtomicBool::new(false),
        })
    }

    /// The body goes in as it is, so that its hash still checks.
    fn event(&self, Message { time, body, .. }: &Message) -> String {
        format!(
            "{},\"time\":{}.{:03},\"event\":{body}}}\n",
            self.metadata,
            time.seconds(),
            time.0.rem_euclid(1000)
        )
    }
}

impl Destination for Splunk {
    const NAME: &'static str = "splunk";
    const STAGE: &'static str = "audit.splunk";
    const BATCH_BYTES: usize = BATCH_BYTES;

    async fn send(&self, messages: &[Arc<Message>]) -> anyhow::Result<()> {
        if self.is_filling.load(Ordering::Relaxed) {
            tokio::time::sleep(REST_WHILE_FILLING).await;
        }
        let events =
            |part: &[Arc<Message>]| part.iter().map(|message| self.event(message)).collect::<String>();
        // A status alone could come from a login page in front of the collector.
        let check = |status: StatusCode, _: usize, answer: &[u8]| {
            let answer: Value = serde_json::from_slice(answer).unwrap_or_default();
            let text: String =
                answer["text"].as_str().unwrap_or("not a collector's answer").chars().take(200).collect();
            let is_filling = FILLING.iter().any(|code| answer["code"] == *code);
            ensure!(
                status.is_success() && (answer["code"] == 0 || is_filling),
                "the collector answered {status}: {text:?}"
            );
            if !self.is_filling.swap(is_filling, Ordering::Relaxed) && is_filling {
                tracing::warn!(
                    answer = text,
                    "Splunk's queue is filling, so its batches are sent more slowly"
                );
            }
            Ok(())
        };
        self.endpoint.post(messages, events, check).await
    }
}
