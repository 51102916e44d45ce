//! How each fact changes an account.

use resetd_model::feedback::MailKind;
use resetd_model::reason::Reason;
use resetd_model::records::event::{Claim, Fact, Failure, Issued, OwedCall, Release};
use resetd_model::time::Timestamp;
use resetd_model::wishes::Wishes;

use super::state::{Guesses, Handled, Phase, Receipt, Redemption, SessionRevocation, Sign, Token};
use super::{Account, Status};

/// Refusals are unlimited, so only the latest ones' request ids are remembered.
const REMEMBERED_REFUSALS: usize = 32;

impl Account {
    /// Whether [`Account::apply`] would do anything with this fact.
    pub fn is_changed_by(fact: &Fact) -> bool {
        Self::counts_as_request(fact)
            || Sign::of(fact).is_some()
            || matches!(
                fact,
                Fact::NoticeScheduled(_)
                    | Fact::NoticeQueued { .. }
                    | Fact::NoticeSkipped { .. }
                    | Fact::CodeAccepted { .. }
                    | Fact::CodeFailed { .. }
                    | Fact::WaiverGranted { .. }
                    | Fact::WaiverUsed { .. }
                    | Fact::WaiverCancelled { .. }
                    | Fact::PushRequested { .. }
                    | Fact::FactorEnrolled { .. }
                    | Fact::ReceiptRevoked { .. }
                    | Fact::GaveUp { .. }
                    | Fact::StepUpFailed { .. }
                    | Fact::SessionRevocationRequested { .. }
                    | Fact::ResetFailed(Failure { request_key: Some(_), .. })
                    | Fact::TokenValidated { claim: Some(_), .. }
                    | Fact::ClaimExtended { .. }
                    | Fact::TokenReleased { .. }
                    | Fact::TokenRevoked { .. }
                    | Fact::TokenReported { .. }
                    | Fact::LimitRefunded { .. }
                    | Fact::PasswordChanged { .. }
                    | Fact::SessionsRevoked { .. }
                    | Fact::SessionRevocationDeferred { .. }
            )
    }

    pub fn counts_as_request(fact: &Fact) -> bool {
        matches!(fact, Fact::TokenIssued(_))
            || matches!(fact, Fact::ResetFailed(failure) if failure.reason == Reason::AccountLimit.name())
    }

    /// A rebuild starts mid-history, so no arm may assume that it has seen earlier facts.
    pub fn apply(&mut self, at: Timestamp, correlation_id: &str, fact: &Fact) {
        if !Self::is_changed_by(fact) {
            return;
        }
        let correlation_id = correlation_id.to_owned();
        if Self::counts_as_request(fact) {
            match (self.requests.last_mut(), Timestamp::from_seconds(at.seconds() / 3600 * 3600)) {
                (Some((last, count)), hour) if *last == hour => *count = count.saturating_add(1),
                (_, hour) => self.requests.push((hour, 1)),
            }
        }
        match fact {
            Fact::TokenIssued(Issued {
                jti,
                expires_at,
                credential,
                request_key,
                exception,
                replaces,
                signals,
                locale,
                requested_at,
                client,
                ..
            }) => {
                self.mailed.push(Handled {
                    at,
                    key: request_key.clone(),
                    jti: Some(jti.clone()),
                    exception: *exception,
                    network: None,
                });
                self.change_token(replaces.as_deref().unwrap_or_default(), |replaced| {
                    replaced.can_refresh = false
                });
                // A fresh link dies with the caller that asked for the first.
                let replaced = replaces.as_deref().and_then(|jti| self.token(jti));
                let caller = replaced.map_or(&client.caller, |replaced| &replaced.caller).clone();
                self.tokens.push(Token {
                    jti: jti.clone(),
                    correlation_id,
                    caller,
                    requested_at: *requested_at,
                    issued_at: at,
                    expires_at: *expires_at,
                    credential: credential.clone(),
                    status: Status::Issued,
                    signals: signals.clone(),
                    can_refresh: replaces.is_none()
                        && Wishes::unpack(locale.as_deref()).code_challenge.is_none(),
                    wrong_factors: 0,
                    pushes: 0,
                    locale: locale.clone(),
                    receipt: Receipt::default(),
                    code: Guesses::default(),
                });
            }
            Fact::CodeAccepted { jti, .. } => self.change_token(jti, |token| token.code.is_accepted = true),
            Fact::CodeFailed { jti, .. } => self.change_token(jti, |token| {
                token.code.wrong_guesses = token.code.wrong_guesses.saturating_add(1)
            }),
            Fact::WaiverGranted { waiver, .. } => self.waiver = Some((at, Some(waiver.clone()))),
            Fact::WaiverUsed { .. } | Fact::WaiverCancelled { .. } => self.waiver = Some((at, None)),
            Fact::PushRequested { jti } => {
                self.change_token(jti, |token| token.pushes = token.pushes.saturating_add(1))
            }
            Fact::FactorEnrolled { jti, .. } => self.change_token(jti, |token| {
                token.receipt.enrolments = token.receipt.enrolments.saturating_add(1)
            }),
            Fact::ReceiptRevoked { jti } => self.change_token(jti, |token| token.receipt.is_revoked = true),
            Fact::StepUpFailed { jti, .. } => {
                self.change_token(jti, |token| token.wrong_factors = token.wrong_factors.saturating_add(1));
                self.wrong_factors.push(Handled { at, ..Handled::default() });
            }
            Fact::SessionRevocationRequested { jti } => {
                self.owe_session_revocation(jti, correlation_id, at);
            }
            Fact::ResetFailed(Failure { request_key: key @ Some(_), .. }) => {
                self.remember_refusal(at, key.clone())
            }
            Fact::NoticeScheduled(notice) => {
                self.notices.retain(|(_, owed)| owed.jti != notice.jti);
                self.notices.push((correlation_id, notice.clone()));
            }
            Fact::NoticeQueued { jti } | Fact::NoticeSkipped { jti } => {
                self.notices.retain(|(_, owed)| owed.jti != *jti);
                self.notified.push(Handled { at, jti: Some(jti.clone()), ..Handled::default() });
            }
            Fact::LimitRefunded { jti } => {
                let refunded = self.mailed.iter().position(|mail| mail.jti.as_ref() == Some(jti));
                if let Some(Handled { at, key: key @ Some(_), .. }) =
                    refunded.map(|index| self.mailed.remove(index))
                {
                    self.remember_refusal(at, key);
                }
            }
            Fact::TokenReported { jti, mail, client } => {
                self.reported.push(Handled::report(at, jti, *mail, client));
                if *mail == MailKind::Notice {
                    self.owe_session_revocation(jti, correlation_id, at);
                }
            }
            Fact::TokenValidated { jti, claim: Some(claim), .. } | Fact::ClaimExtended { jti, claim } => {
                if let (Fact::TokenValidated { .. }, Some(proof)) = (fact, &claim.proof) {
                    self.proofs.push(Handled { at, key: Some(proof.digest.clone()), ..Handled::default() });
                }
                // A caller has been told "redeemed", so whatever it does next, the token is spent.
                self.set_status(jti, if claim.delegate.is_some() { Status::Used } else { Status::Claimed });
                self.redemptions.retain(|redemption| redemption.jti != *jti);
                self.redemptions.push(Redemption {
                    jti: jti.clone(),
                    correlation_id,
                    claim: Claim::clone(claim),
                    phase: Phase::Open,
                    trace: None,
                });
            }
            Fact::TokenReleased { jti, reason: Release::Lapsed } => {
                if self.status(jti) == Some(Status::Claimed) {
                    self.set_status(jti, Status::Issued);
                }
                self.set_phase(jti, Phase::Lapsed);
            }
            Fact::TokenReleased { jti, reason } => {
                // An answer that nobody checked may be given again.
                let unchecked = self
                    .claim(jti)
                    .filter(|_| matches!(reason, Release::FactorUnavailable | Release::Abandoned));
                let digest = unchecked.and_then(|claim| claim.proof.clone()).map(|proof| proof.digest);
                self.proofs.retain(|proof| proof.key != digest);
                self.set_status(jti, Status::Issued);
                self.redemptions.retain(|redemption| redemption.jti != *jti);
            }
            Fact::TokenRevoked { jti, .. } => self.set_status(jti, Status::Revoked),
            Fact::PasswordChanged { jti, .. } => {
                self.set_status(jti, Status::Used);
                self.set_phase(jti, Phase::Completed);
                self.owe_session_revocation(jti, correlation_id, at).changed_at = Some(at);
            }
            Fact::SessionRevocationDeferred { jti, attempts, retry_at } => {
                let ordered_at = self.sessions.as_ref().and_then(|owed| owed.ordered_at);
                let owed = self.owe_session_revocation(jti, correlation_id, *retry_at);
                (owed.attempts, owed.ordered_at) = (*attempts, ordered_at);
            }
            Fact::SessionsRevoked { .. } | Fact::GaveUp { step: OwedCall::RevokeSessions, .. } => {
                self.sessions = None
            }
            Fact::GaveUp { jti, step: OwedCall::Notify, .. } => {
                self.notices.retain(|(_, owed)| owed.jti != *jti)
            }
            _ => {}
        }
        self.remember_sign(at, fact);
        self.forget_lapsed(at);
    }

    fn owe_session_revocation(
        &mut self,
        jti: &str,
        correlation_id: String,
        at: Timestamp,
    ) -> &mut SessionRevocation {
        let changed_at = self.sessions.as_ref().and_then(|owed| owed.changed_at);
        self.sessions.insert(SessionRevocation {
            jti: jti.to_owned(),
            correlation_id,
            attempts: 0,
            due_at: at,
            ordered_at: Some(at),
            changed_at,
            trace: None,
        })
    }

    fn change_token(&mut self, jti: &str, change: impl FnMut(&mut Token)) {
        self.tokens.iter_mut().filter(|token| token.jti == jti).for_each(change);
    }

    fn remember_refusal(&mut self, at: Timestamp, key: Option<String>) {
        self.refused.push(Handled { at, key, ..Handled::default() });
        self.refused.drain(..self.refused.len().saturating_sub(REMEMBERED_REFUSALS));
    }

    /// A token revoked under an open claim stays dead however that claim ends.
    fn set_status(&mut self, jti: &str, status: Status) {
        let is_meant = |token: &&mut Token| token.jti == jti && token.status != Status::Revoked;
        self.tokens.iter_mut().filter(is_meant).for_each(|token| token.status = status);
    }

    fn set_phase(&mut self, jti: &str, phase: Phase) {
        self.redemptions
            .iter_mut()
            .filter(|redemption| redemption.jti == jti)
            .for_each(|redemption| redemption.phase = phase);
    }
}
