//! One account's reset state and its rules. Nothing here reads a clock, draws a random number or
//! does I/O: [`decide`] turns an input into facts, and [`Account::apply`] folds facts into state.

mod apply;
mod code;
mod context;
mod feedback;
mod incident;
mod inquiry;
mod issue;
mod limits;
mod mailbox;
mod policy;
mod present;
mod receipt;
mod retries;
mod settle;
mod state;
mod step_up;
#[cfg(test)]
mod tests;
mod trace;
mod waiting;
mod waiver;

use resetd_model::address::Address;
use resetd_model::records::command::{Offer, Order, Verdict};
use resetd_model::records::event::{Fact, Revocation};
use resetd_model::records::pacing::Work;
use resetd_model::time::Timestamp;

pub use self::mailbox::reinstate;
pub use self::policy::{Mailer, Policy};
pub use self::settle::{Chore, Report};
pub use self::state::{Account, Status};
pub use self::step_up::needs_support;
pub use self::waiting::{Turn, millis};

#[derive(Clone, Copy)]
pub enum Input<'a> {
    Command {
        id: &'a str,
        correlation_id: &'a str,
        order: &'a Order,
    },
    /// What came of one of the account's [`Chore`]s.
    Report(&'a Report),
    Turn {
        correlation_id: &'a str,
        turn: &'a Turn<'a>,
    },
}

impl<'a> Input<'a> {
    /// The account's address, for each input on which a suspension or a revocation bears.
    pub fn address(self, account: &'a Account) -> Option<&'a Address> {
        Some(match self {
            Self::Command { order: Order::Issue(request), .. } => &request.account.email,
            Self::Command { order: Order::Present(presented), .. } => &presented.account.as_ref()?.email,
            Self::Command { order: Order::UseReceipt { jti, .. } | Order::Inquire { jti, .. }, .. } => {
                &account.claim(jti)?.email
            }
            Self::Command { order: Order::Postpone { work: Work::Link(link), .. }, .. } => {
                &link.request.account.email
            }
            Self::Turn { turn, .. } => &turn.found.ok()?.email,
            _ => return None,
        })
    }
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
        account.tokens.iter().filter(|token| token.is_live(now) && is_meant(token)).fold(
            self,
            |decision, token| {
                decision.with(&token.correlation_id, Fact::TokenRevoked { jti: token.jti.clone(), reason })
            },
        )
    }
}

pub fn decide(account: &Account, input: Input<'_>, now: Timestamp, policy: &Policy) -> Decision {
    waiver::conclude(respond(account, input, now, policy), account, now, policy)
}

fn respond(account: &Account, input: Input<'_>, now: Timestamp, policy: &Policy) -> Decision {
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
            Order::EndSessions {} => Decision::default()
                .with(correlation_id, Fact::SessionRevocationRequested { jti: id.to_owned() }),
            Order::UseReceipt { jti, factor: None, .. } => receipt::on_use(account, jti, now, policy),
            Order::UseReceipt { jti, factor: Some(factor), client } => {
                let enrolment = receipt::Enrolment { id, jti, factor: *factor, client };
                receipt::on_enrol(account, correlation_id, enrolment, now, policy)
            }
            Order::ClearFactors { owner } => {
                receipt::on_factors_cleared(account, id, correlation_id, owner.is_some(), now)
            }
            Order::Guess(guess) => code::on_guess(account, guess, now, policy),
            Order::Inquire { jti, mark } => {
                Decision::answer(inquiry::verdict(account, jti, mark.as_deref(), now, policy))
            }
            Order::GrantWaiver { owner, operator, reason } => Decision::default()
                .with(correlation_id, waiver::on_grant(id, owner, operator, reason, now, policy))
                .with(correlation_id, Fact::NoticeQueued { jti: id.to_owned() }),
            Order::CancelWaiver { operator } => {
                waiver::on_cancel(account, correlation_id, operator, now, policy)
            }
            Order::Undelivered { jti } => feedback::on_undelivered(account, correlation_id, jti, now),
            Order::Returned { address, report } => {
                feedback::on_returned(account, correlation_id, address, report, now, policy)
            }
            Order::Reached { jti, mail, ordered_at, caller, .. } => {
                feedback::on_reached(correlation_id, jti, *mail, *ordered_at, caller.as_deref())
            }
            Order::Recall(recall) => incident::on_recall(account, id, correlation_id, recall, now),
            Order::Notify(notice) => incident::on_notify(account, correlation_id, notice, now),
            Order::Postpone { reason, work } => {
                waiting::on_postponed(account, id, correlation_id, *reason, work, now, policy)
            }
            Order::LookUp { .. } | Order::QueueReport(_) | Order::CampaignBatch { .. } => Decision::default(),
        },
        Input::Turn { correlation_id, turn } => waiting::on_turn(account, correlation_id, turn, now, policy),
        Input::Report(report) => settle::on_report(account, report, now, policy),
    }
}
