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
use serde_json::{Value, json};

use crate::captcha::{Captcha, MAX_SOLUTION_BYTES};
use crate::client::{Key, Peer, read_body};
use crate::edge::Edge;
use crate::password::MAX_PASSWORD_BYTES;
use crate::present::{Holder, Link};
use crate::problem::Problem;
use crate::request::Solution;
use crate::step_up::{self, push, webauthn};
use crate::{redeem, report, request};

type Answer = Result<Json<Value>, Problem>;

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

pub async fn request_reset(
    State(edge): State<Arc<Edge>>,
    peer: Peer,
    key: Key,
    body: Body,
) -> Result<(StatusCode, Json<Value>), Problem> {
    let caller = key.optional(Scope::Request)?;
    let fields = read_fields(body, caller.as_deref(), &peer).await?;
    let request = ResetRequest::read(&fields)?;
    if caller.is_none() && matches!(request.subject, Subject::UserId(_)) {
        return Err(FieldError::field("user_id", "needs an API key; without one, send `email`").into());
    }
    let solution = fields.text("captcha", MAX_SOLUTION_BYTES)?.map_or(Solution::None, Solution::Given);
    let correlation_id = request::submit(&edge, request, caller.as_deref(), solution).await?;
    Ok((StatusCode::ACCEPTED, Json(json!({"correlation_id": correlation_id, "message": request::ACCEPTED}))))
}

pub async fn captcha(State(edge): State<Arc<Edge>>) -> Answer {
    match &edge.captcha {
        Captcha::ProofOfWork(ours) => Ok(Json(json!(ours.challenge()?))),
        Captcha::Provider(_) => Err(Problem::NotFound),
    }
}

pub async fn jwks(State(edge): State<Arc<Edge>>) -> Json<Value> {
    Json(edge.tokens.jwks())
}

async fn read_link(edge: &Edge, peer: &Peer, key: Key, body: Body) -> Result<(Link, Fields), Problem> {
    let caller = key.optional(Scope::Redeem)?;
    let fields = read_fields(body, caller.as_deref(), peer).await?;
    Ok((Link::open(edge, read_holder(&fields, caller.as_deref(), peer)?, Intent::Check).await?, fields))
}

pub async fn check_token(State(edge): State<Arc<Edge>>, peer: Peer, key: Key, body: Body) -> Answer {
    let (link, _) = read_link(&edge, &peer, key, body).await?;
    let standing = link.present(&edge, Intent::Check, None).await?;
    Ok(Json(json!({
        "status": standing.validation,
        "factors": standing.offer.factors,
        "fresh_link": standing.offer.can_refresh,
        "expires_at": Timestamp::from_seconds(link.claims.exp).to_string(),
    })))
}

pub async fn challenge(State(edge): State<Arc<Edge>>, peer: Peer, key: Key, body: Body) -> Answer {
    let (link, fields) = read_link(&edge, &peer, key, body).await?;
    match fields.text("factor", 16)? {
        Some("push") => {
            link.present(&edge, Intent::Push, None).await?.require_done()?;
            Ok(Json(json!(push::start(&edge, &link.claims, &link.holder.client).await?)))
        }
        Some("webauthn") => {
            let standing = link.present(&edge, Intent::Peek, None).await?;
            if !standing.offer.factors.contains(&Factor::Webauthn) {
                standing.require_done()?;
            }
            Ok(Json(json!(webauthn::challenge(&edge, &link.claims.jti, &link.account()?.0)?)))
        }
        _ => Err(FieldError::field("factor", "must be `push` or `webauthn`").into()),
    }
}

pub async fn fresh_link(
    State(edge): State<Arc<Edge>>,
    peer: Peer,
    key: Key,
    body: Body,
) -> Result<(StatusCode, Json<Value>), Problem> {
    let (link, _) = read_link(&edge, &peer, key, body).await?;
    link.present(&edge, Intent::Refresh, None).await?.require_done()?;
    Ok((StatusCode::ACCEPTED, Json(json!({"status": "fresh_link_sent"}))))
}

pub async fn redeem_token(State(edge): State<Arc<Edge>>, peer: Peer, key: Key, body: Body) -> Answer {
    let caller = key.optional(Scope::Redeem)?;
    let fields = read_fields(body, caller.as_deref(), &peer).await?;
    let holder = read_holder(&fields, caller.as_deref(), &peer)?;
    let (status, password) = match fields.verbatim("new_password", MAX_PASSWORD_BYTES)? {
        Some(password) => ("password_changed", Some(SecretString::from(password))),
        None if caller.is_some() => ("redeemed", None),
        None => return Err(FieldError::field("new_password", "is required without an API key").into()),
    };
    let claims = redeem::redeem(&edge, holder, password, step_up::Answer::read(&fields)?).await?;
    Ok(Json(json!({"status": status, "user_id": claims.sub})))
}

pub async fn complete_reset(State(edge): State<Arc<Edge>>, key: Key, body: Body) -> Answer {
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
    Ok(Json(json!({"status": "password_changed", "user_id": user_id})))
}

pub async fn report_token(State(edge): State<Arc<Edge>>, peer: Peer, key: Key, body: Body) -> Answer {
    let caller = key.optional(Scope::Redeem)?;
    let fields = read_fields(body, caller.as_deref(), &peer).await?;
    let value = fields
        .text("report", MAX_BODY_BYTES)?
        .or(read_token(&fields)?)
        .ok_or_else(|| FieldError::field("report", "is required"))?;
    let client = read_client(&fields, caller.as_deref())?;
    let claims = report::read(&edge, value, client.ip.unwrap_or(peer.ip))?;
    report::submit(&edge, claims, client).await?;
    Ok(Json(json!({"status": "reported"})))
}

/// Lets an app log its users in against the built-in directory.
pub async fn verify_password(State(edge): State<Arc<Edge>>, key: Key, body: Body) -> Answer {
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
        None => json!({"valid": false}),
        Some(login) => {
            json!({"valid": true, "user_id": login.user_id, "sessions_revoked_at": login.sessions_revoked_at.map(|time| time.to_string())})
        }
    }))
}
