//! What the pages' handlers can call.

use std::collections::BTreeMap;
use std::sync::Arc;

use resetd_base::config::Config;
use resetd_runtime::control::Control;

use super::theme::Theme;
use crate::flows::challenge::ChallengeFlow;
use crate::flows::code::CodeFlow;
use crate::flows::enrol::EnrolFlow;
use crate::flows::present::PresentFlow;
use crate::flows::receipt::ReceiptFlow;
use crate::flows::redeem::RedeemFlow;
use crate::flows::report::ReportFlow;
use crate::flows::request::RequestFlow;
use crate::flows::sign_out::SignOutFlow;
use crate::guards::captcha::Captcha;
use crate::guards::tally::Tally;
use crate::guards::tickets::Tickets;
use crate::http::client::ClientAddresses;

/// axum clones a router's state for every request, so this goes behind one `Arc`.
pub struct PagesState {
    pub config: Arc<Config>,
    pub is_https: bool,
    /// By app. That of visits which name none has the empty name.
    pub themes: BTreeMap<String, Theme>,
    pub tickets: Arc<Tickets>,
    pub control: Control,
    /// The submissions of `/forgot` that the log has taken.
    pub taken_forms: Tally,
    pub code: Arc<CodeFlow>,
    pub clients: Arc<ClientAddresses>,
    pub captcha: Arc<Captcha>,
    pub request: Arc<RequestFlow>,
    pub present: Arc<PresentFlow>,
    pub challenge: Arc<ChallengeFlow>,
    pub redeem: Arc<RedeemFlow>,
    pub report: Arc<ReportFlow>,
    pub receipt: ReceiptFlow,
    pub enrol: EnrolFlow,
    pub sign_out: SignOutFlow,
}

impl PagesState {
    /// An app that has left the configuration has the common one.
    pub fn theme(&self, app: Option<&str>) -> &Theme {
        app.and_then(|name| self.themes.get(name)).unwrap_or(&self.themes[""])
    }
}
