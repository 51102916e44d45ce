//! What the records of `reset.control` add up to.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use resetd_log::{Log, read_topic};
use resetd_model::caller::Caller;
use resetd_model::records::control::{List, Listing, Setting, Waiver};
use resetd_model::records::incident::{Baseline, Habits, Passes};
use resetd_model::records::{DecodeError, Envelope};
use resetd_model::time::Timestamp;
use resetd_model::topic::{Record, Topic};

use super::campaigns::Campaigns;
use super::rules::Rules;

#[derive(Default)]
pub struct ControlState {
    by_name: HashMap<String, Arc<Caller>>,
    by_key_hash: HashMap<String, Arc<Caller>>,
    /// By record key. Lapsed ones stay until the token worker removes their records.
    listings: HashMap<String, Listing>,
    /// Grows with each record, so that a follower can tell whether anything has changed.
    pub version: u64,
    pub rules: Rules,
    pub campaigns: Campaigns,
    /// By sender.
    pub baselines: HashMap<String, Baseline>,
    /// By sender.
    pub habits: HashMap<String, Habits>,
    /// By slot.
    pub passes: HashMap<u8, Passes>,
    /// By user id. Lapsed ones stay until the token worker removes their records.
    pub waivers: HashMap<String, Waiver>,
    pub retired_keys: BTreeSet<String>,
    pub attack_until: Timestamp,
    pub paused: bool,
    pub revoke_before: Timestamp,
}

impl ControlState {
    /// The state as of now, for a command that does not stay to follow it.
    pub fn read(log: &dyn Log) -> anyhow::Result<Self> {
        let mut state = Self::default();
        read_topic(log, Topic::Control, |record| Ok(state.apply(&record)?))?;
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
        key.strip_prefix("waiver/").and_then(|user_id| self.waivers.remove(user_id));
        let Some(value) = &record.value else { return Ok(()) };
        match Envelope::<Setting>::decode(value).map(|envelope| envelope.body) {
            Ok(Setting::Caller(caller)) => {
                let caller = Arc::new(caller);
                self.by_key_hash.insert(caller.key_hash.clone(), caller.clone());
                self.by_name.insert(caller.name.clone(), caller);
            }
            Ok(Setting::Pause { paused }) => self.paused = paused,
            // Two replicas may each write one at the same moment.
            Ok(Setting::RevokeBefore { time }) => self.revoke_before = self.revoke_before.max(time),
            Ok(Setting::Listing(listing)) => drop(self.listings.insert(key.into_owned(), listing)),
            Ok(Setting::RetiredKey { key_id }) => self.retired_keys.extend([key_id]),
            Ok(Setting::Attack { until }) => self.attack_until = until,
            Ok(Setting::Rule(rule)) => self.rules.insert(rule),
            Ok(Setting::Baseline(baseline)) => {
                drop(self.baselines.insert(baseline.sender.clone(), *baseline))
            }
            Ok(Setting::Campaign { campaign }) => self.campaigns.latest = Some(campaign),
            Ok(Setting::CampaignProgress(progress)) => {
                self.campaigns.progress.insert(progress.partition, progress);
            }
            Ok(Setting::Habits(habits)) => drop(self.habits.insert(habits.sender.clone(), habits)),
            Ok(Setting::Passes(passes)) => drop(self.passes.insert(passes.slot, passes)),
            Ok(Setting::Waiver { member, waiver }) => drop(self.waivers.insert(member, waiver)),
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

    /// The account's, if it is in force or yet to be.
    pub fn waiver(&self, user_id: &str, now: Timestamp) -> Option<&Waiver> {
        self.waivers.get(user_id).filter(|waiver| waiver.stands(self.revoke_before, now))
    }

    /// Lapsed ones too.
    pub fn listings(&self) -> impl Iterator<Item = &Listing> {
        self.listings.values()
    }
}
