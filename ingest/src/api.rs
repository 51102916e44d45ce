//! The JSON routes under `/v1`.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use resetd_shared::control::{Caller, Scope};
use resetd_shared::directory::Factor;
use resetd_shared::fields::{FieldError, Fields, MAX_BODY_BYTES};
use resetd_shared::records::command::Intent;
use resetd_shared::records::event::Client;
use resetd_shared::request::{MAX_DEVICE_BYTES, MAX_USER_ID_BYTES, ResetRequest, Subject, read_user_agent};
use resetd_shared::time::Timestamp;
use secrecy::SecretString;
use serde_json::Value;

use crate::answers::{Accepted, Challenge, FreshLink, LinkStanding, Login, Redeemed, Redemption, Reported};
use crate::captcha::{Captcha, MAX_SOLUTION_BYTES};
use crate::client::{Key, Peer, read_body};
use crate::edge::Edge;
use crate::openapi::problems;
use crate::password::MAX_PASSWORD_BYTES;
use crate::present::{Holder, Link};
use crate::problem::Problem;
use crate::request::Solution;
use crate::step_up::{self, push, webauthn};
use crate::{redeem, report, request};

type Answer<T> = Result<Json<T>, Problem>;

/// Only a caller may say where its user is; for anyone else the connection does.
async fn read_fields(body: Body, caller: Option<&Caller>, peer: &Peer) -> Result<Fields, Problem> {
    let mut fields = Fields::from_json(&read_body(body).await?)?;
    if caller.is_none() {
        fields.set("ip", Some(peer.ip.to_string()));
        fields.set("user_agent", peer.user_agent.clone());
        if fields.value("locale")?.is_none() {
            fields.set("locale", peer.languages.clone());
        }
    }
    Ok(fields)
}

fn read_token(fields: &Fields) -> Result<Option<&str>, FieldError> {
    Ok(fields.verbatim("token", MAX_BODY_BYTES)?.map(str::trim))
}

fn read_client(fields: &Fields, caller: Option<&Caller>) -> Result<Client, FieldError> {
    Ok(Client {
        ip: fields.ip("ip")?,
        ua: read_user_agent(fields)?,
        caller: caller.map(|caller| caller.name.clone()),
    })
}

fn read_holder(fields: &Fields, caller: Option<&Caller>, peer: &Peer) -> Result<Holder, FieldError> {
    Ok(Holder {
        token: read_token(fields)?.ok_or_else(|| FieldError::field("token", "is required"))?.into(),
        device: fields.text("device", MAX_DEVICE_BYTES)?.map(str::to_owned),
        client: read_client(fields, caller)?,
        peer: peer.ip,
    })
}

/// Ask for a reset link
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
    State(edge): State<Arc<Edge>>,
    peer: Peer,
    key: Key,
    body: Body,
) -> Result<(StatusCode, Json<Accepted>), Problem> {
    let caller = key.optional(Scope::Request)?;
    let fields = read_fields(body, caller.as_deref(), &peer).await?;
    let request = ResetRequest::read(&fields)?;
    if caller.is_none() && matches!(request.subject, Subject::UserId(_)) {
        return Err(FieldError::field("user_id", "needs an API key; without one, send `email`").into());
    }
    let solution = fields.text("captcha", MAX_SOLUTION_BYTES)?.map_or(Solution::None, Solution::Given);
    let correlation_id = request::submit(&edge, request, caller.as_deref(), solution).await?;
    Ok((StatusCode::ACCEPTED, Json(Accepted { correlation_id, message: request::ACCEPTED })))
}

/// Get a proof of work to solve
///
/// Send the solved payload, in base64, as `captcha`. With another CAPTCHA provider this route is absent.
#[utoipa::path(
    get,
    path = "/v1/captcha",
    tag = "resets",
    responses(
        (status = 200, description = "An ALTCHA version 2 challenge, good for 5 minutes.", body = ref("#/components/schemas/Altcha")),
        problems::Puzzling,
    ),
)]
pub async fn captcha(State(edge): State<Arc<Edge>>) -> Answer<altcha::Challenge> {
    match &edge.captcha {
        Captcha::ProofOfWork(ours) => Ok(Json(ours.challenge()?)),
        Captcha::Provider(_) => Err(Problem::NotFound),
    }
}

/// Get the public keys of Ed25519 tokens
#[utoipa::path(
    get,
    path = "/.well-known/jwks.json",
    tag = "tokens",
    responses(
        (status = 200, description = "A JWK set, empty if there are no such keys.", body = ref("#/components/schemas/KeySet")),
    ),
)]
pub async fn jwks(State(edge): State<Arc<Edge>>) -> Json<Value> {
    Json(edge.tokens.jwks())
}

async fn read_link(edge: &Edge, peer: &Peer, key: Key, body: Body) -> Result<(Link, Fields), Problem> {
    let caller = key.optional(Scope::Redeem)?;
    let fields = read_fields(body, caller.as_deref(), peer).await?;
    Ok((Link::open(edge, read_holder(&fields, caller.as_deref(), peer)?, Intent::Check).await?, fields))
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
        (status = 200, description = "The token is live.", body = LinkStanding),
        problems::Checking,
    ),
    security((), ("key" = ["redeem"])),
)]
pub async fn check_token(
    State(edge): State<Arc<Edge>>,
    peer: Peer,
    key: Key,
    body: Body,
) -> Answer<LinkStanding> {
    let (link, _) = read_link(&edge, &peer, key, body).await?;
    let standing = link.present(&edge, Intent::Check, None).await?;
    Ok(Json(LinkStanding {
        status: standing.validation,
        factors: standing.offer.factors,
        fresh_link: standing.offer.can_refresh,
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
pub async fn challenge(State(edge): State<Arc<Edge>>, peer: Peer, key: Key, body: Body) -> Answer<Challenge> {
    let (link, fields) = read_link(&edge, &peer, key, body).await?;
    match fields.text("factor", 16)? {
        Some("push") => {
            link.present(&edge, Intent::Push, None).await?.require_done()?;
            let push::Challenge { challenge, number } =
                push::start(&edge, &link.claims, &link.holder.client).await?;
            Ok(Json(Challenge::Push { challenge, number }))
        }
        Some("webauthn") => {
            let standing = link.present(&edge, Intent::Peek, None).await?;
            if !standing.offer.factors.contains(&Factor::Webauthn) {
                standing.require_done()?;
            }
            let webauthn::Challenge { challenge, options } =
                webauthn::challenge(&edge, &link.claims.jti, &link.account()?.0)?;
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
    State(edge): State<Arc<Edge>>,
    peer: Peer,
    key: Key,
    body: Body,
) -> Result<(StatusCode, Json<FreshLink>), Problem> {
    let (link, _) = read_link(&edge, &peer, key, body).await?;
    link.present(&edge, Intent::Refresh, None).await?.require_done()?;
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
    State(edge): State<Arc<Edge>>,
    peer: Peer,
    key: Key,
    body: Body,
) -> Answer<Redeemed> {
    let caller = key.optional(Scope::Redeem)?;
    let fields = read_fields(body, caller.as_deref(), &peer).await?;
    let holder = read_holder(&fields, caller.as_deref(), &peer)?;
    let (status, password) = match fields.verbatim("new_password", MAX_PASSWORD_BYTES)? {
        Some(password) => (Redemption::PasswordChanged, Some(SecretString::from(password))),
        None if caller.is_some() => (Redemption::Redeemed, None),
        None => return Err(FieldError::field("new_password", "is required without an API key").into()),
    };
    let claims = redeem::redeem(&edge, holder, password, step_up::Answer::read(&fields)?).await?;
    Ok(Json(Redeemed { status, user_id: claims.sub }))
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
pub async fn complete_reset(State(edge): State<Arc<Edge>>, key: Key, body: Body) -> Answer<Redeemed> {
    let caller = key.required(Scope::Redeem)?;
    let fields = Fields::from_json(&read_body(body).await?)?;
    let named = fields.text("user_id", MAX_USER_ID_BYTES)?;
    let (user_id, jti) = match read_token(&fields)? {
        // It may have expired since it was redeemed, which does not matter now.
        Some(token) => edge
            .tokens
            .verify(token)
            .map(|claims| (claims.sub, Some(claims.jti)))
            .map_err(|_| Problem::InvalidToken)?,
        None => {
            (named.ok_or_else(|| FieldError::field("token", "or `user_id` is required"))?.to_owned(), None)
        }
    };
    if named.is_some_and(|named| named != user_id) {
        return Err(FieldError::field("user_id", "is not the token's account").into());
    }
    redeem::complete(&edge, &caller.name, &user_id, jti).await?;
    Ok(Json(Redeemed { status: Redemption::PasswordChanged, user_id }))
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
    State(edge): State<Arc<Edge>>,
    peer: Peer,
    key: Key,
    body: Body,
) -> Answer<Reported> {
    let caller = key.optional(Scope::Redeem)?;
    let fields = read_fields(body, caller.as_deref(), &peer).await?;
    let value = fields
        .text("report", MAX_BODY_BYTES)?
        .or(read_token(&fields)?)
        .ok_or_else(|| FieldError::field("report", "is required"))?;
    let client = read_client(&fields, caller.as_deref())?;
    let claims = report::read(&edge, value, client.ip.unwrap_or(peer.ip))?;
    report::submit(&edge, claims, client).await?;
    Ok(Json(Reported::default()))
}

/// Check a password in the built-in directory
///
/// Lets an app log its users in. The app must limit guesses itself. With another directory this route is
/// absent.
#[utoipa::path(
    post,
    path = "/v1/passwords/verify",
    tag = "passwords",
    request_body(content = ref("#/components/schemas/LoginRequest"), content_type = "application/json"),
    responses(
        (status = 200, description = "Whether it is right.", body = Login),
        problems::Verifying,
    ),
    security(("key" = ["redeem"])),
)]
pub async fn verify_password(State(edge): State<Arc<Edge>>, key: Key, body: Body) -> Answer<Login> {
    key.required(Scope::Redeem)?;
    let directory = edge.directory.builtin().ok_or(Problem::NotFound)?;
    let fields = Fields::from_json(&read_body(body).await?)?;
    let password = fields
        .verbatim("password", MAX_PASSWORD_BYTES)?
        .ok_or_else(|| FieldError::field("password", "is required"))?;
    let subject = Subject::read(&fields)?;
    let verifying = tokio::time::timeout(
        edge.app.config.directory.timeout,
        directory.verify_password(&subject, password.into()),
    );
    Ok(Json(match verifying.await.map_err(|_| Problem::Unavailable)?? {
        None => Login { valid: false, user_id: None, sessions_revoked_at: None },
        Some(login) => Login {
            valid: true,
            user_id: Some(login.user_id),
            sessions_revoked_at: Some(login.sessions_revoked_at.map(|time| time.to_string())),
        },
    }))
}
