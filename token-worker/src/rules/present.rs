//! What the holder of a well-signed token may do with it. This is where single use is decided.

use resetd_model::factor::Factor;
use resetd_model::languages;
use resetd_model::reason::Reason;
use resetd_model::records::command::{Intent, Offer, Presentation, Snapshot, Verdict};
use resetd_model::records::event::{
    Claim, ContextDifference, Exception, Fact, Failure, Issued, Proof, Revocation, Validation,
};
use resetd_model::risk::{self, Signal, Signals};
use resetd_model::sender::Source;
use resetd_model::time::Timestamp;

use super::context::Demand;
use super::state::Token;
use super::{Account, Decision, Policy, Status, context, issue, step_up};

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
    let Presentation { jti, client, .. } = presented;
    // A refusal has the attempt's own correlation id: the request's story already has its outcome.
    let invalid = |detail: &str| {
        Decision::answer(Verdict::InvalidToken)
            .with(correlation_id, Fact::ResetFailed(Failure::invalid_token(detail, Some(jti), client)))
    };
    let mut decision = match account.token(jti).filter(|token| now < token.expires_at) {
        None => invalid("expired_or_unknown"),
        Some(token) if token.status == Status::Used => invalid("used"),
        Some(token) if token.status == Status::Revoked => invalid("revoked"),
        Some(token) => {
            let mut signals = token.signals.clone();
            signals.extend(presented.is_listed.then_some(Signal::ListedNetwork));
            let (risk, difference) = (
                risk::score(&signals, &policy.risk.weights),
                context::compare(&presented.bound, &presented.presented),
            );
            let attempt = Attempt {
                account,
                token,
                presented,
                id,
                correlation_id,
                signals,
                risk,
                difference,
                now,
                policy,
            };
            attempt.judge().unwrap_or_else(|reason| {
                invalid("revoked")
                    .with(&token.correlation_id, Fact::TokenRevoked { jti: jti.clone(), reason })
            })
        }
    };
    if presented.intent == Intent::Peek {
        decision.facts.clear();
    }
    decision
}

/// A presentation of a token that is live.
struct Attempt<'a> {
    account: &'a Account,
    token: &'a Token,
    presented: &'a Presentation,
    /// The command's. It names the claim, or the fresh link's token.
    id: &'a str,
    correlation_id: &'a str,
    signals: Signals,
    risk: u8,
    difference: ContextDifference,
    now: Timestamp,
    policy: &'a Policy,
}

impl Attempt<'_> {
    /// An error is why the token must die.
    fn judge(&self) -> Result<Decision, Revocation> {
        // Comes first: while a claim is open, a changed password may be that claim's own doing.
        if self.account.open_redemption().is_some() {
            return Ok(self.validated(Validation::InProgress, None));
        }
        if self.policy.revokes(self.token) {
            return Err(Revocation::Incident);
        }
        let current =
            self.presented.account.as_ref().filter(|current| current.credential == self.token.credential);
        let current = current.ok_or(Revocation::AccountChanged)?;
        // A code has already shown that its holder is the one who asked.
        let demand = match self.risk >= self.policy.risk.high_at && self.token.challenge().is_none() {
            false => Demand::Either,
            true if self.account.is_fresh_link(&self.token.jti) => Demand::AllThatIsBound,
            true => Demand::Both,
        };
        let is_match = context::is_match(self.difference, demand);
        let is_waived = self.account.is_waived(&current.credential, self.now, self.policy);
        Ok(if !is_waived && step_up::is_needed(&current.factors, self.risk, is_match, self.policy) {
            let factors = step_up::allowed(&current.factors, self.risk, self.policy);
            let decision = self.step_up(current, &factors);
            Decision { offer: Offer { factors, can_refresh: false }, ..decision }
        } else if is_match {
            self.accept(current, None)
        } else {
            self.mismatch()
        })
    }

    fn validated(&self, result: Validation, claim: Option<Claim>) -> Decision {
        let fact = Fact::TokenValidated {
            jti: self.token.jti.clone(),
            result,
            used: claim.is_some(),
            context: self.difference,
            risk_score: self.risk,
            signals: self.signals.clone(),
            claim: claim.map(Box::new),
            client: self.presented.client.clone(),
        };
        Decision::answer(Verdict::Live(result)).with(&self.token.correlation_id, fact)
    }

    /// A factor is checked under the claim, so guesses come one at a time and each is counted.
    fn step_up(&self, current: &Snapshot, factors: &[Factor]) -> Decision {
        let Token { jti, correlation_id, pushes, .. } = self.token;
        let is_redeeming = matches!(self.presented.intent, Intent::Redeem | Intent::Delegate);
        let wants_push = self.presented.intent == Intent::Push && factors.contains(&Factor::Push);
        if step_up::is_locked(self.account, self.now, self.policy)
            || (wants_push && *pushes >= step_up::PUSHES_PER_TOKEN)
        {
            return self.validated(Validation::TooManyAttempts, None);
        }
        match self.presented.proof.as_ref().filter(|proof| is_redeeming && factors.contains(&proof.factor)) {
            Some(proof) if step_up::is_spent(self.account, proof, self.now) => step_up::wrong(
                self.validated(Validation::WrongFactor, None),
                self.account,
                correlation_id,
                jti,
                proof.factor,
            ),
            Some(proof) => self.accept(current, Some(proof.clone())),
            None if wants_push => {
                Decision::answer(Verdict::Done).with(correlation_id, Fact::PushRequested { jti: jti.clone() })
            }
            None => self.validated(Validation::StepUpRequired, None),
        }
    }

    fn accept(&self, current: &Snapshot, proof: Option<Proof>) -> Decision {
        let delegate = match self.presented.intent {
            Intent::Redeem => None,
            Intent::Delegate => Some(self.presented.client.caller.clone().unwrap_or_default()),
            Intent::Peek | Intent::Check | Intent::Push | Intent::Refresh => {
                return self.validated(Validation::Valid, None);
            }
        };
        let claim = Claim {
            id: self.id.to_owned(),
            lapses_at: self.now + self.policy.claim_ttl,
            credential: current.credential.clone(),
            email: current.email.clone(),
            locale: languages::chain(current.locale.as_deref(), self.token.locale.as_deref()),
            delegate,
            proof,
            attempts: 0,
        };
        self.validated(Validation::Valid, Some(claim))
    }

    /// The holder may have one fresh link, bound to where they are now. It goes to the same
    /// mailbox, so it is of no use to someone who has only the link.
    fn mismatch(&self) -> Decision {
        let (Presentation { intent, client, .. }, token) = (self.presented, self.token);
        let refused = Decision {
            offer: Offer { factors: Vec::new(), can_refresh: token.can_refresh },
            ..self.validated(Validation::ContextMismatch, None)
        };
        if *intent != Intent::Refresh || !token.can_refresh {
            return refused;
        }
        let outcome = match self.policy.paused {
            true => Fact::ResetFailed(Failure::because(Reason::Paused, client)),
            false => Fact::TokenIssued(Issued {
                jti: self.id.to_owned(),
                requested_at: token.requested_at,
                expires_at: issue::expiry(token.locale.as_deref(), self.now, self.policy),
                credential: token.credential.clone(),
                request_key: None,
                overridden: false,
                exception: Some(Exception::FreshLink),
                replaces: Some(token.jti.clone()),
                risk_score: self.risk,
                signals: self.signals.clone(),
                locale: token.locale.clone(),
                client: client.clone(),
            }),
        };
        let requested = Fact::ResetRequested {
            source: Source::Http,
            client: client.clone(),
            email: None,
            captcha: false,
        };
        Decision { verdict: Some(Verdict::Done), ..refused }
            .with(self.correlation_id, requested)
            .with(self.correlation_id, outcome)
    }
}
