//! What is remembered about an account, and how each fact changes it.

use std::time::Duration;

use resetd_shared::config::DAY;
use resetd_shared::feedback::MailKind;
use resetd_shared::records::event::{Claim, Credential, Exception, Fact, Failure, Issued, Release};
use resetd_shared::records::incident::OwedNotice;
use resetd_shared::risk::Signals;
use resetd_shared::time::Timestamp;
use serde::{Deserialize, Serialize};

use super::step_up::PROOFS_REMEMBERED;

/// How long after its claim has lapsed a redemption can still be reported complete.
const LATE_COMPLETION: Duration = Duration::from_hours(1);
/// Refusals are unlimited, so only the latest ones' request ids are remembered.
const REMEMBERED_REFUSALS: usize = 32;

/// Stored as JSON in the projection, so a change of shape needs a migration there.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Account {
    /// The requests that led to a mail in the last day, oldest first.
    pub(super) mailed: Vec<Handled>,
    pub(super) refused: Vec<Handled>,
    /// The report links used in the last day; `key` tells a token's two mails apart.
    pub(super) reported: Vec<Handled>,
    pub(super) wrong_factors: Vec<Handled>,
    /// The step-up answers that have been tried, by digest.
    pub(super) proofs: Vec<Handled>,
    pub(super) tokens: Vec<Token>,
    pub(super) redemptions: Vec<Redemption>,
    pub(super) sessions: Option<SessionRevocation>,
    /// Incident notices to send, each with its correlation id; and those sent in the last day.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) notices: Vec<(String, OwedNotice)>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) notified: Vec<Handled>,
    /// How many requests came in each hour, by its start. Only a metric reads it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) requests: Vec<(Timestamp, u32)>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Handled {
    pub at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub jti: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exception: Option<Exception>,
}

impl Handled {
    pub fn report(at: Timestamp, jti: &str, mail: MailKind) -> Self {
        Self {
            at,
            key: (mail == MailKind::Notice).then(|| "notice".to_owned()),
            jti: Some(jti.to_owned()),
            exception: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Token {
    pub jti: String,
    pub correlation_id: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub caller: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub requested_at: Option<Timestamp>,
    pub issued_at: Timestamp,
    pub expires_at: Timestamp,
    pub credential: Credential,
    pub status: Status,
    pub signals: Signals,
    pub can_refresh: bool,
    pub wrong_factors: u8,
    pub pushes: u8,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub locale: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Issued,
    Claimed,
    Used,
    Revoked,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Redemption {
    pub jti: String,
    pub correlation_id: String,
    pub claim: Claim,
    pub phase: Phase,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Phase {
    /// It holds the account. At most one does.
    Open,
    /// It no longer holds the account, but may yet be reported complete.
    Lapsed,
    Completed,
}

/// Login sessions that the directory has yet to revoke.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct SessionRevocation {
    pub jti: String,
    pub correlation_id: String,
    pub attempts: u32,
    pub due_at: Timestamp,
}

impl Redemption {
    pub fn forgotten_at(&self) -> Timestamp {
        if self.phase == Phase::Open { Timestamp(i64::MAX) } else { self.claim.lapses_at + LATE_COMPLETION }
    }
}

impl Account {
    /// Whether [`Account::apply`] would do anything with this fact.
    pub fn is_changed_by(fact: &Fact) -> bool {
        Self::counts_as_request(fact)
            || matches!(
                fact,
                Fact::NoticeScheduled(_)
                    | Fact::NoticeQueued { .. }
                    | Fact::NoticeSkipped { .. }
                    | Fact::PushRequested { .. }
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
            || matches!(fact, Fact::ResetFailed(failure) if failure.reason == "account_limit")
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
                    can_refresh: replaces.is_none(),
                    wrong_factors: 0,
                    pushes: 0,
                    locale: locale.clone(),
                });
            }
            Fact::PushRequested { jti } => {
                self.change_token(jti, |token| token.pushes = token.pushes.saturating_add(1))
            }
            Fact::StepUpFailed { jti, .. } => {
                self.change_token(jti, |token| token.wrong_factors = token.wrong_factors.saturating_add(1));
                self.wrong_factors.push(Handled { at, ..Handled::default() });
            }
            Fact::SessionRevocationRequested { jti } => self.owe_session_revocation(jti, correlation_id, at),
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
            Fact::TokenReported { jti, mail, .. } => {
                self.reported.push(Handled::report(at, jti, *mail));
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
                self.owe_session_revocation(jti, correlation_id, at);
            }
            Fact::SessionRevocationDeferred { jti, attempts, retry_at } => {
                self.sessions = Some(SessionRevocation {
                    jti: jti.clone(),
                    correlation_id,
                    attempts: *attempts,
                    due_at: *retry_at,
                });
            }
            Fact::SessionsRevoked { .. } => self.sessions = None,
            _ => {}
        }
        self.forget_lapsed(at);
    }

    /// Known for a day, and for as long as the token is remembered.
    pub fn issued_at(&self, jti: &str) -> Option<Timestamp> {
        let mailed = self.mailed.iter().find(|mail| mail.jti.as_deref() == Some(jti));
        mailed.map(|mail| mail.at).or_else(|| Some(self.token(jti)?.issued_at))
    }

    fn owe_session_revocation(&mut self, jti: &str, correlation_id: String, due_at: Timestamp) {
        self.sessions = Some(SessionRevocation { jti: jti.to_owned(), correlation_id, attempts: 0, due_at });
    }

    fn change_token(&mut self, jti: &str, change: impl FnMut(&mut Token)) {
        self.tokens.iter_mut().filter(|token| token.jti == jti).for_each(change);
    }

    fn remember_refusal(&mut self, at: Timestamp, key: Option<String>) {
        self.refused.push(Handled { at, key, ..Handled::default() });
        self.refused.drain(..self.refused.len().saturating_sub(REMEMBERED_REFUSALS));
    }

    /// Only saves room: the rules ignore whatever has lapsed, whether or not it is still here.
    pub(super) fn forget_lapsed(&mut self, now: Timestamp) {
        for list in [
            &mut self.mailed,
            &mut self.refused,
            &mut self.reported,
            &mut self.wrong_factors,
            &mut self.notified,
        ] {
            list.retain(|handled| now < handled.at + DAY);
        }
        self.requests.retain(|(hour, _)| now < *hour + DAY);
        self.proofs.retain(|proof| now < proof.at + PROOFS_REMEMBERED);
        self.tokens.retain(|token| now < token.expires_at);
        self.redemptions.retain(|redemption| now < redemption.forgotten_at());
    }

    /// From then on this state is as good as none.
    pub fn lapses_at(&self) -> Timestamp {
        let requests = self
            .mailed
            .iter()
            .chain(&self.refused)
            .chain(&self.reported)
            .chain(&self.wrong_factors)
            .chain(&self.proofs)
            .chain(&self.notified)
            .map(|handled| handled.at + DAY)
            .chain(self.requests.iter().map(|(hour, _)| *hour + DAY));
        let tokens = self.tokens.iter().map(|token| token.expires_at);
        let redemptions = self.redemptions.iter().map(Redemption::forgotten_at);
        let owed = self.next_chore().map(|_| Timestamp(i64::MAX));
        requests.chain(tokens).chain(redemptions).chain(owed).max().unwrap_or_default()
    }

    pub fn requests_today(&self, now: Timestamp) -> u32 {
        self.requests
            .iter()
            .filter(|(hour, _)| now < *hour + DAY)
            .fold(0, |sum, (_, count)| count.saturating_add(sum))
    }

    pub fn requested_at(&self, jti: &str) -> Option<Timestamp> {
        self.token(jti)?.requested_at
    }

    pub fn owed_notice(&self, jti: &str) -> Option<&(String, OwedNotice)> {
        self.notices.iter().find(|(_, owed)| owed.jti == jti)
    }

    pub fn status(&self, jti: &str) -> Option<Status> {
        self.token(jti).map(|token| token.status)
    }

    /// The latest claim made with this token.
    pub fn claim(&self, jti: &str) -> Option<&Claim> {
        self.redemptions.iter().find(|redemption| redemption.jti == jti).map(|redemption| &redemption.claim)
    }

    pub(super) fn token(&self, jti: &str) -> Option<&Token> {
        self.tokens.iter().find(|token| token.jti == jti)
    }

    pub(super) fn open_redemption(&self) -> Option<&Redemption> {
        self.redemptions.iter().find(|redemption| redemption.phase == Phase::Open)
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
