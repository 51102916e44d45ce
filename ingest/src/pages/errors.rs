//! What a page says of a problem.

use minijinja::{Value, context};
use resetd_model::fields::FieldError;

use crate::guards::passwords::MAX_PASSWORD_BYTES;
use crate::problem::{Problem, Weakness};

/// The message, and the field that it is about. `answer` stands for whichever field takes the second factor.
pub fn describe(problem: &Problem, has_cookie: bool) -> Value {
    let (key, field, count) = match problem {
        Problem::PasswordRejected(Weakness::Refused(words)) => {
            return context! { words, field => "new_password" };
        }
        Problem::PasswordRejected(Weakness::TooShort(count)) => ("error-too-short", "new_password", *count),
        Problem::PasswordRejected(Weakness::TooLong(count)) => ("error-too-long", "new_password", *count),
        Problem::PasswordRejected(Weakness::Guessable) => ("error-guessable", "new_password", 0),
        Problem::PasswordRejected(Weakness::Breached) => ("error-breached", "new_password", 0),
        Problem::PasswordRejected(Weakness::Mistyped) => ("error-mistyped", "confirm_password", 0),
        Problem::Invalid(FieldError::Field { field, .. }) => match *field {
            "email" => ("error-email", "email", 0),
            "new_password" => ("error-too-long", "new_password", MAX_PASSWORD_BYTES),
            "code" => ("error-code-digits", "code", resetd_model::code::DIGITS),
            "totp" => ("error-totp-digits", "answer", 0),
            "recovery_code" => ("error-recovery-shape", "answer", 0),
            _ => ("error-form", "", 0),
        },
        Problem::NotACode { field: "totp", .. } => ("error-totp-digits", "answer", 0),
        Problem::NotACode { .. } => ("error-recovery-shape", "answer", 0),
        Problem::InvalidCode => ("error-code", "code", 0),
        Problem::Invalid(FieldError::TooLarge(_)) => ("error-too-large", "", 0),
        Problem::CrossSite if !has_cookie => ("error-cookies", "", 0),
        Problem::CrossSite => ("error-other-site", "", 0),
        Problem::Invalid(_) | Problem::NotNeeded | Problem::NotFound => ("error-form", "", 0),
        Problem::StepUpRequired { result: Some("pending"), .. } => ("error-push-pending", "", 0),
        Problem::StepUpRequired { .. } => ("error-factor", "answer", 0),
        Problem::Throttled(_) | Problem::TooManyAttempts => ("error-too-many", "", 0),
        Problem::CaptchaRequired(_) | Problem::CaptchaTooCheap(_) => ("error-captcha", "", 0),
        _ => ("error-unavailable", "", 0),
    };
    context! { key, field, count }
}
