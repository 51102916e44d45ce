//! `reset.control`: the facts that outlive the horizon.

use serde::{Deserialize, Serialize};

use super::Envelope;
use super::campaign::{Campaign, Progress};
use super::event::Credential;
use super::incident::{Baseline, Habits, Passes};
use crate::caller::Caller;
use crate::id::random_id;
use crate::rule::Rule;
use crate::time::Timestamp;
use crate::topic::{Outgoing, Topic};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "setting", rename_all = "snake_case")]
pub enum Setting {
    Caller(Caller),
    Pause {
        paused: bool,
    },
    /// Tokens issued at or before this are dead.
    RevokeBefore {
        time: Timestamp,
    },
    Listing(Listing),
    RetiredKey {
        key_id: String,
    },
    /// Until then, anonymous requests need a CAPTCHA and every request is riskier.
    Attack {
        until: Timestamp,
    },
    Rule(Rule),
    Baseline(Box<Baseline>),
    Campaign {
        campaign: Campaign,
    },
    CampaignProgress(Progress),
    Habits(Habits),
    Passes(Passes),
    Waiver {
        member: String,
        waiver: Waiver,
    },
    /// A kind from a later release.
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum List {
    /// Addresses that bounced hard, by digest. They get no reset mail.
    Suppressed,
    /// Accounts whose owner disowned a password change, by user id.
    Flagged,
}

impl List {
    /// The key of a member's record.
    pub fn key(self, member: &str) -> String {
        format!("{}/{member}", if self == Self::Suppressed { "suppressed" } else { "flagged" })
    }

    /// The record that takes a member off the list.
    pub fn removal(self, member: &str) -> Outgoing {
        Outgoing::tombstone(Topic::Control, &self.key(member))
    }
}

/// A member of a list, for a while.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listing {
    pub list: List,
    pub member: String,
    pub until: Timestamp,
    /// The story that put it there.
    pub cause: String,
}

/// Leave for one reset without a second factor.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Waiver {
    /// Also names the notice that tells the owner.
    pub jti: String,
    pub granted_at: Timestamp,
    pub starts_at: Timestamp,
    pub expires_at: Timestamp,
    /// It is void once the password or the address has changed.
    pub credential: Credential,
}

impl Waiver {
    pub fn removal(user_id: &str) -> Outgoing {
        Outgoing::tombstone(Topic::Control, &format!("waiver/{user_id}"))
    }

    /// Whether it is in force or yet to be. Revoking all links ends it, so no restore can bring one back.
    pub fn stands(&self, all_revoked_before: Timestamp, now: Timestamp) -> bool {
        all_revoked_before < self.granted_at && now < self.expires_at
    }
}

impl Baseline {
    pub fn removal(sender: &str) -> Outgoing {
        Outgoing::tombstone(Topic::Control, &format!("baseline/{sender}"))
    }
}

impl Setting {
    pub fn outgoing(self, now: Timestamp) -> Outgoing {
        let key = match &self {
            Self::Caller(caller) => format!("caller/{}", caller.name),
            Self::Pause { .. } => "pause".to_owned(),
            Self::RevokeBefore { .. } => "revoke-before".to_owned(),
            Self::Listing(listing) => listing.list.key(&listing.member),
            Self::RetiredKey { key_id } => format!("retired-key/{key_id}"),
            Self::Attack { .. } => "attack".to_owned(),
            Self::Rule(rule) => rule.kind.key(&rule.subject),
            Self::Baseline(baseline) => Baseline::removal(&baseline.sender).key,
            Self::Campaign { .. } => "campaign".to_owned(),
            Self::CampaignProgress(progress) => format!("campaign/{}", progress.partition),
            Self::Habits(habits) => format!("habits/{}", habits.sender),
            Self::Passes(passes) => format!("passes/{}", passes.slot),
            Self::Waiver { member, .. } => Waiver::removal(member).key,
            Self::Unknown => "unknown".to_owned(),
        };
        Outgoing::new(Topic::Control, &key, Envelope::new(&random_id(), None, now, self).encode())
    }
}
