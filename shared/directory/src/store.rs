//! What every kind of account store must do.

use std::pin::Pin;

use resetd_base::finding::Notes;
use resetd_model::factor::PushStatus;
use resetd_model::records::event::Client;
use resetd_model::request::Subject;
use secrecy::SecretString;

use crate::account::Account;

const KEPT_MESSAGE_CHARS: usize = 500;
/// An id that stands for nobody.
pub const CANARY: &str = "resetd-canary";
/// How many of the accounts at one address are read.
pub const MAX_MATCHES: usize = 100;

pub type Call<'a, T> = Pin<Box<dyn Future<Output = Result<T, DirectoryError>> + Send + 'a>>;

/// `Directory` gives each call its deadline, its pace and its metric.
pub trait AccountStore: Send + Sync {
    /// In any order, and at most [`MAX_MATCHES`]. `Directory` asks once for each spelling.
    fn look_up<'a>(&'a self, subject: &'a Subject) -> Call<'a, Vec<Account>>;

    /// A store that can, changes it only if the account is still as it was `claimed`.
    fn set_password<'a>(
        &'a self,
        user_id: &'a str,
        claimed: Option<&'a Account>,
        password: &'a SecretString,
    ) -> Call<'a, PasswordChange>;

    /// Safe to repeat.
    fn revoke_sessions<'a>(&'a self, user_id: &'a str) -> Call<'a, Sessions>;

    /// What `doctor` is to say, beyond that a look-up is answered. It changes nothing.
    fn examine(&self) -> Call<'_, Notes> {
        Box::pin(async { Ok(Notes::new()) })
    }

    fn check_storable(&self, _password: &str) -> Result<(), Unstorable> {
        Ok(())
    }

    fn verify_totp<'a>(&'a self, _user_id: &'a str, _code: &'a str) -> Call<'a, bool> {
        unsupported()
    }

    /// A yes uses the code up.
    fn spend_recovery_code<'a>(&'a self, _user_id: &'a str, _code: &'a str) -> Call<'a, bool> {
        unsupported()
    }

    fn start_push<'a>(&'a self, _user_id: &'a str, _push_id: &'a str, _details: &'a Client) -> Call<'a, ()> {
        unsupported()
    }

    fn push_status<'a>(&'a self, _user_id: &'a str, _push_id: &'a str) -> Call<'a, PushStatus> {
        unsupported()
    }
}

fn unsupported<'a, T>() -> Call<'a, T> {
    Box::pin(async { Err(DirectoryError::Refused("only the HTTP directory has that call".into())) })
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

impl DirectoryError {
    pub(crate) fn into_cause(self) -> String {
        let (Self::Refused(cause) | Self::Unknown(cause)) = self;
        cause
    }
}

/// What a store did about an account's login sessions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sessions {
    Ended,
    /// Nothing, but a new password ends them.
    EndWithPassword,
    OutOfReach,
}

/// Why a store's hash cannot hold a password.
#[derive(Debug, PartialEq, Eq)]
pub enum Unstorable {
    /// With the most bytes that it takes.
    TooLong(usize),
    HasNul,
}

pub enum PasswordChange {
    Changed,
    /// With the reason, to show the user.
    Rejected(String),
    /// The account is no longer as it was claimed, so it was left alone.
    Outdated,
}

impl PasswordChange {
    pub(crate) fn rejected(reason: Option<&str>) -> Self {
        let reason = reason.unwrap_or("That password is not allowed. Choose another.");
        Self::Rejected(reason.chars().take(KEPT_MESSAGE_CHARS).collect())
    }
}
