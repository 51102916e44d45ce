//! An account, as a store describes it.

use resetd_model::address::{Address, AddressError};
use resetd_model::factor::{Factor, Passkey};
use resetd_model::id::short_digest;
use resetd_model::languages;
use resetd_model::records::command::Snapshot;
use resetd_model::records::event::Credential;
use resetd_model::records::look_up::Found;
use resetd_model::request::{MAX_USER_ID_BYTES, MAX_USERNAME_BYTES};
use serde::Deserialize;

use crate::lenient;

#[derive(Clone, Default, Deserialize)]
pub struct Account {
    #[serde(deserialize_with = "lenient::id")]
    pub user_id: String,
    /// As the directory holds it, which need not be usable.
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) email: String,
    #[serde(deserialize_with = "lenient::version")]
    pub(crate) credential_version: String,
    pub(crate) locale: Option<String>,
    #[serde(default, deserialize_with = "lenient::flag")]
    pub(crate) disabled: Option<bool>,
    /// In resetd's own words, so it may go in the audit trail.
    #[serde(skip)]
    pub(crate) why_disabled: Option<String>,
    #[serde(default, deserialize_with = "lenient::name")]
    pub(crate) username: Option<String>,
    pub(crate) factors: Option<Vec<Factor>>,
    pub(crate) webauthn_credentials: Option<Vec<Passkey>>,
}

impl Account {
    pub fn is_disabled(&self) -> bool {
        self.disabled.unwrap_or_default()
    }

    pub fn found(&self) -> Found {
        Found { user_id: self.user_id.clone(), owner: self.snapshot().ok(), is_disabled: self.is_disabled() }
    }

    pub fn why_disabled(&self) -> Option<&str> {
        self.why_disabled.as_deref()
    }

    pub(crate) fn disabled_because(self, why: Option<impl Into<String>>) -> Self {
        Self { disabled: Some(why.is_some()), why_disabled: why.map(Into::into), ..self }
    }

    pub fn username(&self) -> Option<&str> {
        self.username.as_deref().filter(|name| is_one_line(name, MAX_USERNAME_BYTES))
    }

    pub(crate) fn has_usable_id(&self) -> bool {
        is_one_line(&self.user_id, MAX_USER_ID_BYTES)
    }

    /// Whether nothing has changed, apart from the password, that bears on who may reset it.
    pub(crate) fn is_guarded_like(&self, other: &Self) -> bool {
        (&self.email, self.is_disabled(), &self.factors)
            == (&other.email, other.is_disabled(), &other.factors)
    }

    /// Whether a link that was claimed for the other may still set this one's password.
    pub(crate) fn is_still(&self, claimed: &Self) -> bool {
        self.credential_version == claimed.credential_version && self.is_guarded_like(claimed)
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
        let checkable = |factor: &Factor| match factor {
            Factor::Webauthn if self.passkeys().is_empty() => Factor::Unsupported,
            other => *other,
        };
        Ok(Snapshot {
            credential: Credential { password: self.password_digest(), address: email.digest() },
            email,
            locale: self.locale.as_deref().and_then(languages::tidy),
            factors: self.factors.iter().flatten().map(checkable).collect(),
        })
    }
}

fn is_one_line(text: &str, max_bytes: usize) -> bool {
    (1..=max_bytes).contains(&text.len()) && !text.contains(char::is_control)
}
