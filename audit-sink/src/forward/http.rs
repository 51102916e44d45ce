//! Batches by POST: what every HTTP destination shares, and a JSON array for any receiver.

use std::sync::Arc;

use anyhow::{Context, ensure};
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use reqwest::{Client, StatusCode};
use resetd_base::config::Connection;
use resetd_base::config::audit::Siem;
use resetd_base::http::client::{self, read_answer};
use secrecy::{ExposeSecret, SecretString};
use url::Url;

use super::destination::Destination;
use super::message::Message;

/// Well under the megabyte at which many receivers draw the line.
pub(super) const BATCH_BYTES: usize = 512 * 1024;
/// Elasticsearch answers for each record.
const MAX_ANSWER_BYTES: usize = 1024 * 1024;

pub(super) struct Endpoint {
    section: &'static str,
    client: Client,
    /// It may hold a secret, so no error repeats it.
    url: Url,
}

impl Endpoint {
    /// `authorization` is the setting that it comes from, and the header's name and value.
    pub fn new(
        url: Url,
        authorization: Option<(String, HeaderName, SecretString)>,
        connection: &Connection<'_>,
        siem: &Siem,
    ) -> anyhow::Result<Self> {
        let mut headers =
            HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
        if let Some((key, name, value)) = authorization {
            let mut value = HeaderValue::from_str(value.expose_secret().trim())
                .with_context(|| format!("`{key}` must be one line"))?;
            value.set_sensitive(true);
            headers.insert(name, value);
        }
        let client = client::builder(connection, siem.timeout)?.default_headers(headers).build()?;
        Ok(Self { section: connection.section, client, url })
    }

    /// Goes on in halves if the receiver finds a body too large. `check` is told how many records it held.
    pub async fn post(
        &self,
        mut messages: &[Arc<Message>],
        body: impl Fn(&[Arc<Message>]) -> String,
        check: impl Fn(StatusCode, usize, &[u8]) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let mut size = messages.len();
        while !messages.is_empty() {
            let (part, rest) = messages.split_at(size.min(messages.len()));
            let request = self.client.post(self.url.clone()).body(body(part));
            let response = request.send().await.map_err(|error| client::explain(self.section, error))?;
            let status = response.status();
            if status == StatusCode::PAYLOAD_TOO_LARGE && part.len() > 1 {
                size = part.len() / 2;
                continue;
            }
            check(status, part.len(), &read_answer(response, MAX_ANSWER_BYTES).await.unwrap_or_default())?;
            messages = rest;
        }
        Ok(())
    }
}

pub struct Json(Endpoint);

impl Json {
    pub fn new(url: &Url, siem: &Siem) -> anyhow::Result<Self> {
        let secret = siem.http.authorization();
        let authorization = secret.read()?.map(|value| (secret.source(), AUTHORIZATION, value));
        Endpoint::new(url.clone(), authorization, &siem.http_connection(), siem).map(Self)
    }
}

impl Destination for Json {
    const NAME: &'static str = "http";
    const STAGE: &'static str = "audit.http";
    const BATCH_BYTES: usize = BATCH_BYTES;

    async fn send(&self, messages: &[Arc<Message>]) -> anyhow::Result<()> {
        let array = |part: &[Arc<Message>]| {
            format!("[{}]", part.iter().map(|message| message.body.as_str()).collect::<Vec<_>>().join(","))
        };
        let check = |status: StatusCode, _: usize, _: &[u8]| {
            ensure!(status.is_success(), "the receiver answered {status}");
            Ok(())
        };
        self.0.post(messages, array, check).await
    }
}
