//! What the API's handlers can call.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use resetd_base::config::Config;
use resetd_runtime::tokens::Tokens;

use super::openapi::Description;
use crate::flows::bounce::BounceFlow;
use crate::flows::challenge::ChallengeFlow;
use crate::flows::code::CodeFlow;
use crate::flows::complete::CompleteFlow;
use crate::flows::login::LoginFlow;
use crate::flows::present::PresentFlow;
use crate::flows::redeem::RedeemFlow;
use crate::flows::report::ReportFlow;
use crate::flows::request::RequestFlow;
use crate::guards::api_keys::ApiKeys;
use crate::guards::tickets::Tickets;
use crate::http::client::ClientAddresses;
use crate::http::peer::Peer;
use crate::problem::Problem;

/// axum clones a router's state for every request, so this goes behind one `Arc`.
pub struct ApiState {
    pub config: Arc<Config>,
    pub keys: ApiKeys,
    pub clients: Arc<ClientAddresses>,
    pub tokens: Arc<Tokens>,
    pub description: Description,
    pub request: Arc<RequestFlow>,
    pub present: Arc<PresentFlow>,
    pub challenge: Arc<ChallengeFlow>,
    pub redeem: Arc<RedeemFlow>,
    pub report: Arc<ReportFlow>,
    pub code: Arc<CodeFlow>,
    pub tickets: Arc<Tickets>,
    pub complete: CompleteFlow,
    pub bounce: BounceFlow,
    pub login: LoginFlow,
}

impl FromRequestParts<Arc<ApiState>> for Peer {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<ApiState>) -> Result<Self, Problem> {
        Self::read(parts, &api.clients)
    }
}
