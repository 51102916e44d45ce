//! `POST /v1/actions`.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::{Extension, Json};
use resetd_model::fields::MAX_BODY_BYTES;
use resetd_model::records::look_up::Sought;
use resetd_runtime::app::App;
use serde::Deserialize;

use super::Admin;
use super::auth::{Operator, Role};
use super::problem::{Problem, invalid};
use crate::incident::{Action, Match, OperatorSession, Outcome};

const BODY_DEADLINE: Duration = Duration::from_secs(10);

/// Each action's name, least role and fields. A field that ends in `?` is optional.
pub const ACTIONS: [(&str, Role, &[&str]); 29] = [
    ("revoke-account", Role::App, &["user_id"]),
    ("send-link", Role::Support, &["user_id"]),
    ("unsuppress", Role::Support, &["account"]),
    ("waive", Role::Support, &["user_id", "reason"]),
    ("unwaive", Role::Support, &["user_id"]),
    ("suspend", Role::Support, &["user_id"]),
    ("end-sessions", Role::Support, &["user_id"]),
    ("restore", Role::Admin, &["user_id"]),
    ("pause", Role::Admin, &[]),
    ("resume", Role::Admin, &[]),
    ("revoke-all", Role::Admin, &[]),
    ("attack", Role::Admin, &["duration"]),
    ("revoke-caller", Role::Admin, &["caller"]),
    ("block", Role::Admin, &["network", "duration"]),
    ("pause-caller", Role::Admin, &["caller", "duration"]),
    ("throttle", Role::Admin, &["caller", "per_minute", "duration"]),
    ("lift", Role::Admin, &["subject", "spare_for?"]),
    ("baseline", Role::Admin, &["per_minute"]),
    ("retry-sessions", Role::Admin, &[]),
    ("add-honey", Role::Admin, &["account"]),
    ("remove-honey", Role::Admin, &["account"]),
    ("release", Role::Admin, &["subject"]),
    ("discard", Role::Admin, &["subject"]),
    ("rotate-key", Role::Admin, &["caller"]),
    ("revoke-key", Role::Admin, &["caller"]),
    ("notify", Role::Admin, &["from", "to", "caller?", "send?"]),
    ("pause-campaign", Role::Admin, &[]),
    ("resume-campaign", Role::Admin, &[]),
    ("cancel-campaign", Role::Admin, &[]),
];

pub(super) async fn read_body(body: Body) -> Result<Bytes, Problem> {
    let body = tokio::time::timeout(BODY_DEADLINE, axum::body::to_bytes(body, MAX_BODY_BYTES)).await;
    body.ok()
        .and_then(Result::ok)
        .ok_or_else(|| invalid("The body must be at most 16384 bytes, and come within 10 seconds."))
}

pub(super) async fn act(
    State(admin): State<Arc<Admin>>,
    Extension(operator): Extension<Operator>,
    body: Body,
) -> Result<Json<Outcome>, Problem> {
    #[derive(Deserialize)]
    struct Named {
        action: String,
    }
    let body = read_body(body).await?;
    let action: Action = serde_json::from_slice(&body).map_err(invalid)?;
    let name = serde_json::from_slice::<Named>(&body).map(|named| named.action).unwrap_or_default();
    operator.require(
        ACTIONS.iter().find(|(known, ..)| *known == name).map_or(Role::Admin, |(_, least, _)| *least),
    )?;
    let is_admin = operator.may(Role::Admin);
    if !is_admin {
        admin.admit(&operator)?;
    }
    // An app learns nothing of the directory here, and may revoke the links of an account that it has just deleted.
    let found = match action.account().filter(|_| operator.may(Role::Support)) {
        Some(name) => Some(
            Match::of(name, admin.look_up(Sought::Account(name.as_str().into())).await).map_err(invalid)?,
        ),
        None => None,
    };
    let found =
        found.filter(|found| !matches!((found, &action), (Match::Nobody, Action::RevokeAccount { .. })));
    let runtime = tokio::runtime::Handle::current();
    let work = move |app: &App| {
        let session = OperatorSession { log: &*app.log, config: &app.config, operator: operator.name };
        match found {
            Some(found) => runtime.block_on(session.perform_on(action, &found)),
            None => runtime.block_on(session.perform(action)),
        }
    };
    Ok(Json(admin.run(if is_admin { &admin.actions } else { &admin.app_actions }, work).await?))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_table_has_every_action() {
        let error = serde_json::from_str::<Action>(r#"{"action": ""}"#).unwrap_err().to_string();
        let known: BTreeSet<&str> = error.split('`').skip(3).step_by(2).collect();
        assert_eq!(known, ACTIONS.iter().map(|(name, ..)| *name).collect());
    }
}
