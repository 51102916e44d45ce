//! The routes under `/v1/tokens`, and the keys that verify a token.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use resetd_model::caller::Scope;
use resetd_model::fields::{FieldError, Fields, MAX_BODY_BYTES};
use resetd_model::records::command::Intent;
use resetd_model::time::Timestamp;
use secrecy::SecretString;
use serde_json::Value;

use super::answers::{Challenge, FreshLink, JsonResult, LinkStatus, Redeemed, Redemption, Reported};
use super::fields::{read_client, read_fields, read_holder};
use super::key::ApiKey;
use super::openapi::problems;
use super::state::ApiState;
use crate::flows::present::Link;
use crate::guards::factors::{FactorAnswer, push, webauthn};
use crate::guards::passwords::MAX_PASSWORD_BYTES;
use crate::http::peer::Peer;
use crate::problem::Problem;

/// Get the public keys of Ed25519 tokens
#[utoipa::path(
    get,
    path = "/.well-known/jwks.json",
    tag = "tokens",
    responses(
        (status = 200, description = "A JWK set, empty if there are no such keys.", body = ref("#/components/schemas/KeySet")),
    ),
)]
pub async fn jwks(State(api): State<Arc<ApiState>>) -> Json<Value> {
    Json(api.tokens.jwks())
}

async fn read_link(api: &ApiState, peer: &Peer, key: ApiKey, body: Body) -> Result<(Link, Fields), Problem> {
    let caller = key.optional(Scope::Redeem)?;
    let fields = read_fields(body, caller.as_deref(), peer).await?;
    Ok((api.present.open(read_holder(&fields, caller.as_deref(), peer)?, Intent::Check).await?, fields))
}

/// Learn what redeeming a token would need
///
/// Spends nothing.
#[utoipa::path(
    post,
    path = "/v1/tokens/check",
    tag = "tokens",
    request_body(content = ref("#/components/schemas/Presentation"), content_type = "application/json"),
    responses(
        (status = 200, description = "The token is live.", body = LinkStatus),
        problems::Checking,
    ),
    security((), ("key" = ["redeem"])),
)]
pub async fn check_token(
    State(api): State<Arc<ApiState>>,
    peer: Peer,
    key: ApiKey,
    body: Body,
) -> JsonResult<LinkStatus> {
    let (link, _) = read_link(&api, &peer, key, body).await?;
    let state = api.present.present(&link, Intent::Check, None).await?;
    Ok(Json(LinkStatus {
        status: state.validation,
        factors: state.offer.factors,
        fresh_link: state.offer.can_refresh,
        expires_at: Timestamp::from_seconds(link.claims.exp).to_string(),
    }))
}

/// Start a push or a WebAuthn ceremony
#[utoipa::path(
    post,
    path = "/v1/tokens/challenge",
    tag = "tokens",
    request_body(content = ref("#/components/schemas/ChallengeRequest"), content_type = "application/json"),
    responses(
        (status = 200, description = "What to redeem with, and what the user needs.", body = Challenge),
        problems::Presenting,
    ),
    security((), ("key" = ["redeem"])),
)]
pub async fn challenge(
    State(api): State<Arc<ApiState>>,
    peer: Peer,
    key: ApiKey,
    body: Body,
) -> JsonResult<Challenge> {
    let (link, fields) = read_link(&api, &peer, key, body).await?;
    match fields.text("factor", 16)? {
        Some("push") => {
            let push::Challenge { challenge, number } = api.challenge.start_push(&link).await?;
            Ok(Json(Challenge::Push { challenge, number }))
        }
        Some("webauthn") => {
            let webauthn::Challenge { challenge, options } = api.challenge.start_passkey(&link).await?;
            Ok(Json(Challenge::Webauthn { challenge, options }))
        }
        _ => Err(FieldError::field("factor", "must be `push` or `webauthn`").into()),
    }
}

/// Mail a link that is bound to this device and network
///
/// Once for each link, after a `context_mismatch`.
#[utoipa::path(
    post,
    path = "/v1/tokens/fresh-link",
    tag = "tokens",
    request_body(content = ref("#/components/schemas/Presentation"), content_type = "application/json"),
    responses(
        (status = 202, description = "It goes to the same mailbox.", body = FreshLink),
        problems::Presenting,
    ),
    security((), ("key" = ["redeem"])),
)]
pub async fn fresh_link(
    State(api): State<Arc<ApiState>>,
    peer: Peer,
    key: ApiKey,
    body: Body,
) -> Result<(StatusCode, Json<FreshLink>), Problem> {
    let (link, _) = read_link(&api, &peer, key, body).await?;
    api.present.send_fresh_link(&link).await?;
    Ok((StatusCode::ACCEPTED, Json(FreshLink::default())))
}

/// Spend a token and set the password
///
/// A caller may leave out `new_password`, set the password itself, and then call `/v1/resets/complete`.
#[utoipa::path(
    post,
    path = "/v1/tokens/redeem",
    tag = "tokens",
    request_body(content = ref("#/components/schemas/RedeemRequest"), content_type = "application/json"),
    responses(
        (status = 200, description = "The token is spent.", body = Redeemed),
        problems::Redeeming,
    ),
    security((), ("key" = ["redeem"])),
)]
pub async fn redeem_token(
    State(api): State<Arc<ApiState>>,
    peer: Peer,
    key: ApiKey,
    body: Body,
) -> JsonResult<Redeemed> {
    let caller = key.optional(Scope::Redeem)?;
    let fields = read_fields(body, caller.as_deref(), &peer).await?;
    let holder = read_holder(&fields, caller.as_deref(), &peer)?;
    let (status, password) = match fields.verbatim("new_password", MAX_PASSWORD_BYTES)? {
        Some(password) => (Redemption::PasswordChanged, Some(SecretString::from(password))),
        None if caller.is_some() => (Redemption::Redeemed, None),
        None => return Err(FieldError::field("new_password", "is required without an API key").into()),
    };
    let claims = api.redeem.redeem(holder, password, FactorAnswer::read(&fields)?).await?.claims;
    Ok(Json(Redeemed { status, user_id: claims.sub }))
}

/// Say "this was not me"
///
/// Kills the account's links and raises an alert.
#[utoipa::path(
    post,
    path = "/v1/tokens/report",
    tag = "tokens",
    request_body(content = ref("#/components/schemas/ReportRequest"), content_type = "application/json"),
    responses(
        (status = 200, description = "The log has the report.", body = Reported),
        problems::Checking,
    ),
    security((), ("key" = ["redeem"])),
)]
pub async fn report_token(
    State(api): State<Arc<ApiState>>,
    peer: Peer,
    key: ApiKey,
    body: Body,
) -> JsonResult<Reported> {
    let caller = key.optional(Scope::Redeem)?;
    let fields = read_fields(body, caller.as_deref(), &peer).await?;
    let value = fields
        .text("report", MAX_BODY_BYTES)?
        .or(fields.verbatim("token", MAX_BODY_BYTES)?)
        .ok_or_else(|| FieldError::field("report", "is required"))?;
    let client = read_client(&fields, caller.as_deref())?;
    let claims = api.report.read(value, &client, peer.ip, true)?;
    api.report.submit(claims, client).await?;
    Ok(Json(Reported::default()))
}
