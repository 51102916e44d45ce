//! The HTTP directory: JSON POSTs, signed as Standard Webhooks specifies.

use std::time::Duration;

use anyhow::{Context, anyhow};
use reqwest::{Certificate, Client, RequestBuilder, StatusCode, header, redirect};
use secrecy::{ExposeSecret, SecretSlice, SecretString};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use url::Url;

use super::{Account, DirectoryError, PasswordChange, PushStatus};
use crate::config;
use crate::id::random_id;
use crate::network::read_answer;
use crate::records::event;
use crate::request::{MAX_USER_ID_BYTES, Subject};
use crate::time::Timestamp;
use crate::webhook::{self, Signed};

const MAX_ANSWER_BYTES: usize = 64 * 1024;

pub struct HttpDirectory {
    client: Client,
    base: String,
    secret: SecretSlice<u8>,
}

impl HttpDirectory {
    pub fn new(url: &Url, config: &config::Directory) -> anyhow::Result<Self> {
        let secret = config.secret.as_ref().context("`directory.secret` is not set")?;
        Ok(Self {
            client: client(config)?,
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
        let Answer { account } = self.ask("lookup", &body).await?;
        let unusable = |problem: &str| DirectoryError::Unknown(format!("its answer to /lookup {problem}"));
        let Some(account) = account else { return Ok(None) };
        if !(1..=MAX_USER_ID_BYTES).contains(&account.user_id.len())
            || account.user_id.contains(char::is_control)
        {
            return Err(unusable("has a `user_id` that is empty, too long or not printable"));
        }
        if account.locale.as_ref().is_some_and(|locale| locale.len() > 64)
            || account.factors.as_ref().is_some_and(|factors| factors.len() > 64)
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
                Ok(PasswordChange::rejected(answer["message"].as_str()))
            }
            (status, _) => Err(unexpected(status)),
        }
    }

    pub async fn revoke_sessions(&self, user_id: &str) -> Result<(), DirectoryError> {
        self.tell("revoke-sessions", &json!({"user_id": user_id})).await
    }

    pub async fn verify_totp(&self, user_id: &str, code: &str) -> Result<bool, DirectoryError> {
        #[derive(Deserialize)]
        struct Answer {
            valid: bool,
        }

        self.ask("verify-totp", &json!({"user_id": user_id, "code": code}))
            .await
            .map(|Answer { valid }| valid)
    }

    pub async fn start_push(
        &self,
        user_id: &str,
        push_id: &str,
        details: &event::Client,
    ) -> Result<(), DirectoryError> {
        self.tell(
            "push/start",
            &json!({"user_id": user_id, "push_id": push_id, "ip": details.ip, "user_agent": details.ua}),
        )
        .await
    }

    pub async fn push_status(&self, user_id: &str, push_id: &str) -> Result<PushStatus, DirectoryError> {
        self.ask("push/status", &json!({"user_id": user_id, "push_id": push_id})).await
    }

    async fn tell(&self, path: &str, body: &Value) -> Result<(), DirectoryError> {
        match self.post(path, body).await? {
            (StatusCode::NO_CONTENT, _) => Ok(()),
            (status, _) => Err(unexpected(status)),
        }
    }

    async fn ask<T: DeserializeOwned>(&self, path: &str, body: &Value) -> Result<T, DirectoryError> {
        match self.post(path, body).await? {
            (StatusCode::OK, answer) => serde_path_to_error::deserialize(
                &mut serde_json::Deserializer::from_slice(&answer),
            )
            .map_err(|error| {
                DirectoryError::Unknown(format!(
                    "its answer to /{path} does not have the documented form at `{}`",
                    error.path()
                ))
            }),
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
        exchange(request.body(body), MAX_ANSWER_BYTES).await
    }
}

pub(super) fn client(config: &config::Directory) -> anyhow::Result<Client> {
    // A redirect or an ambient proxy would take passwords to a host that nobody configured.
    let mut client = Client::builder()
        .redirect(redirect::Policy::none())
        .no_proxy()
        .connect_timeout(config.timeout / 2)
        // Below common servers' keep-alive, so that no call is sent into a closing connection.
        .pool_idle_timeout(Duration::from_millis(1500))
        .user_agent(crate::USER_AGENT);
    if let Some(path) = &config.ca_file {
        let pem = std::fs::read(path)
            .with_context(|| format!("cannot read `directory.ca_file` {}", path.display()))?;
        client = client
            .tls_certs_merge(Certificate::from_pem_bundle(&pem).context("`directory.ca_file` is not PEM")?);
    }
    Ok(client.build()?)
}

/// The answer's status, and its body of up to `limit` bytes.
pub(super) async fn exchange(
    request: RequestBuilder,
    limit: usize,
) -> Result<(StatusCode, Vec<u8>), DirectoryError> {
    let response = request.send().await.map_err(transport_error)?;
    let status = response.status();
    let body =
        read_answer(response, limit).await.map_err(|error| DirectoryError::Unknown(format!("{error:#}")))?;
    Ok((status, body))
}

/// After a 500 or a gateway's 502 or 504, the work may be done or still under way.
pub(super) fn unexpected(status: StatusCode) -> DirectoryError {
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
