//! A range service, such as Pwned Passwords. It learns only the first five digits of a password's hash.

use std::time::Duration;

use anyhow::ensure;
use reqwest::{Client, StatusCode};
use resetd_base::config::Breached;
use resetd_base::http::client;
use url::Url;

use super::line::{self, Hash};

const PREFIX_DIGITS: usize = 5;
/// Ten times a real one.
const MAX_ANSWER_BYTES: usize = 1024 * 1024;

pub struct RangeService {
    client: Client,
    base: String,
}

impl RangeService {
    pub fn new(url: &Url, settings: &Breached, deadline: Duration) -> anyhow::Result<Self> {
        let client = client::builder(&settings.connection(), deadline)?.build()?;
        Ok(Self { client, base: url.as_str().trim_end_matches('/').to_owned() })
    }

    pub async fn has(&self, hash: &Hash) -> anyhow::Result<bool> {
        let prefix = &hex::encode_upper(hash)[..PREFIX_DIGITS];
        // Without padding, the answer's size would tell an onlooker the prefix.
        let request = self.client.get(format!("{}/{prefix}", self.base)).header("add-padding", "true");
        let answer = request.send().await.map_err(|error| client::explain("password.breached", error))?;
        let status = answer.status();
        ensure!(
            status != StatusCode::NOT_FOUND,
            "it answered 404; the URL is all that comes before the hash, as in https://HOST/range"
        );
        ensure!(status == StatusCode::OK, "it answered {status}");
        let (body, mut is_breached) = (client::read_answer(answer, MAX_ANSWER_BYTES).await?, false);
        if body.trim_ascii().is_empty() {
            tracing::warn!(
                "`password.breached.url` gave an empty answer, which passes the password; unless its corpus is small and unpadded, check the URL"
            );
        }
        for text in body.split(line::is_line_end) {
            is_breached |=
                line::read(text, prefix)?.is_some_and(|entry| entry.hash == *hash && entry.is_breached);
        }
        Ok(is_breached)
    }
}
