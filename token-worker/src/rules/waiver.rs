//! A waiver: support's leave for one reset without a second factor, after the owner has had time to object.
//!
//! It outlasts the horizon, so the control topic keeps it. For a day after each change the account knows better.

use resetd_model::records::command::Snapshot;
use resetd_model::records::control::Waiver;
use resetd_model::records::event::{Cancellation, Claim, Credential, Fact};
use resetd_model::time::{DAY, Timestamp};

use super::{Account, Decision, Policy};

impl Account {
    fn standing_waiver<'a>(&'a self, now: Timestamp, policy: &'a Policy) -> Option<&'a Waiver> {
        let latest = match &self.waiver {
            Some((at, latest)) if now < *at + DAY => latest,
            _ => &policy.waiver,
        };
        latest.as_ref().filter(|waiver| waiver.stands(policy.all_revoked_before, now))
    }

    pub fn is_waived(&self, credential: &Credential, now: Timestamp, policy: &Policy) -> bool {
        self.standing_waiver(now, policy)
            .is_some_and(|waiver| waiver.starts_at <= now && waiver.credential == *credential)
    }
}

/// It replaces any earlier one, and the wait starts again.
pub fn on_grant(
    id: &str,
    owner: &Snapshot,
    operator: &str,
    reason: &str,
    now: Timestamp,
    policy: &Policy,
) -> Fact {
    let starts_at = now + policy.step_up.waiver_wait;
    let waiver = Waiver {
        jti: id.to_owned(),
        granted_at: now,
        starts_at,
        expires_at: starts_at + policy.step_up.waiver_lasts,
        credential: owner.credential.clone(),
    };
    Fact::WaiverGranted { operator: operator.to_owned(), detail: reason.to_owned(), waiver }
}

pub fn on_cancel(
    account: &Account,
    correlation_id: &str,
    operator: &str,
    now: Timestamp,
    policy: &Policy,
) -> Decision {
    account.standing_waiver(now, policy).map_or_else(Decision::default, |waiver| {
        let (jti, operator) = (waiver.jti.clone(), Some(operator.to_owned()));
        Decision::default()
            .with(correlation_id, Fact::WaiverCancelled { jti, reason: Cancellation::Operator, operator })
    })
}

/// Adds the waiver's end to a decision that is a report or a reset.
pub fn conclude(decision: Decision, account: &Account, now: Timestamp, policy: &Policy) -> Decision {
    let Some(waiver) = account.standing_waiver(now, policy) else { return decision };
    let cancelled =
        |reason: Cancellation| Fact::WaiverCancelled { jti: waiver.jti.clone(), reason, operator: None };
    let after_reset = |claim: Option<&Claim>| match claim {
        Some(Claim { proof: None, .. }) if waiver.starts_at <= now => {
            Fact::WaiverUsed { jti: waiver.jti.clone() }
        }
        _ => cancelled(Cancellation::NotNeeded),
    };
    let ending = decision.facts.iter().find_map(|(story, fact)| {
        let ending = match fact {
            Fact::TokenReported { .. } => cancelled(Cancellation::Reported),
            Fact::PasswordChanged { jti, .. } => after_reset(account.claim(jti)),
            // A caller that sets the password itself may never say so. One with a proof has yet to pass it.
            Fact::TokenValidated { claim: Some(claim), .. }
                if claim.delegate.is_some() && claim.proof.is_none() =>
            {
                after_reset(Some(claim))
            }
            _ => return None,
        };
        Some((story.clone(), ending))
    });
    ending.into_iter().fold(decision, |decision, (story, fact)| decision.with(&story, fact))
}
