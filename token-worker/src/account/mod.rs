//! One account's reset state and its rules. Nothing here reads a clock, draws a random number or
//! does I/O: [`decide`] turns an input into facts, and [`Account::apply`] folds facts into state.

mod apply;
mod context;
mod feedback;
mod incident;
mod issue;
mod limits;
mod present;
mod settle;
mod state;
mod step_up;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::time::Duration;

use resetd_shared::config::{AccountLimit, Config, Risk, StepUp};
use resetd_shared::control::{ControlState, RuleKind};
use resetd_shared::records::command::{Offer, Order, Verdict};
use resetd_shared::records::event::{Fact, Revocation};
use resetd_shared::records::incident::Hold;
use resetd_shared::time::Timestamp;

pub use self::settle::{Chore, Report};
pub use self::state::{Account, Status};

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
    pub paused: bool,
    /// Each with the time up to which its tokens are dead.
    pub revoked_callers: HashMap<String, Timestamp>,
    /// This and the rest are for the account and command in hand; see [`Policy::turn_to`].
    pub revoke_before: Timestamp,
    pub is_suspended: bool,
    pub hold: Option<Hold>,
}

impl Policy {
    pub fn new(config: &Config, control: &ControlState, now: Timestamp) -> Self {
        let revoked = control.rules.of_kind(RuleKind::RevokeCaller, now);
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
            paused: control.paused,
            revoked_callers: revoked.map(|rule| (rule.subject.clone(), rule.since)).collect(),
            revoke_before: control.revoke_before,
            is_suspended: false,
            hold: None,
        }
    }

    pub fn turn_to(&mut self, user_id: &str, control: &ControlState, now: Timestamp) {
        let own = control.rules.revoked_before(RuleKind::RevokeAccount, Some(user_id), now);
        self.revoke_before = control.revoke_before.max(own);
        self.is_suspended = control.rules.find(RuleKind::Suspend, user_id, now).is_some();
    }

    fn revokes(&self, token: &state::Token) -> bool {
        let with_caller = token.caller.as_ref().and_then(|caller| self.revoked_callers.get(caller));
        self.is_suspended || token.issued_at <= self.revoke_before || with_caller >= Some(&token.issued_at)
    }
}

#[derive(Clone, Copy)]
pub enum Input<'a> {
    Command {
        id: &'a str,
        correlation_id: &'a str,
        order: &'a Order,
    },
    /// What came of one of the account's [`Chore`]s.
    Report(&'a Report),
}

#[derive(Debug, Default, PartialEq)]
pub struct Decision {
    /// Each with the correlation id of the story that it belongs to.
    pub facts: Vec<(String, Fact)>,
    /// For whoever sent the command, if they wait for an answer.
    pub verdict: Option<Verdict>,
    pub offer: Offer,
}

impl Decision {
    fn answer(verdict: Verdict) -> Self {
        Self { verdict: Some(verdict), ..Self::default() }
    }

    fn with(mut self, correlation_id: &str, fact: Fact) -> Self {
        self.facts.push((correlation_id.to_owned(), fact));
        self
    }

    /// Adds a revocation for each live token that `is_meant`.
    fn revoking(
        self,
        account: &Account,
        is_meant: impl Fn(&state::Token) -> bool,
        reason: Revocation,
        now: Timestamp,
    ) -> Self {
        let is_live = |token: &&state::Token| {
            matches!(token.status, Status::Issued | Status::Claimed) && now < token.expires_at
        };
        account.tokens.iter().filter(is_live).filter(|token| is_meant(token)).fold(self, |decision, token| {
            decision.with(&token.correlation_id, Fact::TokenRevoked { jti: token.jti.clone(), reason })
        })
    }
}

pub fn decide(account: &Account, input: Input<'_>, now: Timestamp, policy: &Policy) -> Decision {
    match input {
        Input::Command { id, correlation_id, order } => match order {
            Order::Issue(request) => {
                Decision::default().with(correlation_id, issue::decide(account, request, now, policy))
            }
            Order::Present(presentation) => {
                present::decide(account, id, correlation_id, presentation, now, policy)
            }
            Order::Complete { claim_id } => {
                settle::complete(account, |redemption| redemption.claim.id == *claim_id, now)
            }
            Order::CompleteDelegated { caller, jti } => settle::complete(
                account,
                |redemption| {
                    redemption.claim.delegate.as_ref() == Some(caller)
                        && jti.as_ref().is_none_or(|jti| *jti == redemption.jti)
                },
                now,
            ),
            Order::Release { claim_id, reason } => settle::release(account, claim_id, *reason),
            Order::Report { jti, mail, client } => {
                feedback::on_report(account, correlation_id, jti, *mail, client, now)
            }
            Order::RevokeSessions { jti } => settle::revoke_sessions_again(account, jti, now),
            Order::Undelivered { jti } => feedback::on_undelivered(account, correlation_id, jti, now),
            Order::Returned { address, report } => {
                feedback::on_returned(correlation_id, address, report, now, policy)
            }
            Order::Recall(recall) => incident::on_recall(account, id, correlation_id, recall, now),
            Order::Notify(notice) => incident::on_notify(account, correlation_id, notice, now),
        },
        Input::Report(report) => settle::on_report(account, report, now),
    }
}

/// The languages for a mail: the account's, then the request's.
pub fn languages(account: Option<&str>, request: Option<&str>) -> Option<String> {
    Some(account.into_iter().chain(request).collect::<Vec<_>>().join(",")).filter(|list| !list.is_empty())
}
