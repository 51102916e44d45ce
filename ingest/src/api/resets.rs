//! The routes that begin and end a reset, and the CAPTCHA that a request may need.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use resetd_model::caller::Scope;
use resetd_model::code;
use resetd_model::fields::Fields;
use resetd_model::id::{random_id, sha256_hex};
use resetd_model::request::{MAX_USER_ID_BYTES, ResetRequest};
use serde_json::json;

use super::answers::{Accepted, JsonResult, Redeemed, Redemption};
use super::fields::{read_fields, read_token, require_key_for};
use super::key::ApiKey;
use super::openapi::problems;
use super::state::ApiState;
use crate::flows::request::{ACCEPTED, ACCEPTED_WITH_CODE, Solution};
use crate::guards::captcha::MAX_SOLUTION_BYTES;
use crate::guards::tickets::Tickets;
use crate::http::body::read_body;
use crate::http::peer::Peer;
use crate::problem::Problem;

/// Ask for a reset link or code
///
/// The answer is the same whether or not the account exists. Without a key, `user_id` is refused, and
/// `ip` and `user_agent` are taken from the connection.
#[utoipa::path(
    post,
    path = "/v1/resets",
    tag = "resets",
    request_body(content = ref("#/components/schemas/ResetRequest"), content_type = "application/json"),
    responses(
        (status = 202, description = "The log has the request.", body = Accepted),
        problems::Requesting,
    ),
    security((), ("key" = ["request"])),
)]
pub async fn request_reset(
    State(api): State<Arc<ApiState>>,
    peer: Peer,
    key: ApiKey,
    body: Body,
) -> Result<(StatusCode, Json<Accepted>), Problem> {
    let caller = key.optional(Scope::Request)?;
    let fields = read_fields(body, caller.as_deref(), &peer).await?;
    let request = ResetRequest::read(&fields)?;
    require_key_for(&request.subject, caller.as_deref(), &api.config)?;
    let caller_name = caller.as_ref().map(|caller| caller.name.as_str());
    let mut wishes = api.config.read_wishes(&fields, caller_name)?;
    let sends_code = api.config.sends_codes(wishes.app.as_deref());
    let code_verifier = (sends_code && wishes.code_challenge.is_none())
        .then(|| verifier_for(&request, caller_name, &api.tickets))
        .transpose()?;
    wishes.code_challenge = wishes.code_challenge.or(code_verifier.as_deref().map(code::challenge_of));
    let solution = fields.text("captcha", MAX_SOLUTION_BYTES)?.map_or(Solution::None, Solution::Given);
    let correlation_id = api.request.submit(request, &wishes, caller.as_deref(), solution).await?;
    let message = if sends_code { ACCEPTED_WITH_CODE } else { ACCEPTED };
    Ok((StatusCode::ACCEPTED, Json(Accepted { correlation_id, message, code_verifier })))
}

/// A retry mints nothing, so it must get the verifier of the first try. Without a key it must also come from
/// the same place, since a `request_id` may be guessed.
fn verifier_for(request: &ResetRequest, caller: Option<&str>, tickets: &Tickets) -> Result<String, Problem> {
    let request_id = request.request_id.clone().unwrap_or_else(random_id);
    let place = caller.is_none().then_some((request.ip, &request.device));
    let asked = json!(["verifier", caller, place, request.subject.canonical(), request_id]).to_string();
    Ok(sha256_hex(tickets.digests(&asked)?.first().ok_or(Problem::Unavailable)?))
}

/// Get a proof of work to solve
///
/// Send the solved payload, in base64, as `captcha`. The work rises with the risk of the address that
/// fetches it. With another CAPTCHA provider this route is absent.
#[utoipa::path(
    get,
    path = "/v1/captcha",
    tag = "resets",
    responses(
        (status = 200, description = "An ALTCHA version 2 challenge, good for 5 minutes.", body = ref("#/components/schemas/Altcha")),
        problems::Puzzling,
    ),
)]
pub async fn captcha(State(api): State<Arc<ApiState>>, peer: Peer) -> JsonResult<altcha::Challenge> {
    Ok(Json(api.request.challenge(peer.ip)?))
}

/// Report that the password has been set
///
/// For the caller that redeemed the token, within an hour. Safe to repeat.
#[utoipa::path(
    post,
    path = "/v1/resets/complete",
    tag = "resets",
    request_body(content = ref("#/components/schemas/CompleteRequest"), content_type = "application/json"),
    responses(
        (status = 200, description = "Sessions will be ended and a notice sent.", body = Redeemed),
        problems::Completing,
    ),
    security(("key" = ["redeem"])),
)]
pub async fn complete_reset(
    State(api): State<Arc<ApiState>>,
    key: ApiKey,
    body: Body,
) -> JsonResult<Redeemed> {
    let caller = key.required(Scope::Redeem)?;
    let fields = Fields::from_json(&read_body(body).await?)?;
    let named = fields.text("user_id", MAX_USER_ID_BYTES)?;
    let user_id = api.complete.complete(&caller.name, read_token(&fields)?.as_deref(), named).await?;
    Ok(Json(Redeemed { status: Redemption::PasswordChanged, user_id }))
}
