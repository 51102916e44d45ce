//! `reset.commands` and `reset.replies`: what is asked of an account, and what it answers.
//!
//! No command holds a token. Ingest checks the signature and passes on only the claims.

use serde::{Deserialize, Serialize};

use super::Envelope;
use super::campaign::Batch;
use super::event::{Client, Credential, Proof, Release, Returned, Validation};
use super::incident::{Hold, OwedNotice};
use super::look_up::Sought;
use super::mail::MailOrigin;
use super::pacing::{Delay, QueueReport, Work};
use crate::address::Address;
use crate::claims::Context;
use crate::factor::Factor;
use crate::feedback::{MailKind, MailRef};
use crate::risk::Signals;
use crate::sender::Source;
use crate::time::Timestamp;
use crate::topic::{Outgoing, Topic};

pub type Command = Envelope<Order>;
pub type Reply = Envelope<Answer>;

impl Command {
    pub fn outgoing(&self) -> Outgoing {
        Outgoing::new(Topic::Commands, self.key(), self.encode())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Order {
    Issue(Issue),
    Present(Presentation),
    /// Ingest has set the password under this claim.
    Complete {
        claim_id: String,
    },
    /// A caller has set the password after redeeming a token.
    CompleteDelegated {
        caller: String,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        jti: Option<String>,
    },
    /// The password is certainly unchanged.
    Release {
        claim_id: String,
        reason: Release,
    },
    /// A mail's "this was not me" link was used. The command has that mail's correlation id.
    Report {
        jti: String,
        mail: MailKind,
        client: Client,
    },
    /// The owner asks, after this token's reset, to be signed out everywhere again.
    RevokeSessions {
        jti: String,
    },
    /// An operator wants the account signed out everywhere.
    EndSessions {},
    /// May the done page of this token's reset still be used? With a `factor`, it is about to enrol that.
    UseReceipt {
        jti: String,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        factor: Option<Factor>,
        client: Client,
    },
    /// An operator is about to remove the account's factors. `owner` is whom to tell, if there are any.
    ClearFactors {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        owner: Option<Snapshot>,
    },
    /// Someone has typed a code.
    Guess(Guess),
    /// What has become of a link that does not work? It records nothing. `mark` ends the id of each claim that
    /// one form's submission makes, so that a repeat of it can learn how the first ended.
    Inquire {
        jti: String,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        mark: Option<String>,
    },
    /// Support lets the owner do without a second factor, once. The command's id names the waiver.
    GrantWaiver {
        owner: Snapshot,
        operator: String,
        reason: String,
    },
    CancelWaiver {
        operator: String,
    },
    /// The mailer gave up on this token's mail, which certainly never left.
    Undelivered {
        jti: String,
    },
    /// A bounce or a complaint matched a mail that went to the address with this digest. The digest is
    /// empty if a complaint hid the address.
    Returned {
        address: String,
        report: Returned,
    },
    /// A mail got to the address with this digest: a provider says so, or its report link was used.
    Reached {
        address: String,
        jti: String,
        mail: MailKind,
        ordered_at: Timestamp,
        /// Who passed the provider's word on.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        caller: Option<String>,
    },
    Recall(Recall),
    /// Tell the owner of an incident.
    Notify(OwedNotice),
    /// The mailer hands back a mail that it cannot send in good time.
    Postpone {
        reason: Delay,
        work: Work,
    },
    /// For no account. It is answered by an event, since the audit sink may not read the replies.
    LookUp {
        sought: Sought,
    },
    /// For the partition, not for an account; as is the next.
    QueueReport(Box<QueueReport>),
    CampaignBatch {
        batch: Batch,
    },
}

impl Order {
    pub fn reached(address: String, mail: &MailRef, caller: Option<&str>) -> Self {
        Self::Reached {
            address,
            jti: mail.jti.clone(),
            mail: mail.kind,
            ordered_at: Timestamp::from_seconds(mail.iat),
            caller: caller.map(str::to_owned),
        }
    }
}

/// The mailer hands back a mail that certainly never left, because a rule now holds its sender.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Recall {
    pub jti: String,
    pub to: Address,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub locale: Option<String>,
    pub origin: MailOrigin,
    pub hold: Hold,
}

/// A typed code, from whoever has the verifier of this challenge.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Guess {
    pub challenge: String,
    /// Of the code. It is keyed, since a code is short.
    pub digest: String,
    /// What the token is to be bound to, if the code is right.
    pub ctx: Context,
    /// The account's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub locale: Option<String>,
    pub client: Client,
}

/// An admitted request.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Issue {
    /// The id of the token, should one be minted.
    pub jti: String,
    pub received_at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<Source>,
    pub account: Snapshot,
    pub ctx: Context,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request_key: Option<String>,
    pub may_override: bool,
    pub has_captcha: bool,
    /// Its sender is throttled, and it is within the allowance.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_allowed: bool,
    /// Those that admission can see. The account adds its own.
    pub signals: Signals,
    /// The languages that the request asked for, and its [`crate::wishes`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub locale: Option<String>,
    pub client: Client,
}

/// What the directory said of an account just before the command was sent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    pub email: Address,
    pub credential: Credential,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub locale: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub factors: Vec<Factor>,
}

/// Someone holds a well-signed token. The command's id becomes the id of the claim.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Presentation {
    pub jti: String,
    pub intent: Intent,
    /// The context in the token.
    pub bound: Context,
    pub presented: Context,
    /// Absent if the account is gone or disabled.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub account: Option<Snapshot>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub proof: Option<Proof>,
    /// The holder's address is on a reputation list.
    pub is_listed: bool,
    /// Nobody waits for the answer after this, so no claim is granted.
    pub deadline: Timestamp,
    pub client: Client,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Intent {
    /// For a GET or HEAD: answers and records nothing.
    Peek,
    Check,
    /// Ingest will set the password.
    Redeem,
    /// The caller will set the password.
    Delegate,
    /// Leave to ring the owner's phone.
    Push,
    /// A fresh link, bound to the presented context.
    Refresh,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Answer {
    pub command_id: String,
    pub verdict: Verdict,
    pub offer: Offer,
}

/// A record of `reset.replies`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AnswerWithToken {
    #[serde(flatten)]
    pub answer: Answer,
    /// For a code that was right. It is sealed for this command alone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sealed_token: Option<String>,
}

/// The ways on from here.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Offer {
    /// The factors that will do, strongest first. If a claim comes with any, its proof must be checked.
    pub factors: Vec<Factor>,
    pub can_refresh: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// The token is live. If `Valid`, and the intent was to redeem, the account is now claimed.
    Live(Validation),
    InvalidToken,
    /// The command came after its deadline.
    TooLate,
    /// What was asked for is recorded.
    Done,
    /// There is no such claim to complete or release.
    NoClaim,
    /// Only to an inquiry: a later mail has a link that works.
    Replaced,
}
