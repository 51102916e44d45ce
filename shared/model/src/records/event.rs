//! `reset.events`: what has happened. The source of truth, and the audit sink's input.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::Envelope;
use super::campaign::{Batch, CampaignId};
use super::command::Issue;
use super::control::Waiver;
use super::incident::{Acted, Evidence, Exit, Hold, OwedNotice};
use super::look_up::Findings;
use super::pacing::{Delay, Waiting};
use crate::address::Address;
use crate::caller::Scope;
use crate::factor::Factor;
use crate::feedback::MailKind;
use crate::reason::Reason;
use crate::risk::Signals;
use crate::sender::Source;
use crate::time::Timestamp;
use crate::topic::{Outgoing, Topic};

pub type Event = Envelope<Fact>;

impl Event {
    pub fn outgoing(&self) -> Outgoing {
        Outgoing::new(Topic::Events, self.key(), self.encode())
    }

    /// With one more field, for a fact whose released type can gain none.
    pub fn outgoing_with(&self, name: &str, value: &str) -> Outgoing {
        let mut event = serde_json::json!(self);
        event[name] = value.into();
        Outgoing::new(Topic::Events, self.key(), event.to_string().into())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event")]
pub enum Fact {
    #[serde(rename = "reset.requested")]
    ResetRequested {
        source: Source,
        #[serde(flatten)]
        client: Client,
        /// As the requester spelt it.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        email: Option<Address>,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        captcha: bool,
    },
    #[serde(rename = "reset.failed")]
    ResetFailed(Failure),
    #[serde(rename = "token.issued")]
    TokenIssued(Issued),
    #[serde(rename = "token.validated")]
    TokenValidated {
        jti: String,
        result: Validation,
        /// This validation took the token.
        used: bool,
        context: ContextDifference,
        risk_score: u8,
        signals: Signals,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        claim: Option<Box<Claim>>,
        #[serde(flatten)]
        client: Client,
    },
    /// The directory could not say how a lapsed claim ended. Restates the whole claim, so that
    /// a rebuild finds it however long the outage lasts.
    #[serde(rename = "token.claim_extended")]
    ClaimExtended { jti: String, claim: Box<Claim> },
    #[serde(rename = "code.accepted")]
    CodeAccepted {
        jti: String,
        #[serde(flatten)]
        client: Client,
    },
    #[serde(rename = "code.failed")]
    CodeFailed {
        jti: String,
        #[serde(flatten)]
        client: Client,
    },
    /// `detail` is the reason that was given.
    #[serde(rename = "waiver.granted")]
    WaiverGranted {
        operator: String,
        detail: String,
        #[serde(flatten)]
        waiver: Waiver,
    },
    /// `jti` is the waiver's, as in the next.
    #[serde(rename = "waiver.used")]
    WaiverUsed { jti: String },
    #[serde(rename = "waiver.cancelled")]
    WaiverCancelled {
        jti: String,
        reason: Cancellation,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        operator: Option<String>,
    },
    #[serde(rename = "step_up.push_requested")]
    PushRequested { jti: String },
    #[serde(rename = "step_up.failed")]
    StepUpFailed { jti: String, factor: Factor },
    #[serde(rename = "factor.enrolled")]
    FactorEnrolled {
        jti: String,
        factor: Factor,
        #[serde(flatten)]
        client: Client,
    },
    #[serde(rename = "factors.cleared")]
    FactorsCleared { operator: String },
    /// The done page of this token's reset no longer works.
    #[serde(rename = "receipt.revoked")]
    ReceiptRevoked { jti: String },
    #[serde(rename = "token.released")]
    TokenReleased { jti: String, reason: Release },
    #[serde(rename = "token.revoked")]
    TokenRevoked { jti: String, reason: Revocation },
    /// Someone followed a mail's "this was not me" link.
    #[serde(rename = "token.reported")]
    TokenReported {
        jti: String,
        mail: MailKind,
        #[serde(flatten)]
        client: Client,
    },
    #[serde(rename = "alert.raised")]
    AlertRaised {
        reason: String,
        severity: String,
        /// Empty unless it is about one token.
        #[serde(default, skip_serializing_if = "String::is_empty")]
        jti: String,
        #[serde(flatten)]
        evidence: Evidence,
    },
    /// `alert` is the id of its event.
    #[serde(rename = "alert.notified")]
    AlertNotified { alert: String },
    #[serde(rename = "alert.notification_failed")]
    AlertNotificationFailed { alert: String, detail: String },
    #[serde(rename = "playbook.applied")]
    PlaybookApplied { step: String, subject: String, reason: String, expires_at: Timestamp },
    #[serde(rename = "request.quarantined")]
    Quarantined {
        #[serde(flatten)]
        hold: Hold,
        request: Box<Issue>,
        #[serde(flatten)]
        client: Client,
    },
    /// `held` is the `jti` of the quarantined request. Its outcome follows.
    #[serde(rename = "request.unquarantined")]
    Unquarantined { held: String, held_at: Timestamp, subject: String, reason: Exit },
    #[serde(rename = "mail.waiting")]
    MailWaiting { reason: Delay, waiting: Box<Waiting> },
    /// `held` is the id of what waited. Its link, its notice or its outcome follows.
    #[serde(rename = "mail.resumed")]
    MailResumed { held: String },
    #[serde(rename = "campaign.started")]
    CampaignStarted(Acted),
    #[serde(rename = "campaign.paused")]
    CampaignPaused(Acted),
    #[serde(rename = "campaign.resumed")]
    CampaignResumed(Acted),
    #[serde(rename = "campaign.cancelled")]
    CampaignCancelled(Acted),
    /// Restated while it waits, so that a rebuild finds it.
    #[serde(rename = "campaign.batch_queued")]
    BatchQueued { count: u64, batch: Batch },
    /// A `reset.requested` follows for each of its accounts.
    #[serde(rename = "campaign.batch_taken")]
    BatchTaken { count: u64, campaign: CampaignId, start: u64 },
    /// Its campaign was cancelled, or never started.
    #[serde(rename = "campaign.batch_dropped")]
    BatchDropped { count: u64, campaign: CampaignId, start: u64 },
    /// Restated after each failed look-up, so that a rebuild finds it however long an outage lasts.
    #[serde(rename = "notice.scheduled")]
    NoticeScheduled(OwedNotice),
    #[serde(rename = "notice.queued")]
    NoticeQueued { jti: String },
    /// The account is gone, disabled or has no usable address.
    #[serde(rename = "notice.skipped")]
    NoticeSkipped { jti: String },
    #[serde(rename = "account.flagged")]
    AccountFlagged { expires_at: Timestamp },
    #[serde(rename = "account.unflagged")]
    AccountUnflagged { operator: String },
    /// The token's mail certainly never left, so it no longer counts against the account.
    #[serde(rename = "limit.refunded")]
    LimitRefunded { jti: String },
    #[serde(rename = "password.changed")]
    PasswordChanged {
        jti: String,
        /// `pending` until a `sessions.revoked` follows.
        sessions: String,
        /// `queued` until a `notice.sent` or `notice.failed` follows.
        notice: String,
        /// Inferred from the directory after the claim lapsed, rather than reported.
        settled: bool,
    },
    /// From the page that follows a reset, or after an operator's order.
    #[serde(rename = "sessions.revocation_requested")]
    SessionRevocationRequested { jti: String },
    #[serde(rename = "sessions.revocation_ordered")]
    SessionRevocationOrdered(Acted),
    /// A call to the directory is tried no more.
    #[serde(rename = "directory.gave_up")]
    GaveUp { jti: String, step: OwedCall, reason: GivingUp, attempts: u32 },
    #[serde(rename = "sessions.revoked")]
    SessionsRevoked { jti: String },
    #[serde(rename = "sessions.revocation_deferred")]
    SessionRevocationDeferred { jti: String, attempts: u32, retry_at: Timestamp },
    #[serde(rename = "email.sent")]
    EmailSent(Delivery),
    /// A try at a link's mail failed, and it will be tried again. Only a new kind of answer is recorded.
    #[serde(rename = "email.deferred")]
    EmailDeferred { jti: String, attempts: u32, reply: String },
    #[serde(rename = "email.failed")]
    EmailFailed(Delivery),
    #[serde(rename = "email.bounced")]
    EmailBounced(Returned),
    #[serde(rename = "email.complained")]
    EmailComplained(Returned),
    /// A provider says that the recipient's server took the mail.
    #[serde(rename = "email.delivered")]
    EmailDelivered { jti: String, mail: MailKind, ordered_at: Timestamp, caller: String },
    /// A suppression ended early, because the mail with this `jti` shows that the mailbox works.
    #[serde(rename = "address.reinstated")]
    AddressReinstated { address: String, jti: String, reason: Reinstatement },
    /// `address` is a digest.
    #[serde(rename = "address.suppressed")]
    AddressSuppressed { address: String, expires_at: Timestamp },
    #[serde(rename = "address.unsuppressed")]
    AddressUnsuppressed { operator: String, email: Address },
    #[serde(rename = "notice.sent")]
    NoticeSent(Delivery),
    #[serde(rename = "notice.failed")]
    NoticeFailed(Delivery),
    /// A count of refusals at the edge, in place of one record for each.
    #[serde(rename = "requests.throttled")]
    RequestsThrottled {
        reason: String,
        count: u64,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        caller: Option<String>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        network: Option<IpNet>,
    },
    #[serde(rename = "caller.added")]
    CallerAdded { operator: String, caller: String, scopes: Vec<Scope> },
    #[serde(rename = "incident.paused")]
    Paused { operator: String },
    #[serde(rename = "incident.resumed")]
    Resumed { operator: String },
    #[serde(rename = "incident.revoked_all")]
    RevokedAll { operator: String },
    #[serde(rename = "incident.attack")]
    AttackDeclared { operator: String, expires_at: Timestamp },
    #[serde(rename = "incident.restricted")]
    Restricted(Acted),
    #[serde(rename = "incident.lifted")]
    Lifted(Acted),
    #[serde(rename = "incident.revoked")]
    Revoked(Acted),
    #[serde(rename = "incident.baseline_set")]
    BaselineSet(Acted),
    #[serde(rename = "incident.notice_ordered")]
    NoticeOrdered(Acted),
    #[serde(rename = "account.suspended")]
    AccountSuspended(Acted),
    #[serde(rename = "account.restored")]
    AccountRestored(Acted),
    #[serde(rename = "honey.added")]
    HoneyAdded(Acted),
    #[serde(rename = "honey.removed")]
    HoneyRemoved(Acted),
    #[serde(rename = "quarantine.released")]
    QuarantineReleased(Acted),
    #[serde(rename = "quarantine.discarded")]
    QuarantineDiscarded(Acted),
    #[serde(rename = "caller.rotated")]
    CallerRotated(Acted),
    #[serde(rename = "caller.revoked")]
    CallerRevoked(Acted),
    #[serde(rename = "key.rotated")]
    KeyRotated { operator: String, detail: String },
    #[serde(rename = "key.retired")]
    KeyRetired { operator: String, detail: String },
    #[serde(rename = "log.restored")]
    LogRestored { operator: String, detail: String },
    /// Kafka lost records of the topic that `subject` names by its suffix.
    #[serde(rename = "log.broken")]
    LogBroken { subject: String, detail: String },
    /// The installation goes on in a copy of its topics. There is no operator if a stage found that out by itself.
    #[serde(rename = "log.moved")]
    LogMoved {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        operator: Option<String>,
        detail: String,
    },
    #[serde(rename = "dlq.replayed")]
    DeadLetterReplayed { operator: String, detail: String },
    /// `subject` is the id that was asked for, and `detail` the reason given.
    #[serde(rename = "audit.revealed")]
    Revealed { operator: String, subject: String, detail: String, count: u64 },
    /// `address` is a digest, as in the next two.
    #[serde(rename = "person.looked_up")]
    LookedUp {
        operator: String,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        address: Option<String>,
    },
    #[serde(rename = "person.erased")]
    Erased {
        operator: String,
        detail: String,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        address: Option<String>,
    },
    #[serde(rename = "suppression.lifted")]
    SuppressionLifted { operator: String, address: String },
    /// Its request follows.
    #[serde(rename = "link.ordered")]
    LinkOrdered(Acted),
    #[serde(rename = "console.signed_in")]
    SignedIn(Acted),
    /// To the look-up with its correlation id. It is no part of the audit trail.
    #[serde(rename = "directory.answered")]
    Answered { findings: Box<Findings> },
    /// A kind from a later release.
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Issued {
    pub jti: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub requested_at: Option<Timestamp>,
    pub expires_at: Timestamp,
    pub credential: Credential,
    /// A digest of the `request_id`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request_key: Option<String>,
    /// The account was at its limit, and the caller's `override` scope lifted it.
    pub overridden: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exception: Option<Exception>,
    /// The token for which this is the fresh link.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replaces: Option<String>,
    pub risk_score: u8,
    pub signals: Signals,
    /// The languages that the request asked for, for the notice.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub locale: Option<String>,
    #[serde(flatten)]
    pub client: Client,
}

/// Why a mail stands outside the account limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Exception {
    Captcha,
    FreshLink,
    Campaign,
    /// The owner has said "this was not me".
    AfterReport,
    /// The same, and the request comes from the network that they said it from.
    Reporter,
}

/// Why a waiver ended unused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cancellation {
    /// The owner said "this was not me".
    Reported,
    Operator,
    /// The owner got back in without it.
    NotNeeded,
}

/// What the directory was being asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OwedCall {
    RevokeSessions,
    /// Whether a claim that lapsed had changed the password.
    SettleClaim,
    /// The address for an incident notice.
    Notify,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum GivingUp {
    /// The directory refused the call, and has no such account.
    AccountGone,
    /// It failed for all of `directory.retry_for`.
    RetriesEnded,
    /// The directory has no way to do it, and no webhook is set.
    Unsupported,
}

/// An answer to a step-up, which ingest has yet to check. The digest is keyed, since a code is short.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Proof {
    pub factor: Factor,
    pub digest: String,
    /// The same under the ring's other keys, so that a rotation forgets no answer.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub aliases: Vec<String>,
}

/// Who was on the other end.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Client {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ip: Option<IpAddr>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ua: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub caller: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    pub reason: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub jti: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request_key: Option<String>,
    #[serde(flatten)]
    pub client: Client,
}

impl Failure {
    #[expect(clippy::disallowed_methods, reason = "this gives it a listed reason")]
    pub fn because(reason: Reason, client: &Client) -> Self {
        Self::new(reason.name(), client)
    }

    pub fn new(reason: &str, client: &Client) -> Self {
        Self { reason: reason.to_owned(), client: client.clone(), ..Self::default() }
    }

    pub fn invalid_token(detail: &str, jti: Option<&str>, client: &Client) -> Self {
        Self {
            detail: Some(detail.to_owned()),
            jti: jti.map(str::to_owned),
            ..Self::because(Reason::InvalidToken, client)
        }
    }
}

/// Digests of what a link was issued against. If either changes, the link is dead.
///
/// They are digests because a careless directory may use the password hash as its version.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Credential {
    pub password: String,
    pub address: String,
}

/// The exclusive right to change one account's password, for a while.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    pub id: String,
    pub lapses_at: Timestamp,
    pub credential: Credential,
    /// Where the notice goes.
    pub email: Address,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub locale: Option<String>,
    /// The caller that sets the password itself; absent when ingest does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delegate: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub proof: Option<Proof>,
    /// Failed tries at settling it.
    #[serde(default)]
    pub attempts: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Validation {
    Valid,
    ContextMismatch,
    StepUpRequired,
    /// That code or challenge has been used.
    WrongFactor,
    TooManyAttempts,
    InProgress,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ContextDifference {
    pub device: Comparison,
    pub network: Comparison,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Comparison {
    Same,
    Different,
    /// The request had it; the redemption does not.
    Missing,
    /// The request did not have it.
    Unbound,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Release {
    PasswordRejected,
    DirectoryRefused,
    WrongFactor,
    /// The factor could not be checked.
    FactorUnavailable,
    /// Ingest gave up waiting for the claim, and so never used it.
    Abandoned,
    /// The claim ran out and the password is unchanged.
    Lapsed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Revocation {
    /// Another link completed a reset.
    Superseded,
    /// The password or address changed elsewhere, or the account is gone or disabled.
    AccountChanged,
    /// An operator revoked all tokens, the account's or the caller's, or suspended the account.
    Incident,
    /// The owner said "this was not me".
    Reported,
    /// Its mail never left.
    Undelivered,
    /// Five wrong second factors, or five wrong codes.
    TooManyAttempts,
}

/// How a mail ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Delivery {
    pub jti: String,
    pub message_id: String,
    pub attempts: u32,
    /// Why it failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// The server's last words, without addresses or tokens.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reply: Option<String>,
}

/// What a bounce or a complaint said of one of our mails.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Returned {
    pub jti: String,
    pub mail: MailKind,
    pub message_id: String,
    pub reason: ReturnReason,
    /// Without addresses or tokens.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reply: Option<String>,
    /// Who passed the report on.
    pub caller: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReturnReason {
    /// The address does not exist.
    Hard,
    /// Any other failure: a full mailbox, a time-out, a policy.
    Soft,
    Complaint,
}

/// What showed that a mailbox works.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reinstatement {
    LinkPresented,
    /// Its owner said "this was not me".
    Reported,
    Complained,
    Delivered,
}
