//! The bodies of the API's successes. Their comments are published in `/openapi.json`.

use axum::Json;
use resetd_model::factor::Factor;
use resetd_model::records::event::Validation;
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;
use utoipa::openapi::ObjectBuilder;

use crate::http::schemas::{factors, names};
use crate::problem::Problem;

pub type JsonResult<T> = Result<Json<T>, Problem>;

#[derive(Serialize, ToSchema)]
pub struct Accepted {
    /// Names the request in the mail and the audit trail.
    pub correlation_id: String,
    /// To show to the user.
    pub message: &'static str,
    /// If the app sends codes and the request had no `code_challenge`. Keep it secret, and send it with the code.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub code_verifier: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Exchanged {
    /// For the routes under `/v1/tokens`, like that of a link.
    pub token: String,
}

#[derive(Serialize, ToSchema)]
#[schema(as = LinkStanding)]
pub struct LinkStatus {
    #[schema(schema_with = statuses, required)]
    pub status: Option<Validation>,
    #[schema(schema_with = factors, required)]
    pub factors: Vec<Factor>,
    /// Whether `/v1/tokens/fresh-link` would mail one.
    pub fresh_link: bool,
    #[schema(format = DateTime)]
    pub expires_at: String,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub enum Challenge {
    Push {
        /// Redeem with this as `push`.
        challenge: String,
        /// Show it to the user, who types it on the phone.
        number: u32,
    },
    Webauthn {
        /// Redeem with this as `challenge`.
        challenge: String,
        /// For `navigator.credentials.get`, with binary members in base64url.
        #[schema(value_type = Object)]
        options: Value,
    },
}

#[derive(Default, Serialize, ToSchema)]
#[serde(tag = "status", rename_all = "snake_case")]
pub enum FreshLink {
    #[default]
    FreshLinkSent,
}

#[derive(Serialize, ToSchema)]
pub struct Redeemed {
    #[schema(inline)]
    pub status: Redemption,
    pub user_id: String,
}

/// `redeemed` if the caller has yet to set the password.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Redemption {
    PasswordChanged,
    Redeemed,
}

#[derive(Default, Serialize, ToSchema)]
#[serde(tag = "status", rename_all = "snake_case")]
pub enum Reported {
    #[default]
    Reported,
}

#[derive(Serialize, ToSchema)]
#[serde(tag = "status", rename_all = "snake_case")]
pub enum Matching {
    /// It is about the mail for this request.
    Matched { correlation_id: String },
    /// It quotes no Message-ID that resetd made for that address.
    Unmatched,
    /// It reports neither a failure nor a complaint.
    Ignored,
}

#[derive(Serialize, ToSchema)]
pub struct Login {
    pub valid: bool,
    /// Only if it is valid.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub user_id: Option<String>,
    /// Only if it is valid. End the sessions that began before this; null if there is no such time.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, format = DateTime)]
    pub sessions_revoked_at: Option<Option<String>>,
}

fn statuses() -> ObjectBuilder {
    use Validation as V;
    names([V::Valid, V::ContextMismatch, V::StepUpRequired, V::TooManyAttempts, V::InProgress])
}
