//! The HTTP directory: JSON POSTs, signed as Standard Webhooks specifies.

use std::time::Duration;

use anyhow::{Context, anyhow};
use reqwest::{Certificate, Client, StatusCode, header, redirect};
use secrecy::{ExposeSecret, SecretSlice, SecretString};
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use super::{Account, DirectoryError, PasswordChange};
use crate::config;
use crate::id::random_id;
use crate::request::{MAX_USER_ID_BYTES, Subject};
use crate::time::Timestamp;
use crate::webhook::{self, Signed};

const MAX_ANSWER_BYTES: usize = 64 * 1024;
const KEPT_MESSAGE_CHARS: usize = 500;

pub struct HttpDirectory {
    client: Client,
    base: String,
    secret: SecretSlice<u8>,
}

impl HttpDirectory {
    pub fn new(url: &Url, config: &config::Directory) -> anyhow::Result<Self> {
        let secret = config.secret.as_ref().context("`directory.secret` is not set")?;
        // A redirect or an ambient proxy would take passwords to a host that nobody configured.
        let mut client = Client::builder()
            .redirect(redirect::Policy::none())
            .no_proxy()
            .connect_timeout(config.timeout / 2)
            // Below common servers' keep-alive, so that no call is sent into a closing connection.
            .pool_idle_timeout(Duration::from_millis(1500))
            .user_agent(concat!("resetd/", env!("CARGO_PKG_VERSION")));
        if let Some(path) = &config.ca_file {
            let pem = std::fs::read(path)
                .with_context(|| format!("cannot read `directory.ca_file` {}", path.display()))?;
            client = client.tls_certs_merge(
                Certificate::from_pem_bundle(&pem).context("`directory.ca_file` is not PEM")?,
            );
        }
        Ok(Self {
            client: client.build()?,
            base: url.as_str().trim_end_matches('/').to_owned(),
            secret: webhook::decode_secret(secret)
                .map_err(|problem| anyhow!("`directory.secret` {problem}"))?,
        })
    }

    pub async fn look_up(&self, subject: &Subject) -> Result<Option<Account>, DirectoryError> {
        #[derive(Deserialize)]
        struct Answer {
            /// Makes the member required: `{}` must not read as "no such account".
            #[serde(deserialize_with = "Option::deserialize")]
            account: Option<Account>,
        }

        let body = match subject {
            Subject::Email(address) => json!({"email": address.lowercase()}),
            Subject::UserId(user_id) => json!({"user_id": user_id}),
        };
        let answer = match self.post("lookup", &body).await? {
            (StatusCode::OK, answer) => answer,
            (status, _) => return Err(unexpected(status)),
        };
        let unusable = |problem: &str| DirectoryError::Unknown(format!("its answer to /lookup {problem}"));
        let Answer { account } = serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_slice(
            &answer,
        ))
        .map_err(|error| unusable(&format!("does not have the documented form at `{}`", error.path())))?;
        let Some(account) = account else { return Ok(None) };
        if !(1..=MAX_USER_ID_BYTES).contains(&account.user_id.len())
            || account.user_id.contains(char::is_control)
        {
            return Err(unusable("has a `user_id` that is empty, too long or not printable"));
        }
        if account.locale.as_ref().is_some_and(|locale| locale.len() > 64)
            || account.factors.as_ref().is_some_and(|factors| factors.concat().len() + factors.len() > 256)
        {
            return Err(unusable("has an oversized `locale` or `factors`"));
        }
        Ok(Some(account))
    }

    pub async fn set_password(
        &self,
        user_id: &str,
        password: &SecretString,
    ) -> Result<PasswordChange, DirectoryError> {
        match self
            .post("password", &json!({"user_id": user_id, "password": password.expose_secret()}))
            .await?
        {
            (StatusCode::NO_CONTENT, _) => Ok(PasswordChange::Changed),
            (StatusCode::UNPROCESSABLE_ENTITY, answer) => {
                let answer: Value = serde_json::from_slice(&answer).unwrap_or_default();
                let message =
                    answer["message"].as_str().unwrap_or("That password is not allowed. Choose another.");
                Ok(PasswordChange::Rejected(message.chars().take(KEPT_MESSAGE_CHARS).collect()))
            }
            (status, _) => Err(unexpected(status)),
        }
    }

    pub async fn revoke_sessions(&self, user_id: &str) -> Result<(), DirectoryError> {
        match self.post("revoke-sessions", &json!({"user_id": user_id})).await? {
            (StatusCode::NO_CONTENT, _) => Ok(()),
            (status, _) => Err(unexpected(status)),
        }
    }

    async fn post(&self, path: &str, body: &Value) -> Result<(StatusCode, Vec<u8>), DirectoryError> {
        let body = body.to_string();
        let signed =
            Signed { id: &random_id(), timestamp: Timestamp::now().seconds(), body: body.as_bytes() };
        let mut request = self
            .client
            .post(format!("{}/{path}", self.base))
            .header(header::CONTENT_TYPE, "application/json");
        for (name, value) in signed.headers(self.secret.expose_secret()) {
            request = request.header(name, value);
        }
        let mut response = request.body(body).send().await.map_err(transport_error)?;
        let mut answer = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(transport_error)? {
            answer.extend_from_slice(&chunk);
            if answer.len() > MAX_ANSWER_BYTES {
                return Err(DirectoryError::Unknown(format!("its answer is over {MAX_ANSWER_BYTES} bytes")));
            }
        }
        Ok((response.status(), answer))
    }
}

/// After a 500 or a gateway's 502 or 504, the work may be done or still under way.
fn unexpected(status: StatusCode) -> DirectoryError {
    let text = format!("it answered {status}");
    if status.is_client_error() || status == StatusCode::SERVICE_UNAVAILABLE {
        DirectoryError::Refused(text)
    } else {
        DirectoryError::Unknown(text)
    }
}

fn transport_error(error: reqwest::Error) -> DirectoryError {
    let kind = if error.is_connect() { DirectoryError::Refused } else { DirectoryError::Unknown };
    kind(format!("{:#}", anyhow::Error::from(error.without_url())))
}
