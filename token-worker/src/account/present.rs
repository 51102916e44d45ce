//! What the holder of a well-signed token may do with it. This is where single use is decided.

use resetd_shared::records::command::{Intent, Presentation, Verdict};
use resetd_shared::records::event::{Claim, Fact, Failure, Revocation, Validation};
use resetd_shared::time::Timestamp;

use super::{Account, Decision, Policy, Status, context};

pub fn decide(
    account: &Account,
    id: &str,
    correlation_id: &str,
    presented: &Presentation,
    now: Timestamp,
    policy: &Policy,
) -> Decision {
    if now > presented.deadline + policy.clock_skew {
        return Decision::answer(Verdict::TooLate);
    }
    let mut decision = judge(account, id, correlation_id, presented, now, policy);
    if presented.intent == Intent::Peek {
        decision.facts.clear();
    }
    decision
}

fn judge(
    account: &Account,
    id: &str,
    correlation_id: &str,
    presented: &Presentation,
    now: Timestamp,
    policy: &Policy,
) -> Decision {
    let Presentation { jti, client, .. } = presented;
    // A refusal has the attempt's own correlation id: the request's story already has its outcome.
    let invalid = |detail: &str| {
        Decision::answer(Verdict::InvalidToken)
            .with(correlation_id, Fact::ResetFailed(Failure::invalid_token(detail, Some(jti), client)))
    };
    let token = match account.token(jti).filter(|token| now < token.expires_at) {
        None => return invalid("expired_or_unknown"),
        Some(token) if token.status == Status::Used => return invalid("used"),
        Some(token) if token.status == Status::Revoked => return invalid("revoked"),
        Some(token) => token,
    };
    let revoke = |reason: Revocation| {
        invalid("revoked").with(&token.correlation_id, Fact::TokenRevoked { jti: jti.clone(), reason })
    };
    let difference = context::compare(&presented.bound, &presented.presented);
    let validated = |result: Validation, claim: Option<Claim>| {
        let fact = Fact::TokenValidated {
            jti: jti.clone(),
            result,
            used: claim.is_some(),
            context: difference,
            claim,
            client: client.clone(),
        };
        Decision::answer(Verdict::Live(result)).with(&token.correlation_id, fact)
    };

    // Comes first: while a claim is open, a changed password may be that claim's own doing.
    if account.open_redemption().is_some() {
        return validated(Validation::InProgress, None);
    }
    if token.issued_at <= policy.revoke_before {
        return revoke(Revocation::Incident);
    }
    let Some(current) = presented.account.as_ref().filter(|current| current.credential == token.credential)
    else {
        return revoke(Revocation::AccountChanged);
    };
    // No second factor can be verified here, and mail alone must not get past one.
    if !current.factors.is_empty() {
        return validated(Validation::StepUpRequired, None);
    }
    if !context::is_match(difference) {
        return validated(Validation::ContextMismatch, None);
    }
    let delegate = match presented.intent {
        Intent::Peek | Intent::Check => return validated(Validation::Valid, None),
        Intent::Redeem => None,
        Intent::Delegate => Some(client.caller.clone().unwrap_or_default()),
    };
    let claim = Claim {
        id: id.to_owned(),
        lapses_at: now + policy.claim_ttl,
        credential: current.credential.clone(),
        email: current.email.clone(),
        locale: super::languages(current.locale.as_deref(), token.locale.as_deref()),
        delegate,
        attempts: 0,
    };
    validated(Validation::Valid, Some(claim))
}
