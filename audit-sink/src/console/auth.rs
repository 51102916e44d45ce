//! Who makes a request, and what they may do.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::HeaderMap;
use axum::middleware::Next;
use axum::response::Response;
use axum::{Extension, Json};
use resetd_base::http::authorization::Authorization;
use resetd_model::caller::Scope;
use resetd_model::id::sha256_hex;
use resetd_model::rule::RuleKind;
use resetd_model::time::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Admin;
use super::actions::ACTIONS;
use super::problem::{Problem, busy, forbidden, unauthorized, unavailable};

/// Every process keeps each for an hour.
const MAX_APP_REVOCATIONS: usize = 100_000;

/// Each may do all that those before it may, but that a viewer changes nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Viewer,
    Support,
    Admin,
    /// As a least role: support, or an app's key with `redeem`. An app that says a password has changed should not
    /// need a key that can pause the service.
    App,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Viewer => "viewer",
            Self::Support | Self::App => "support",
            Self::Admin => "admin",
        }
    }
}

#[derive(Clone)]
pub struct Operator {
    /// As the audit trail has it: `key:NAME` or `oidc:NAME`.
    pub name: String,
    pub role: Option<Role>,
    may_redeem: bool,
}

impl Operator {
    pub fn may(&self, least: Role) -> bool {
        match least {
            Role::App => self.may_redeem || self.may(Role::Support),
            _ => self.role >= Some(least),
        }
    }

    pub fn require(&self, least: Role) -> Result<(), Problem> {
        self.may(least).then_some(()).ok_or_else(|| forbidden(least.name()))
    }
}

impl Admin {
    async fn operator(&self, headers: &HeaderMap) -> Result<Operator, Problem> {
        // A browser would send a Basic login by itself, at another site's bidding too.
        let Authorization::Bearer(key) = Authorization::read(headers) else {
            let session = self
                .sign_in
                .as_ref()
                .and_then(|sign_in| sign_in.session(headers))
                .ok_or_else(unauthorized)?;
            return Ok(Operator { name: session.name, role: Some(session.role), may_redeem: false });
        };
        let hash = sha256_hex(key);
        let caller = self.app.control.find(|state| state.caller_with_key_hash(&hash)).await;
        let caller = caller.map_err(unavailable)?.ok_or_else(unauthorized)?;
        let roles =
            [(Scope::Admin, Role::Admin), (Scope::Support, Role::Support), (Scope::Viewer, Role::Viewer)];
        let role = roles.into_iter().find(|(scope, _)| caller.may(*scope)).map(|(_, role)| role);
        Ok(Operator { name: format!("key:{}", caller.name), role, may_redeem: caller.may(Scope::Redeem) })
    }

    /// A key that is not an admin's may have leaked, so it is held to its pause and to limits.
    pub(super) fn admit(&self, operator: &Operator) -> Result<(), Problem> {
        let (rules, caller) = (&self.app.control.state().rules, operator.name.strip_prefix("key:"));
        if caller.is_some_and(|caller| rules.find(RuleKind::Pause, caller, Timestamp::now()).is_some()) {
            return Err(unavailable("This caller is paused."));
        }
        (rules.count(RuleKind::RevokeAccount) < MAX_APP_REVOCATIONS && self.app_pace.check().is_ok())
            .then_some(())
            .ok_or_else(busy)
    }
}

pub(super) async fn guard(
    State((admin, least)): State<(Arc<Admin>, Role)>,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let operator = admin.operator(request.headers()).await?;
    operator.require(least)?;
    request.extensions_mut().insert(operator);
    Ok(next.run(request).await)
}

pub(super) async fn show_session(Extension(operator): Extension<Operator>) -> Json<Value> {
    let allowed = ACTIONS.iter().filter(|(_, least, _)| operator.may(*least)).map(|(name, ..)| *name);
    Json(json!({"operator": operator.name, "role": operator.role, "actions": Vec::from_iter(allowed)}))
}
