//! The HTTP directory: JSON POSTs, signed as Standard Webhooks specifies.

mod answers;

use reqwest::{Client, StatusCode};
use resetd_base::config;
use resetd_model::factor::PushStatus;
use resetd_model::id::random_id;
use resetd_model::records::event;
use resetd_model::request::Subject;
use secrecy::{ExposeSecret, SecretSlice, SecretString};
use serde_json::{Value, json};
use url::Url;

use crate::account::Account;
use crate::exchange::{client, exchange, signed_post, unexpected};
use crate::lenient;
use crate::store::{AccountStore, Call, DirectoryError, PasswordChange, Sessions};

const MAX_ANSWER_BYTES: usize = 64 * 1024;

pub struct HttpDirectory {
    client: Client,
    base: String,
    secret: SecretSlice<u8>,
}

impl HttpDirectory {
    pub fn new(url: &Url, config: &config::Directory) -> anyhow::Result<Self> {
        Ok(Self {
            client: client(config)?,
            base: url.as_str().trim_end_matches('/').to_owned(),
            secret: config.secret().webhook_key()?,
        })
    }

    async fn tell(&self, path: &str, body: &Value) -> Result<(), DirectoryError> {
        match self.post(path, body).await? {
            (status, answer) if answers::is_done(status, &answer) => Ok(()),
            (status, _) => Err(not_done(status, path)),
        }
    }

    async fn ask(&self, path: &str, body: &Value) -> Result<Value, DirectoryError> {
        match self.post(path, body).await? {
            (StatusCode::OK | StatusCode::CREATED, answer) => answers::json(&answer).ok_or_else(|| {
                DirectoryError::Unknown(format!(
                    "its answer to /{path} does not have the documented form: it is not JSON"
                ))
            }),
            (status, _) => Err(unexpected(status)),
        }
    }

    async fn is_valid(&self, path: &str, user_id: &str, code: &str) -> Result<bool, DirectoryError> {
        let answer = self.ask(path, &json!({"user_id": user_id, "code": code})).await?;
        lenient::truth(&answer["valid"]).ok_or_else(|| answers::misshapen(path, "valid"))
    }

    async fn post(&self, path: &str, body: &Value) -> Result<(StatusCode, Vec<u8>), DirectoryError> {
        let request = self.client.post(format!("{}/{path}", self.base));
        exchange(signed_post(request, &random_id(), body.to_string(), &self.secret), MAX_ANSWER_BYTES).await
    }

    async fn has_new_password(&self, claimed: &Account) -> bool {
        let found = self.look_up(&Subject::UserId(claimed.user_id.clone())).await.unwrap_or_default();
        found
            .iter()
            .any(|now| now.user_id == claimed.user_id && now.credential_version != claimed.credential_version)
    }
}

fn not_done(status: StatusCode, path: &str) -> DirectoryError {
    if !status.is_success() {
        return unexpected(status);
    }
    DirectoryError::Unknown(format!(
        "it answered {status} to /{path}, but not that the work is done; answer 204"
    ))
}

impl AccountStore for HttpDirectory {
    fn look_up<'a>(&'a self, subject: &'a Subject) -> Call<'a, Vec<Account>> {
        Box::pin(async move {
            let body = match subject {
                Subject::Email(address) => json!({"email": address.lowercase()}),
                other => json!(other),
            };
            answers::accounts(self.ask("lookup", &body).await?)
        })
    }

    fn set_password<'a>(
        &'a self,
        user_id: &'a str,
        claimed: Option<&'a Account>,
        password: &'a SecretString,
    ) -> Call<'a, PasswordChange> {
        Box::pin(async move {
            let body = json!({"user_id": user_id, "password": password.expose_secret()});
            match (self.post("password", &body).await?, claimed) {
                ((status, answer), _) if answers::is_done(status, &answer) => Ok(PasswordChange::Changed),
                ((StatusCode::UNPROCESSABLE_ENTITY, answer), _) => Ok(PasswordChange::rejected(
                    answers::json(&answer).unwrap_or_default()["message"].as_str(),
                )),
                // A login page in front of the service answers 200 too, so the version decides.
                ((status, _), Some(claimed))
                    if status.is_success() && self.has_new_password(claimed).await =>
                {
                    Ok(PasswordChange::Changed)
                }
                ((status, _), _) => Err(not_done(status, "password")),
            }
        })
    }

    fn revoke_sessions<'a>(&'a self, user_id: &'a str) -> Call<'a, Sessions> {
        Box::pin(async move {
            self.tell("revoke-sessions", &json!({"user_id": user_id})).await.map(|()| Sessions::Ended)
        })
    }

    fn verify_totp<'a>(&'a self, user_id: &'a str, code: &'a str) -> Call<'a, bool> {
        Box::pin(self.is_valid("verify-totp", user_id, code))
    }

    fn spend_recovery_code<'a>(&'a self, user_id: &'a str, code: &'a str) -> Call<'a, bool> {
        Box::pin(self.is_valid("verify-recovery-code", user_id, code))
    }

    fn start_push<'a>(
        &'a self,
        user_id: &'a str,
        push_id: &'a str,
        details: &'a event::Client,
    ) -> Call<'a, ()> {
        Box::pin(async move {
            self.tell(
                "push/start",
                &json!({"user_id": user_id, "push_id": push_id, "ip": details.ip, "user_agent": details.ua}),
            )
            .await
        })
    }

    fn push_status<'a>(&'a self, user_id: &'a str, push_id: &'a str) -> Call<'a, PushStatus> {
        Box::pin(async move {
            answers::push_status(
                self.ask("push/status", &json!({"user_id": user_id, "push_id": push_id})).await?,
            )
        })
    }
}
