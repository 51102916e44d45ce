//! `reset.control`: the facts that outlive the horizon. Every process follows the whole topic.

mod follower;
mod rule;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use self::follower::Control;
pub use self::rule::{NETWORK_BLOCKED, Rule, RuleKind, Rules};
use crate::id::random_id;
use crate::log::{self, Log, Outgoing, Record, Topic};
use crate::records::incident::Baseline;
use crate::records::{DecodeError, Envelope};
use crate::time::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    /// Ask for resets, on behalf of a user's address and device
    Request,
    /// Check and redeem tokens, and check passwords in the built-in directory
    Redeem,
    /// Get a mail past an account's limit (includes `request`)
    Override,
    /// Pass on bounces and complaints
    Bounces,
    /// Use the admin API and the dashboard
    Admin,
}

impl Scope {
    pub fn name(self) -> &'static str {
        match self {
            Self::Request => "request",
            Self::Redeem => "redeem",
            Self::Override => "override",
            Self::Bounces => "bounces",
            Self::Admin => "admin",
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Caller {
    pub name: String,
    pub scopes: Vec<Scope>,
    /// SHA-256 of the API key. The key has 256 random bits, so it needs no slow hash.
    pub key_hash: String,
    /// The API key, sealed under the callers key in the context of `name`.
    pub sealed_key: String,
}

impl Caller {
    /// The record that revokes a caller's key.
    pub fn removal(name: &str) -> Outgoing {
        Outgoing::tombstone(Topic::Control, &format!("caller/{name}"))
    }

    pub fn may(&self, scope: Scope) -> bool {
        self.scopes.contains(&scope) || (scope == Scope::Request && self.may(Scope::Override))
    }
}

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
    fn key(self, member: &str) -> String {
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
            Self::Unknown => "unknown".to_owned(),
        };
        Outgoing::new(Topic::Control, &key, Envelope::new(&random_id(), None, now, self).encode())
    }
}

#[derive(Default)]
pub struct ControlState {
    by_name: HashMap<String, Arc<Caller>>,
    by_key_hash: HashMap<String, Arc<Caller>>,
    /// By record key. Lapsed ones stay until the token worker removes their records.
    listings: HashMap<String, Listing>,
    /// Grows with each record, so that a follower can tell whether anything has changed.
    pub version: u64,
    pub rules: Rules,
    /// By sender.
    pub baselines: HashMap<String, Baseline>,
    pub retired_keys: BTreeSet<String>,
    pub attack_until: Timestamp,
    pub paused: bool,
    pub revoke_before: Timestamp,
}

impl ControlState {
    /// The state as of now, for a command that does not stay to follow it.
    pub fn read(log: &dyn Log) -> anyhow::Result<Self> {
        let mut state = Self::default();
        log::read_topic(log, Topic::Control, |record| Ok(state.apply(&record)?))?;
        Ok(state)
    }

    pub fn apply(&mut self, record: &Record) -> Result<(), DecodeError> {
        self.version += 1;
        let name = record.key.strip_prefix(b"caller/").and_then(|name| str::from_utf8(name).ok());
        if let Some(replaced) = name.and_then(|name| self.by_name.remove(name)) {
            self.by_key_hash.remove(&replaced.key_hash);
        }
        let key = String::from_utf8_lossy(&record.key);
        self.listings.remove(&*key);
        self.rules.remove(&key);
        key.strip_prefix("baseline/").and_then(|sender| self.baselines.remove(sender));
        let Some(value) = &record.value else { return Ok(()) };
        match Envelope::<Setting>::decode(value).map(|envelope| envelope.body) {
            Ok(Setting::Caller(caller)) => {
                let caller = Arc::new(caller);
                self.by_key_hash.insert(caller.key_hash.clone(), caller.clone());
                self.by_name.insert(caller.name.clone(), caller);
            }
            Ok(Setting::Pause { paused }) => self.paused = paused,
            Ok(Setting::RevokeBefore { time }) => self.revoke_before = time,
            Ok(Setting::Listing(listing)) => drop(self.listings.insert(key.into_owned(), listing)),
            Ok(Setting::RetiredKey { key_id }) => self.retired_keys.extend([key_id]),
            Ok(Setting::Attack { until }) => self.attack_until = until,
            Ok(Setting::Rule(rule)) => self.rules.insert(rule),
            Ok(Setting::Baseline(baseline)) => {
                drop(self.baselines.insert(baseline.sender.clone(), *baseline))
            }
            Ok(Setting::Unknown) => {}
            Err(error @ DecodeError::Newer(_)) => return Err(error),
            Err(error) => {
                tracing::error!(offset = record.offset, %error, "skipping a record of the control topic")
            }
        }
        Ok(())
    }

    pub fn callers(&self) -> impl Iterator<Item = &Caller> {
        self.by_name.values().map(Arc::as_ref)
    }

    pub fn caller_named(&self, name: &str) -> Option<Arc<Caller>> {
        self.by_name.get(name).cloned()
    }

    pub fn caller_with_key_hash(&self, hash: &str) -> Option<Arc<Caller>> {
        self.by_key_hash.get(hash).cloned()
    }

    pub fn is_listed(&self, list: List, member: &str, now: Timestamp) -> bool {
        self.listings.get(&list.key(member)).is_some_and(|listing| now < listing.until)
    }

    /// Lapsed ones too.
    pub fn listings(&self) -> impl Iterator<Item = &Listing> {
        self.listings.values()
    }
}
