//! Reading the fields that several routes share.

use axum::body::Body;
use resetd_base::config::{Config, DirectoryKind};
use resetd_model::caller::Caller;
use resetd_model::fields::{FieldError, Fields, MAX_BODY_BYTES};
use resetd_model::records::event::Client;
use resetd_model::request::{MAX_DEVICE_BYTES, Subject, read_user_agent};
use resetd_model::typed;

use crate::flows::present::Holder;
use crate::http::body::read_body;
use crate::http::peer::Peer;
use crate::problem::Problem;

/// Only a caller may say where its user is; for anyone else the connection does.
pub async fn read_fields(body: Body, caller: Option<&Caller>, peer: &Peer) -> Result<Fields, Problem> {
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

pub fn read_token(fields: &Fields) -> Result<Option<String>, FieldError> {
    Ok(fields.verbatim("token", MAX_BODY_BYTES)?.map(|text| typed::signed_value(text, "v1")))
}

/// An id is for callers. An HTTP directory may never have been asked for a name, and a stranger must not be
/// the first to try.
pub fn require_key_for(
    subject: &Subject,
    caller: Option<&Caller>,
    config: &Config,
) -> Result<(), FieldError> {
    let takes_any_name = config.requests.usernames_on_form || config.directory.kind() != DirectoryKind::Http;
    let field = match subject {
        Subject::UserId(_) if caller.is_none() => "user_id",
        Subject::Username(_) if caller.is_none() && !takes_any_name => "username",
        _ => return Ok(()),
    };
    Err(FieldError::field(field, "needs an API key; without one, send `email`"))
}

pub fn read_client(fields: &Fields, caller: Option<&Caller>) -> Result<Client, FieldError> {
    Ok(Client {
        ip: fields.ip("ip")?,
        ua: read_user_agent(fields)?,
        caller: caller.map(|caller| caller.name.clone()),
    })
}

pub fn read_holder(fields: &Fields, caller: Option<&Caller>, peer: &Peer) -> Result<Holder, FieldError> {
    Ok(Holder {
        token: read_token(fields)?.ok_or_else(|| FieldError::field("token", "is required"))?.into(),
        device: fields.text("device", MAX_DEVICE_BYTES)?.map(str::to_owned),
        client: read_client(fields, caller)?,
        peer: peer.ip,
        is_deliberate: true,
        mark: None,
    })
}
