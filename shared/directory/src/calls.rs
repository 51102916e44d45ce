//! The configured store, behind the deadline, pace and metric that every call to one has.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::Poll;
use std::time::{Duration, Instant};

use resetd_base::config::{Config, DirectoryKind};
use resetd_base::finding::{Level, Notes};
use resetd_base::pacer::Pacer;
use resetd_base::telemetry::metrics;
use resetd_model::address::{Address, composed};
use resetd_model::factor::PushStatus;
use resetd_model::records::event::Client;
use resetd_model::request::Subject;
use resetd_model::typed;
use secrecy::SecretString;

use crate::account::Account;
use crate::builtin::BuiltinDirectory;
use crate::http::HttpDirectory;
use crate::keycloak::KeycloakDirectory;
use crate::ldap::LdapDirectory;
use crate::sql::SqlDirectory;
use crate::store::{AccountStore, CANARY, DirectoryError, PasswordChange, Sessions, Unstorable};
use crate::webhook::{SignOut, Webhook};

/// How many accounts at one address get a link from one request.
pub const MAX_ACCOUNTS_PER_ADDRESS: usize = 5;
/// An examination is many calls.
const EXAMINATION_TIMEOUTS: u32 = 12;

/// Every call has a deadline. Look-ups and revocations are paced.
pub struct Directory {
    store: Box<dyn AccountStore>,
    /// The same store, if it is that one. It has calls of its own.
    builtin: Option<BuiltinDirectory>,
    kind: DirectoryKind,
    webhook: Option<Webhook>,
    pacer: Pacer,
    timeout: Duration,
}

impl Directory {
    pub fn open(config: &Config) -> anyhow::Result<Self> {
        let (settings, kind, mut builtin) = (&config.directory, config.directory.kind(), None);
        anyhow::ensure!(
            settings.url.is_none() || kind == DirectoryKind::Sql || settings.secret().is_set(),
            "`directory.url` needs `directory.secret` or `directory.secret_file`"
        );
        let store: Box<dyn AccountStore> = match (&settings.url, kind) {
            (Some(url), DirectoryKind::Keycloak) => Box::new(KeycloakDirectory::new(url, settings)?),
            (Some(url), DirectoryKind::Sql) => Box::new(SqlDirectory::new(url, settings)?),
            (Some(_), DirectoryKind::Ldap) => Box::new(LdapDirectory::new(settings)?),
            (Some(url), _) => Box::new(HttpDirectory::new(url, settings)?),
            (None, _) => Box::new(builtin.insert(BuiltinDirectory::open(&config.directory_file())?).clone()),
        };
        let pacer = Pacer::per_second("directory", config.limits.directory.per_second);
        Ok(Self { store, builtin, kind, webhook: Webhook::new(settings)?, pacer, timeout: settings.timeout })
    }

    pub fn builtin(&self) -> Option<&BuiltinDirectory> {
        self.builtin.as_ref()
    }

    /// Whether this process hashes the passwords.
    pub fn hashes_here(&self) -> bool {
        matches!(self.kind, DirectoryKind::Builtin | DirectoryKind::Sql)
    }

    /// Whether a refusal may be a proxy's, after the store has done the work.
    pub fn may_be_behind_a_proxy(&self) -> bool {
        matches!(self.kind, DirectoryKind::Http | DirectoryKind::Keycloak)
    }

    /// None also if several accounts answer to it.
    pub async fn look_up(&self, subject: &Subject) -> Result<Option<Account>, DirectoryError> {
        let mut found = self.look_up_all(subject).await?;
        Ok(found.pop().filter(|_| found.is_empty()))
    }

    /// Those that are enabled come first, and then the lowest ids, so that an account which a stranger makes
    /// later does not push the owner's out.
    pub async fn look_up_all(&self, subject: &Subject) -> Result<Vec<Account>, DirectoryError> {
        let mut found = Vec::new();
        for spelling in spellings(subject) {
            self.pacer.wait().await;
            found.extend(self.call("lookup", self.store.look_up(&spelling)).await?);
            // `ada` may be somebody other than `Ada`.
            if matches!(subject, Subject::Username(_)) && !found.is_empty() {
                break;
            }
        }
        if !found.iter().all(Account::has_usable_id) {
            return Err(DirectoryError::Unknown(
                "it gave a `user_id` that is empty, too long or not printable".into(),
            ));
        }
        found.sort_by_cached_key(|account| {
            (account.is_disabled(), account.user_id.len(), account.user_id.clone())
        });
        found.dedup_by(|one, other| one.user_id == other.user_id);
        Ok(found)
    }

    /// The accounts that an operator's name may mean. It asks as a request would, so that the same spellings match.
    pub async fn identify(&self, name: &str) -> Result<Vec<Account>, DirectoryError> {
        let mut found = match Address::typed(name) {
            Ok(address) => self.look_up_all(&Subject::Email(address)).await?,
            Err(_) => Vec::new(),
        };
        // A user id may look like an address.
        let by_id = match self.look_up(&Subject::UserId(name.to_owned())).await {
            // A store with numbers for ids may choke on an address.
            Err(_) if !found.is_empty() => None,
            result => result?,
        };
        let by_id = by_id.filter(|account| found.iter().all(|other| other.user_id != account.user_id));
        found.extend(by_id);
        // An HTTP directory need not know of names.
        if !found.is_empty() || self.kind == DirectoryKind::Http {
            return Ok(found);
        }
        self.look_up_all(&Subject::Username(name.to_owned())).await
    }

    /// Learns only whether the directory answers. One with numbers for ids may choke on the first question.
    pub async fn ping(&self) -> Result<(), DirectoryError> {
        match self.look_up(&Subject::UserId(CANARY.into())).await {
            Err(error) if self.kind == DirectoryKind::Http => self.ping_by_address().await.map_err(|_| error),
            answer => answer.map(drop),
        }
    }

    async fn ping_by_address(&self) -> Result<(), DirectoryError> {
        let address = Address::parse(&format!("{CANARY}@example.invalid"));
        let address = address.map_err(|error| DirectoryError::Refused(error.to_string()))?;
        self.look_up(&Subject::Email(address)).await.map(drop)
    }

    /// For `doctor`. It changes nothing.
    pub async fn examine(&self) -> Result<Notes, DirectoryError> {
        let mut notes = self.within(self.timeout * EXAMINATION_TIMEOUTS, self.store.examine()).await?;
        if let Some(webhook) = &self.webhook {
            notes.push(webhook.examine().await);
        }
        if notes.iter().any(|(level, _)| *level == Level::Fix) {
            return Ok(notes);
        }
        if let Err(error) = self.look_up(&Subject::UserId(CANARY.into())).await {
            if self.kind != DirectoryKind::Http || self.ping_by_address().await.is_err() {
                return Err(error);
            }
            let text = format!(
                "asked for the user id `{CANARY}`, {}, though `directory.url` answers for an address. If its ids \
                 are numbers, have it answer {{\"account\": null}} to any id that is not one",
                error.into_cause()
            );
            notes.push((Level::Fix, text));
        }
        Ok(notes)
    }

    /// For before the claim, so that the link is not spent on a password that would be cut short.
    pub fn check_storable(&self, password: &str) -> Result<(), Unstorable> {
        self.store.check_storable(password)
    }

    /// Whatever the account's password is now.
    pub async fn set_password(
        &self,
        user_id: &str,
        password: &SecretString,
    ) -> Result<PasswordChange, DirectoryError> {
        self.call("password", self.store.set_password(user_id, None, password)).await
    }

    /// Not paced: it runs under a claim that a wait could outlast, and its look-up already was.
    pub async fn change_password(
        &self,
        claimed: &Account,
        password: &SecretString,
    ) -> Result<PasswordChange, DirectoryError> {
        self.call("password", self.store.set_password(&claimed.user_id, Some(claimed), password)).await
    }

    /// Asks only the store. [`Directory::sign_out`] also tells the webhook.
    pub async fn revoke_sessions(&self, user_id: &str) -> Result<(), DirectoryError> {
        match self.ask_to_revoke(user_id).await? {
            Sessions::Ended => Ok(()),
            _ => Err(DirectoryError::Refused("it cannot end sessions by itself".into())),
        }
    }

    /// False if neither the store nor a webhook can do it. After the first try the store is asked last, or a
    /// webhook that is down would have the owner signed out again at each try.
    pub async fn sign_out(&self, order: &SignOut) -> Result<bool, DirectoryError> {
        let at_once = if order.is_first_try { Some(self.ask_to_revoke(&order.user_id).await) } else { None };
        if let Some(webhook) = &self.webhook {
            for event in order.events() {
                self.call("webhook", webhook.send(event)).await?;
            }
        }
        let in_store = match at_once {
            Some(answer) => answer?,
            None => self.ask_to_revoke(&order.user_id).await?,
        };
        Ok(match in_store {
            Sessions::Ended => true,
            Sessions::EndWithPassword if order.follows_change() => true,
            _ => self.webhook.is_some(),
        })
    }

    async fn ask_to_revoke(&self, user_id: &str) -> Result<Sessions, DirectoryError> {
        self.pacer.wait().await;
        self.call("revoke_sessions", self.store.revoke_sessions(user_id)).await
    }

    /// The built-in directory's codes are checked by ingest, which has the key to their secrets.
    pub async fn verify_totp(&self, user_id: &str, code: &str) -> Result<bool, DirectoryError> {
        self.call("verify_totp", self.store.verify_totp(user_id, code)).await
    }

    /// Whether it is one of the account's recovery codes. It then works no more.
    pub async fn spend_recovery_code(&self, user_id: &str, code: &str) -> Result<bool, DirectoryError> {
        self.call("verify_recovery_code", self.store.spend_recovery_code(user_id, code)).await
    }

    /// `details` are for the phone to show: who is asking, and from where.
    pub async fn start_push(
        &self,
        user_id: &str,
        push_id: &str,
        details: &Client,
    ) -> Result<(), DirectoryError> {
        self.call("push_start", self.store.start_push(user_id, push_id, details)).await
    }

    pub async fn push_status(&self, user_id: &str, push_id: &str) -> Result<PushStatus, DirectoryError> {
        self.call("push_status", self.store.push_status(user_id, push_id)).await
    }

    async fn call<T>(
        &self,
        name: &str,
        call: impl Future<Output = Result<T, DirectoryError>>,
    ) -> Result<T, DirectoryError> {
        let started = Instant::now();
        let result = self.within(self.timeout, call).await;
        let labels = [name, if result.is_ok() { "ok" } else { "error" }];
        metrics::DIRECTORY_SECONDS.with_label_values(&labels).observe(started.elapsed().as_secs_f64());
        result
    }

    async fn within<T>(
        &self,
        timeout: Duration,
        call: impl Future<Output = Result<T, DirectoryError>>,
    ) -> Result<T, DirectoryError> {
        let (started, mut call) = (Instant::now(), std::pin::pin!(call));
        let in_time = std::future::poll_fn(|context| {
            // A time-out alone gives the call one more turn after a freeze, when its claim may be gone.
            if started.elapsed() >= timeout {
                return Poll::Ready(None);
            }
            // The LDAP and SQL libraries panic on some malformed replies. The connection is dropped with the call.
            match catch_unwind(AssertUnwindSafe(|| call.as_mut().poll(context))) {
                Ok(progress) => progress.map(Some),
                Err(_) => Poll::Ready(Some(Err(DirectoryError::Unknown("its reply is malformed".into())))),
            }
        });
        let result = tokio::time::timeout(timeout, in_time).await.ok().flatten();
        result.unwrap_or_else(|| Err(DirectoryError::Unknown(format!("none within {timeout:?}"))))
    }
}

/// A phone puts a capital at the start of a name.
fn spellings(subject: &Subject) -> Vec<Subject> {
    let mut spellings = match subject {
        Subject::Email(address) => address.spellings().into_iter().map(Subject::Email).collect(),
        Subject::UserId(_) => vec![subject.clone()],
        Subject::Username(name) => {
            let cleaned = typed::plain(name).trim().to_owned();
            let lower = composed(&cleaned).to_lowercase();
            [name.clone(), cleaned, lower]
                .into_iter()
                .filter(|name| !name.is_empty())
                .map(Subject::Username)
                .collect()
        }
    };
    spellings.dedup();
    spellings
}
