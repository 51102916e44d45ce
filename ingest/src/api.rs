//! The JSON routes under `/v1`.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use resetd_shared::control::{Caller, Scope};
use resetd_shared::fields::{FieldError, Fields, MAX_BODY_BYTES};
use resetd_shared::records::command::Intent;
use resetd_shared::records::event::Client;
use resetd_shared::request::{MAX_DEVICE_BYTES, MAX_USER_ID_BYTES, ResetRequest, Subject, read_user_agent};
use resetd_shared::time::Timestamp;
use secrecy::SecretString;
use serde_json::{Value, json};

use crate::client::{Key, Peer, read_body};
use crate::edge::Edge;
use crate::problem::Problem;
use crate::redeem::{self, Holder, MAX_PASSWORD_BYTES};
use crate::{report, request};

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
    let request = ResetRequest::read(&read_fields(body, caller.as_deref(), &peer).await?)?;
    if caller.is_none() && matches!(request.subject, Subject::UserId(_)) {
        return Err(FieldError::field("user_id", "needs an API key; without one, send `email`").into());
    }
    let correlation_id = request::submit(&edge, request, caller.as_deref()).await?;
    Ok((StatusCode::ACCEPTED, Json(json!({"correlation_id": correlation_id, "message": request::ACCEPTED}))))
}

pub async fn check_token(State(edge): State<Arc<Edge>>, peer: Peer, key: Key, body: Body) -> Answer {
    let caller = key.optional(Scope::Redeem)?;
    let holder = read_holder(&read_fields(body, caller.as_deref(), &peer).await?, caller.as_deref(), &peer)?;
    let checked = redeem::check(&edge, &holder, Intent::Check).await?;
    let expires_at = Timestamp::from_seconds(checked.claims.exp).to_string();
    Ok(Json(json!({"status": checked.validation, "factors": checked.factors, "expires_at": expires_at})))
}

pub async fn redeem_token(State(edge): State<Arc<Edge>>, peer: Peer, key: Key, body: Body) -> Answer {
    let caller = key.optional(Scope::Redeem)?;
    let fields = read_fields(body, caller.as_deref(), &peer).await?;
    let holder = read_holder(&fields, caller.as_deref(), &peer)?;
    let (status, password) = match fields.verbatim("new_password", MAX_PASSWORD_BYTES)? {
        // Never read as "no password", which would spend the token.
        Some("") => return Err(Problem::PasswordRejected("Enter a new password.".into())),
        Some(password) => ("password_changed", Some(SecretString::from(password))),
        None if caller.is_some() => ("redeemed", None),
        None => return Err(FieldError::field("new_password", "is required without an API key").into()),
    };
    let claims = redeem::redeem(&edge, holder, password).await?;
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
