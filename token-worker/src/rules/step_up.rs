//! When a second factor is needed, which will do, and how many guesses there are.

use std::time::Duration;

use resetd_base::config::{StepUp, StepUpMode};
use resetd_model::factor::Factor;
use resetd_model::records::event::{Fact, Proof, Revocation};
use resetd_model::time::{DAY, Timestamp};

use super::{Account, Decision, Policy};

const WRONG_FACTORS_PER_TOKEN: u8 = 5;
/// More would let a thief wear the owner down.
pub const PUSHES_PER_TOKEN: u8 = 5;
/// Longer than any code or challenge is good for.
pub const PROOFS_REMEMBERED: Duration = Duration::from_mins(20);

fn is_always_needed(enrolled: &[Factor], mode: StepUpMode) -> bool {
    match mode {
        StepUpMode::Required => true,
        StepUpMode::Always => !enrolled.is_empty(),
        // Whatever the score, mail alone never stands in for a factor that cannot be checked.
        StepUpMode::Risk => enrolled.contains(&Factor::Unsupported),
    }
}

pub fn is_needed(enrolled: &[Factor], risk: u8, is_context_match: bool, policy: &Policy) -> bool {
    is_always_needed(enrolled, policy.step_up.mode)
        || (!enrolled.is_empty() && (risk >= policy.risk.step_up_at || !is_context_match))
}

/// Strongest first. From `step_up.fallback_below` up, only the strongest will do.
pub fn allowed(enrolled: &[Factor], risk: u8, policy: &Policy) -> Vec<Factor> {
    usable(enrolled, &policy.step_up)
        .take(if risk < policy.step_up.fallback_below { usize::MAX } else { 1 })
        .collect()
}

/// Whether no link could work for the account, whatever its risk.
pub fn needs_support(enrolled: &[Factor], settings: &StepUp) -> bool {
    is_always_needed(enrolled, settings.mode) && usable(enrolled, settings).next().is_none()
}

fn usable(enrolled: &[Factor], settings: &StepUp) -> impl Iterator<Item = Factor> {
    settings.order.iter().copied().chain([Factor::RecoveryCode]).filter(|factor| enrolled.contains(factor))
}

pub fn is_locked(account: &Account, now: Timestamp, policy: &Policy) -> bool {
    account.wrong_factors.iter().filter(|wrong| now < wrong.at + DAY).count()
        >= policy.wrong_factors_per_day as usize
}

pub fn is_spent(account: &Account, proof: &Proof, now: Timestamp) -> bool {
    let recent = account.proofs.iter().filter(|used| now < used.at + PROOFS_REMEMBERED);
    recent
        .filter_map(|used| used.key.as_ref())
        .any(|used| *used == proof.digest || proof.aliases.contains(used))
}

/// Counts a wrong answer, and kills the token at the fifth.
pub fn wrong(
    decision: Decision,
    account: &Account,
    correlation_id: &str,
    jti: &str,
    factor: Factor,
) -> Decision {
    let decision = decision.with(correlation_id, Fact::StepUpFailed { jti: jti.to_owned(), factor });
    match account.token(jti) {
        Some(token) if token.wrong_factors + 1 >= WRONG_FACTORS_PER_TOKEN => decision.with(
            correlation_id,
            Fact::TokenRevoked { jti: jti.to_owned(), reason: Revocation::TooManyAttempts },
        ),
        _ => decision,
    }
}
