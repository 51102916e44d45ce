//! Every way that a request can be refused. Flows and guards return these, and
//! `http/problem_document.rs` turns each into an answer.

use std::time::Duration;

use resetd_directory::{DirectoryError, Unstorable};
use resetd_log::LogError;
use resetd_model::factor::Factor;
use resetd_model::fields::FieldError;
use resetd_runtime::keys::KeyRetired;

#[derive(Debug)]
pub enum Problem {
    Invalid(FieldError),
    SlowBody,
    Unauthorized,
    /// The same, for a client that sends its key only when asked for a password.
    NeedsBasic,
    /// Names the scope that is missing.
    Forbidden(&'static str),
    CrossSite,
    NotFound,
    MethodNotAllowed,
    Throttled(Duration),
    /// One answer for forged, used, expired and revoked.
    InvalidToken,
    /// One answer for wrong, dead, another request's, and no such account.
    InvalidCode,
    /// With how long that will last, if it is known.
    CaptchaRequired(Option<Duration>),
    /// The risk asks for more work than this solution proves. With a challenge that would do.
    CaptchaTooCheap(Box<altcha::Challenge>),
    ContextMismatch {
        can_refresh: bool,
    },
    /// `result` is `wrong` or `pending` if an answer was given.
    StepUpRequired {
        factors: Vec<Factor>,
        result: Option<&'static str>,
    },
    /// What was typed in `field` could not be right for any account, so it cost no guess.
    NotACode {
        factors: Vec<Factor>,
        field: &'static str,
    },
    TooManyAttempts,
    /// A push or a fresh link was asked for a token that needs neither.
    NotNeeded,
    InProgress,
    NothingToComplete,
    PasswordRejected(Weakness),
    Unavailable,
}

/// Why a new password will not do.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Weakness {
    #[error("Use at least {0} characters.")]
    TooShort(usize),
    #[error(
        "That password is too long for this account. It may have {0} bytes; an accented letter takes two or more."
    )]
    TooLong(usize),
    #[error("That password is common or easy to guess. Try a few unrelated words.")]
    Guessable,
    #[error("That password has appeared in a data breach, so attackers will try it. Choose another.")]
    Breached,
    #[error("The two passwords are not the same.")]
    Mistyped,
    /// In the directory's own words.
    #[error("{0}")]
    Refused(String),
}

impl From<Unstorable> for Weakness {
    fn from(why: Unstorable) -> Self {
        match why {
            Unstorable::TooLong(bytes) => Self::TooLong(bytes),
            Unstorable::HasNul => Self::Refused("A password cannot hold the NUL character.".into()),
        }
    }
}

impl From<FieldError> for Problem {
    fn from(error: FieldError) -> Self {
        Self::Invalid(error)
    }
}

impl From<LogError> for Problem {
    fn from(error: LogError) -> Self {
        tracing::warn!(%error, "answering 503");
        Self::Unavailable
    }
}

/// The key ring has logged it.
impl From<KeyRetired> for Problem {
    fn from(_: KeyRetired) -> Self {
        Self::Unavailable
    }
}

impl From<DirectoryError> for Problem {
    fn from(error: DirectoryError) -> Self {
        tracing::warn!(%error, "answering 503");
        Self::Unavailable
    }
}
