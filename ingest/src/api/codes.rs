//! `POST /v1/codes/verify`.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use resetd_model::caller::Scope;
use resetd_model::code;
use resetd_model::fields::FieldError;
use resetd_model::request::{MAX_DEVICE_BYTES, Subject, read_correlation_id};
use secrecy::ExposeSecret;

use super::answers::{Exchanged, JsonResult};
use super::fields::{read_client, read_fields, require_key_for};
use super::key::ApiKey;
use super::openapi::problems;
use super::state::ApiState;
use crate::flows::code::Typed;
use crate::http::peer::Peer;
use crate::problem::Problem;

/// Exchange a typed code for its token
///
/// Name the account as the request did. Five wrong guesses kill a code. Unless an app has `method = "code"`,
/// this route is absent.
#[utoipa::path(
    post,
    path = "/v1/codes/verify",
    tag = "codes",
    request_body(content = ref("#/components/schemas/CodeRequest"), content_type = "application/json"),
    responses((status = 200, description = "The code is right.", body = Exchanged), problems::Guessing),
    security((), ("key" = ["redeem"])),
)]
pub async fn verify_code(
    State(api): State<Arc<ApiState>>,
    peer: Peer,
    key: ApiKey,
    body: Body,
) -> JsonResult<Exchanged> {
    let caller = key.optional(Scope::Redeem)?;
    if !api.config.apps.keys().any(|name| api.config.sends_codes(Some(name))) {
        return Err(Problem::NotFound);
    }
    let fields = read_fields(body, caller.as_deref(), &peer).await?;
    let subject = Subject::read(&fields)?;
    require_key_for(&subject, caller.as_deref(), &api.config)?;
    // A correlation id is in the mail and the audit trail, so only a caller is believed to have asked under it.
    let challenge = match (code::read_verifier(&fields)?, read_correlation_id(&fields)?) {
        (Some(verifier), _) => code::challenge_of(verifier),
        (None, Some(id)) if caller.is_some() => code::challenge_of_story(&id),
        _ => return Err(FieldError::field("code_verifier", "is required").into()),
    };
    let typed = Typed {
        subject,
        challenge,
        code: code::read(&fields)?,
        device: fields.text("device", MAX_DEVICE_BYTES)?.map(str::to_owned),
        client: read_client(&fields, caller.as_deref())?,
    };
    Ok(Json(Exchanged { token: api.code.exchange(typed).await?.expose_secret().to_owned() }))
}
