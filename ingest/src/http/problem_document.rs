//! How each [`Problem`] is answered: its status, its headers and its RFC 9457 document.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use resetd_base::http::problem::{self, SEND_A_KEY};
use resetd_model::factor::Factor;
use resetd_model::fields::FieldError;
use serde::Serialize;
use utoipa::ToSchema;

use super::schemas;
use crate::problem::Problem;

impl Problem {
    /// The status, the `code`, and a sentence that is fit to show a person.
    pub fn describe(&self) -> (StatusCode, &'static str, String) {
        use StatusCode as S;
        let (status, code, detail) = match self {
            Self::Invalid(error @ FieldError::TooLarge(_)) => {
                return (S::PAYLOAD_TOO_LARGE, "body_too_large", error.to_string());
            }
            Self::Invalid(error) => return (S::BAD_REQUEST, "invalid_request", error.to_string()),
            Self::Forbidden(scope) => {
                return (S::FORBIDDEN, "forbidden", format!("This key lacks the `{scope}` scope."));
            }
            Self::PasswordRejected(weakness) => {
                return (S::UNPROCESSABLE_ENTITY, "password_rejected", weakness.to_string());
            }
            Self::CaptchaRequired(_) => {
                (S::FORBIDDEN, "captcha_required", "Solve a new CAPTCHA and send it as `captcha`.")
            }
            Self::CaptchaTooCheap(_) => (
                S::FORBIDDEN,
                "captcha_required",
                "That proof of work is too small now. Solve this `challenge` and send it as `captcha`.",
            ),
            Self::TooManyAttempts => (
                S::TOO_MANY_REQUESTS,
                "too_many_attempts",
                "There have been too many tries at the second factor.",
            ),
            Self::NotNeeded => (S::CONFLICT, "not_needed", "This link can be redeemed as it is."),
            Self::SlowBody => (
                S::REQUEST_TIMEOUT,
                "body_timeout",
                "The body did not arrive within the limit of 10 seconds.",
            ),
            Self::Unauthorized | Self::NeedsBasic => (S::UNAUTHORIZED, "unauthorized", SEND_A_KEY),
            Self::CrossSite => (S::FORBIDDEN, "cross_site", "This request came from another site's page."),
            Self::NotFound => (S::NOT_FOUND, "not_found", "There is nothing at this address."),
            Self::MethodNotAllowed => {
                (S::METHOD_NOT_ALLOWED, "method_not_allowed", "This address does not take that method.")
            }
            Self::Throttled(_) => {
                (S::TOO_MANY_REQUESTS, "rate_limited", "Too many requests. Try again later.")
            }
            Self::InvalidToken => {
                (S::BAD_REQUEST, "invalid_token", "This link is not valid, has expired or has been used.")
            }
            Self::InvalidCode => (
                S::BAD_REQUEST,
                "invalid_code",
                "This code is wrong, has expired, has been used or has been tried too often.",
            ),
            Self::NotACode { .. } => {
                (S::FORBIDDEN, "step_up_required", "That does not have the form of a code. It cost no guess.")
            }
            Self::ContextMismatch { .. } => (
                S::FORBIDDEN,
                "context_mismatch",
                "Open this link on the device or network that asked for it.",
            ),
            Self::StepUpRequired { .. } => {
                (S::FORBIDDEN, "step_up_required", "This reset needs one of the `factors`.")
            }
            Self::InProgress => {
                (S::CONFLICT, "in_progress", "This account's password is being changed. Try again shortly.")
            }
            Self::NothingToComplete => (
                S::CONFLICT,
                "nothing_to_complete",
                "This caller has redeemed no such token in the last hour.",
            ),
            Self::Unavailable => {
                (S::SERVICE_UNAVAILABLE, "unavailable", "The service is not available. Try again shortly.")
            }
        };
        (status, code, detail.to_owned())
    }

    /// Adds the headers that go with the status.
    pub fn finish(&self, mut response: Response) -> Response {
        let (name, value) = match self {
            Self::TooManyAttempts => (header::RETRY_AFTER, HeaderValue::from(3600)),
            Self::Throttled(wait) | Self::CaptchaRequired(Some(wait)) => {
                (header::RETRY_AFTER, HeaderValue::from(wait.as_secs() + 1))
            }
            Self::InProgress | Self::Unavailable => (header::RETRY_AFTER, HeaderValue::from(2)),
            Self::Unauthorized => (header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")),
            Self::NeedsBasic => {
                (header::WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"resetd\""))
            }
            _ => return response,
        };
        response.headers_mut().insert(name, value);
        response
    }
}

/// What ingest adds to the members that every problem document has.
#[derive(Default, Serialize, ToSchema)]
#[schema(as = Problem, description = "An RFC 9457 problem document.")]
pub struct Members {
    /// If one field is at fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    field: Option<&'static str>,
    /// With `context_mismatch`: whether `/v1/tokens/fresh-link` would mail one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    fresh_link: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = schemas::factors)]
    factors: Option<Vec<Factor>>,
    /// With `step_up_required`: `wrong` or `pending` if an answer was given, and otherwise null.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    result: Option<Option<&'static str>>,
    /// With `captcha_required`, if the solution was of too easy a challenge: one that will do, as
    /// `/v1/captcha` gives it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>, nullable = false)]
    challenge: Option<Box<altcha::Challenge>>,
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let (status, code, detail) = self.describe();
        let mut members = Members::default();
        match &self {
            Self::Invalid(FieldError::Field { field, .. }) => members.field = Some(field),
            Self::CaptchaTooCheap(challenge) => members.challenge = Some(challenge.clone()),
            Self::ContextMismatch { can_refresh } => members.fresh_link = Some(*can_refresh),
            Self::StepUpRequired { factors, result } => {
                (members.factors, members.result) = (Some(factors.clone()), Some(*result))
            }
            Self::NotACode { factors, field } => {
                (members.factors, members.result, members.field) =
                    (Some(factors.clone()), Some(Some("wrong")), Some(*field))
            }
            _ => {}
        }
        self.finish(problem::Problem { status, code, detail, members }.into_response())
    }
}
