//! Where accounts live: the company's own service over HTTP, Keycloak, or the built-in SQLite file.

mod batches;
mod builtin;
mod factors;
mod http;
mod import;
mod keycloak;

use std::task::Poll;
use std::time::{Duration, Instant};

use secrecy::SecretString;
use serde::Deserialize;

pub use self::builtin::{BuiltinDirectory, Login};
pub use self::factors::{Factor, MAX_PASSKEYS, Passkey, PushStatus};
use self::http::HttpDirectory;
pub use self::import::{Import, ImportError};
use self::keycloak::KeycloakDirectory;
pub(crate) use self::keycloak::is_path_segment;
use crate::address::{Address, AddressError};
use crate::config::{Config, DirectoryKind};
use crate::id::short_digest;
use crate::records::command::Snapshot;
use crate::records::event::{Client, Credential};
use crate::request::Subject;
use crate::telemetry::metrics;
use crate::throttle::Pacer;

const KEPT_MESSAGE_CHARS: usize = 500;
/// An id that stands for nobody.
const CANARY: &str = "resetd-canary";

#[derive(Clone, Deserialize)]
pub struct Account {
    pub user_id: String,
    /// As the directory holds it, which need not be usable.
    email: String,
    credential_version: String,
    locale: Option<String>,
    disabled: Option<bool>,
    factors: Option<Vec<Factor>>,
    webauthn_credentials: Option<Vec<Passkey>>,
}

impl Account {
    pub fn is_disabled(&self) -> bool {
        self.disabled.unwrap_or_default()
    }

    pub fn passkeys(&self) -> &[Passkey] {
        self.webauthn_credentials.as_deref().unwrap_or_default()
    }

    /// See [`Credential`].
    pub fn password_digest(&self) -> String {
        short_digest(&self.credential_version)
    }

    pub fn snapshot(&self) -> Result<Snapshot, AddressError> {
        let email = Address::parse(&self.email)?;
        Ok(Snapshot {
            credential: Credential { password: self.password_digest(), address: email.digest() },
            email,
            locale: self.locale.clone(),
            factors: self.factors.clone().unwrap_or_default(),
        })
    }
}

/// An outage, never "no such account". The text holds nothing that was sent or received.
#[derive(Debug, thiserror::Error)]
pub enum DirectoryError {
    /// The call is over, and as far as the answer shows it had no effect.
    #[error("the directory refused the call: {0}")]
    Refused(String),
    /// It may have had its effect.
    #[error("the directory gave no clear answer: {0}")]
    Unknown(String),
}

pub enum PasswordChange {
    Changed,
    /// With the reason, to show the user.
    Rejected(String),
}

impl PasswordChange {
    fn rejected(reason: Option<&str>) -> Self {
        let reason = reason.unwrap_or("That password is not allowed. Choose another.");
        Self::Rejected(reason.chars().take(KEPT_MESSAGE_CHARS).collect())
    }
}

enum Backend {
    Http(HttpDirectory),
    Keycloak(Box<KeycloakDirectory>),
    Builtin(BuiltinDirectory),
}

/// Every call has a deadline. Look-ups and revocations are paced.
pub struct Directory {
    backend: Backend,
    pacer: Pacer,
    timeout: Duration,
}

impl Directory {
    pub fn open(config: &Config) -> anyhow::Result<Self> {
        let backend = match &config.directory.url {
            Some(url) if config.directory.kind() == DirectoryKind::Keycloak => {
                Backend::Keycloak(Box::new(KeycloakDirectory::new(url, &config.directory)?))
            }
            Some(url) => Backend::Http(HttpDirectory::new(url, &config.directory)?),
            None => Backend::Builtin(BuiltinDirectory::open(&config.directory_file())?),
        };
        let pacer = Pacer::per_second("directory", config.limits.directory.per_second);
        Ok(Self { backend, pacer, timeout: config.directory.timeout })
    }

    pub fn builtin(&self) -> Option<&BuiltinDirectory> {
        match &self.backend {
            Backend::Builtin(builtin) => Some(builtin),
            Backend::Http(_) | Backend::Keycloak(_) => None,
        }
    }

    pub async fn look_up(&self, subject: &Subject) -> Result<Option<Account>, DirectoryError> {
        self.pacer.wait().await;
        self.call("lookup", async {
            // Boxed, or every request's task would carry room for the largest of these.
            match &self.backend {
                Backend::Http(http) => Box::pin(http.look_up(subject)).await,
                Backend::Keycloak(keycloak) => Box::pin(keycloak.look_up(subject)).await,
                Backend::Builtin(builtin) => builtin.look_up(subject).await,
            }
        })
        .await
    }

    /// Learns only whether the directory answers.
    pub async fn ping(&self) -> Result<(), DirectoryError> {
        self.look_up(&Subject::UserId(CANARY.into())).await.map(drop)
    }

    /// Not paced: it runs under a claim that a wait could outlast, and its look-up already was.
    pub async fn set_password(
        &self,
        user_id: &str,
        password: &SecretString,
    ) -> Result<PasswordChange, DirectoryError> {
        self.call("password", async {
            match &self.backend {
                Backend::Http(http) => http.set_password(user_id, password).await,
                Backend::Keycloak(keycloak) => keycloak.set_password(user_id, password).await,
                Backend::Builtin(builtin) => builtin.set_password(user_id, password).await,
            }
        })
        .await
    }

    pub async fn revoke_sessions(&self, user_id: &str) -> Result<(), DirectoryError> {
        self.pacer.wait().await;
        self.call("revoke_sessions", async {
            match &self.backend {
                Backend::Http(http) => http.revoke_sessions(user_id).await,
                Backend::Keycloak(keycloak) => keycloak.revoke_sessions(user_id).await,
                Backend::Builtin(builtin) => builtin.revoke_sessions(user_id).await,
            }
        })
        .await
    }

    /// The built-in directory's codes are checked by ingest, which has the key to their secrets.
    pub async fn verify_totp(&self, user_id: &str, code: &str) -> Result<bool, DirectoryError> {
        self.call("verify_totp", self.http()?.verify_totp(user_id, code)).await
    }

    /// `details` are for the phone to show: who is asking, and from where.
    pub async fn start_push(
        &self,
        user_id: &str,
        push_id: &str,
        details: &Client,
    ) -> Result<(), DirectoryError> {
        self.call("push_start", self.http()?.start_push(user_id, push_id, details)).await
    }

    pub async fn push_status(&self, user_id: &str, push_id: &str) -> Result<PushStatus, DirectoryError> {
        self.call("push_status", self.http()?.push_status(user_id, push_id)).await
    }

    fn http(&self) -> Result<&HttpDirectory, DirectoryError> {
        match &self.backend {
            Backend::Http(http) => Ok(http),
            Backend::Builtin(_) | Backend::Keycloak(_) => {
                Err(DirectoryError::Refused("only the HTTP directory has that call".into()))
            }
        }
    }

    async fn call<T>(
        &self,
        name: &str,
        call: impl Future<Output = Result<T, DirectoryError>>,
    ) -> Result<T, DirectoryError> {
        let started = Instant::now();
        // A time-out alone gives the call one more turn after a freeze, when its claim may be gone.
        let mut call = std::pin::pin!(call);
        let in_time = std::future::poll_fn(|context| match started.elapsed() < self.timeout {
            true => call.as_mut().poll(context).map(Some),
            false => Poll::Ready(None),
        });
        let result = tokio::time::timeout(self.timeout, in_time).await.ok().flatten();
        let result =
            result.unwrap_or_else(|| Err(DirectoryError::Unknown(format!("none within {:?}", self.timeout))));
        let labels = [name, if result.is_ok() { "ok" } else { "error" }];
        metrics::DIRECTORY_SECONDS.with_label_values(&labels).observe(started.elapsed().as_secs_f64());
        result
    }
}
