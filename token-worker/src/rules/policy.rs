//! What the rules are told of the settings and of the operator's orders.

use std::collections::HashMap;
use std::time::Duration;

use resetd_base::config::{AccountLimit, Config, Risk, StepUp};
use resetd_model::records::control::Waiver;
use resetd_model::records::incident::Hold;
use resetd_model::time::Timestamp;

use super::state::Token;

#[derive(Clone)]
pub struct Policy {
    pub limit: AccountLimit,
    pub wrong_factors_per_day: u32,
    pub risk: Risk,
    pub step_up: StepUp,
    pub token_ttl: Duration,
    pub claim_ttl: Duration,
    pub clock_skew: Duration,
    pub max_request_age: Duration,
    pub suppress_for: Duration,
    pub retry_for: Duration,
    pub paused: bool,
    /// Each with the time up to which its tokens are dead.
    pub revoked_callers: HashMap<String, Timestamp>,
    pub all_revoked_before: Timestamp,
    /// This and the rest are for the account and command in hand.
    pub revoke_before: Timestamp,
    pub is_suspended: bool,
    pub hold: Option<Hold>,
    /// The request was released from quarantine, or is within a throttle's allowance.
    pub has_passed: bool,
    pub mailer: Mailer,
    /// As the control topic has it.
    pub waiver: Option<Waiver>,
    /// The token whose code the guess in hand has matched.
    pub guessed: Option<String>,
}

/// Whether the mailer can take a request's mail now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mailer {
    HasRoom,
    Busy,
    /// Nor is there room for it to wait.
    Overrun,
}

impl Policy {
    /// The settings alone: nothing is paused, revoked, suspended or held.
    pub fn new(config: &Config) -> Self {
        Self {
            limit: config.limits.account.clone(),
            wrong_factors_per_day: config.limits.factors.wrong_per_day.get(),
            risk: config.risk.clone(),
            step_up: config.step_up.clone(),
            token_ttl: config.token.ttl,
            claim_ttl: config.token.claim_ttl,
            clock_skew: config.token.clock_skew,
            max_request_age: config.requests.max_age,
            suppress_for: config.mail.suppress_for,
            retry_for: config.directory.retry_for,
            paused: false,
            revoked_callers: HashMap::new(),
            revoke_before: Timestamp::default(),
            is_suspended: false,
            hold: None,
            has_passed: false,
            mailer: Mailer::HasRoom,
            all_revoked_before: Timestamp::default(),
            waiver: None,
            guessed: None,
        }
    }

    pub(super) fn revokes(&self, token: &Token) -> bool {
        self.is_suspended || self.revokes_request(token.caller.as_deref(), token.issued_at)
    }

    /// Whether an operator has revoked what this caller was granted at that time.
    pub(super) fn revokes_request(&self, caller: Option<&str>, at: Timestamp) -> bool {
        at <= self.revoke_before || caller.and_then(|caller| self.revoked_callers.get(caller)) >= Some(&at)
    }
}
