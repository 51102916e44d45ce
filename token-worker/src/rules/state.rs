//! What is remembered about an account, and for how long.

use std::net::IpAddr;
use std::time::Duration;

use resetd_model::feedback::MailKind;
use resetd_model::network;
use resetd_model::records::control::Waiver;
use resetd_model::records::event::{Claim, Client, Credential, Exception};
use resetd_model::records::incident::OwedNotice;
use resetd_model::risk::Signals;
use resetd_model::time::{DAY, Timestamp};
use resetd_model::trace::Trace;
use serde::{Deserialize, Serialize};

use super::step_up::PROOFS_REMEMBERED;

/// How long after its claim has lapsed a redemption can still be reported complete.
const LATE_COMPLETION: Duration = Duration::from_hours(1);

/// How long after its expiry a spent token is remembered. Longer than its done page works.
const RECEIPT_REMEMBERED: Duration = Duration::from_mins(20);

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
    /// What the last day has shown of the mailbox, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) signs: Vec<(Timestamp, Sign)>,
    /// When a waiver was last granted or ended, within a day, and what that left.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) waiver: Option<(Timestamp, Option<Waiver>)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Sign {
    LinkPresented,
    Arrived(Mail),
    Bounced(Mail),
    /// The address with this digest was suppressed, or reinstated.
    Listed {
        address: String,
        until: Option<Timestamp>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Mail {
    pub jti: String,
    pub kind: MailKind,
    /// The second in which it was ordered.
    pub second: Option<Timestamp>,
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
    /// The first address of the network that a report came from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub network: Option<IpAddr>,
}

impl Handled {
    pub fn report(at: Timestamp, jti: &str, mail: MailKind, client: &Client) -> Self {
        Self {
            at,
            key: (mail == MailKind::Notice).then(|| "notice".to_owned()),
            jti: Some(jti.to_owned()),
            exception: None,
            network: client.ip.map(|ip| network::subnet(ip).addr()),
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
    #[serde(default, skip_serializing_if = "is_untouched")]
    pub receipt: Receipt,
    #[serde(default, skip_serializing_if = "is_untouched")]
    pub code: Guesses,
}

/// What has been typed for a token's code.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Guesses {
    pub wrong_guesses: u8,
    pub is_accepted: bool,
}

/// What has become of the done page that a spent token leaves behind.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Receipt {
    pub enrolments: u8,
    pub is_revoked: bool,
}

fn is_untouched<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Token {
    pub fn is_live(&self, now: Timestamp) -> bool {
        matches!(self.status, Status::Issued | Status::Claimed) && now < self.expires_at
    }

    pub fn may_have_receipt(&self) -> bool {
        matches!(self.status, Status::Claimed | Status::Used)
    }

    pub fn forgotten_at(&self) -> Timestamp {
        if self.may_have_receipt() { self.expires_at + RECEIPT_REMEMBERED } else { self.expires_at }
    }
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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trace: Option<Trace>,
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
    /// This and the next lapse after a day, like all that a rebuild could miss.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ordered_at: Option<Timestamp>,
    /// The change of password that the directory's webhook has yet to hear of. A later order keeps it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub changed_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trace: Option<Trace>,
}

impl Redemption {
    pub fn forgotten_at(&self) -> Timestamp {
        if self.phase == Phase::Open { Timestamp(i64::MAX) } else { self.claim.lapses_at + LATE_COMPLETION }
    }
}

impl Account {
    /// Known for a day, and for as long as the token is remembered.
    pub fn issued_at(&self, jti: &str) -> Option<Timestamp> {
        let mailed = self.mailed.iter().find(|mail| mail.jti.as_deref() == Some(jti));
        mailed.map(|mail| mail.at).or_else(|| Some(self.token(jti)?.issued_at))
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
        self.waiver.take_if(|(at, _)| now >= *at + DAY);
        self.signs.retain(|(at, _)| now < *at + DAY);
        if let Some(SessionRevocation { ordered_at, changed_at, .. }) = &mut self.sessions {
            for time in [ordered_at, changed_at] {
                time.take_if(|at| now >= *at + DAY);
            }
        }
        self.proofs.retain(|proof| now < proof.at + PROOFS_REMEMBERED);
        self.tokens.retain(|token| now < token.forgotten_at());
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
            .chain(self.signs.iter().map(|(at, _)| *at + DAY))
            .chain(self.waiver.iter().map(|(at, _)| *at + DAY))
            .chain(self.requests.iter().map(|(hour, _)| *hour + DAY));
        let tokens = self.tokens.iter().map(Token::forgotten_at);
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

    /// When this link was issued, if it is a campaign's.
    pub fn campaign_mail_at(&self, jti: &str) -> Option<Timestamp> {
        let mail = self.mailed.iter().find(|mail| mail.jti.as_deref() == Some(jti))?;
        (mail.exception == Some(Exception::Campaign)).then_some(mail.at)
    }

    pub(super) fn is_fresh_link(&self, jti: &str) -> bool {
        let is_fresh = |mail: &Handled| mail.exception == Some(Exception::FreshLink);
        self.mailed.iter().any(|mail| mail.jti.as_deref() == Some(jti) && is_fresh(mail))
    }

    /// Whether its last mail of the day had a link that is not known to have been used.
    pub fn has_unused_mail(&self, now: Timestamp) -> bool {
        let last = self.mailed.last().filter(|mail| now < mail.at + DAY).and_then(|mail| mail.jti.as_deref());
        last.is_some_and(|jti| self.status(jti) != Some(Status::Used))
    }

    pub fn requested_at(&self, jti: &str) -> Option<Timestamp> {
        self.token(jti)?.requested_at
    }

    pub fn owed_notice(&self, jti: &str) -> Option<&(String, OwedNotice)> {
        self.notices.iter().find(|(_, owed)| owed.jti == jti)
    }

    pub(super) fn owed_sign_out(&self, jti: &str) -> Option<&SessionRevocation> {
        self.sessions.as_ref().filter(|owed| owed.jti == jti)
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
}
