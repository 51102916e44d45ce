//! What is wrong with a topic's settings, and what would mend it. No I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use humantime::format_duration;
use resetd_base::config::Config;
use resetd_model::time::DAY;
use resetd_model::topic::Topic;

use self::Gravity::{Fatal, Harmful, Risky};
use super::topic_wishes::{
    self, BATCH, COMPACTED_WITHIN, COMPRESSION, DEFAULT, IN_SYNC, POLICY, RETENTION, SIZE, TOMBSTONES,
    TOMBSTONES_KEPT, UNCLEAN, UNLIMITED, ms,
};
use crate::keep::Keep;

/// librdkafka fills a batch up to this, and does not split one that the broker refuses.
const LARGEST_BATCH: u64 = 1_000_000;
const KAFKAS_LARGEST_BATCH: u64 = 1_048_588;

/// How much is wrong with a topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Gravity {
    /// Worth a warning.
    Risky,
    /// It will break a promise, so `doctor` fails. Stages only warn, since stopping them would save nothing.
    Harmful,
    /// Stages would act on what is left of their records, so they do not start.
    Fatal,
}

pub struct Found {
    pub value: String,
    /// Set on the topic, and not taken from the broker.
    pub is_own: bool,
}

/// A service may describe only some. What it leaves out is not judged.
pub type Settings = BTreeMap<String, Found>;

pub struct Fault {
    pub gravity: Gravity,
    pub key: &'static str,
    pub right_value: String,
    /// Whether `topics create` sets the right value: that deletes nothing, and undoes no sound choice.
    pub is_mendable: bool,
    /// Without the advice.
    pub text: String,
}

impl Fault {
    pub fn with_advice(&self) -> String {
        let Self { text, key, right_value, .. } = self;
        match self.is_mendable {
            true => format!("{text}; run `resetd topics create`, which sets {key}={right_value}"),
            false => format!("{text}; set its {key}={right_value}"),
        }
    }
}

pub fn faults(config: &Config, topic: Topic, replicas: usize, settings: &Settings) -> Vec<Fault> {
    let mut judge = Judge { config, topic, settings, faults: Vec::new() };
    judge.cleanup();
    judge.replication(replicas);
    judge.batches();
    judge.faults
}

/// Whether two values mean the same to Kafka, which takes a list in any order and trims its items.
pub fn is_same(one: &str, other: &str) -> bool {
    let items = |list: &str| {
        let mut items = Vec::from_iter(list.split(',').map(|item| item.trim().to_ascii_lowercase()));
        items.sort();
        items.dedup();
        items
    };
    items(one) == items(other)
}

struct Judge<'a> {
    config: &'a Config,
    topic: Topic,
    settings: &'a Settings,
    faults: Vec<Fault>,
}

impl Judge<'_> {
    fn value(&self, key: &str) -> Option<&str> {
        self.settings.get(key).map(|found| found.value.trim())
    }

    /// `None` also for a negative number, which is Kafka's "no limit".
    fn limit(&self, key: &str) -> Option<u64> {
        self.value(key)?.parse().ok()
    }

    fn is_inherited(&self, key: &str) -> bool {
        self.settings.get(key).is_some_and(|found| !found.is_own)
    }

    fn note(&mut self, gravity: Gravity, key: &'static str, why: &str, right: impl ToString, mend: bool) {
        let Some(Found { value, is_own }) = self.settings.get(key) else { return };
        let (name, source) =
            (self.config.kafka.topic_name(self.topic), if *is_own { "" } else { " from the broker" });
        let text = format!("the topic {name} has {key}={value}{source}, {why}");
        let mut fault = Fault { gravity, key, right_value: right.to_string(), is_mendable: mend, text };
        match self.config.kafka.settings_of(self.topic).get(key).copied() {
            None => {}
            Some(given) if given != DEFAULT && !is_same(given, value) => {
                (fault.right_value, fault.is_mendable) = (given.to_owned(), true);
            }
            // The operator knows, and perhaps the service leaves no choice. But `audit.retention` and
            // `log.retention` are the way to keep records for less time.
            Some(_) if gravity == Harmful && key != RETENTION => {
                (fault.gravity, fault.is_mendable) = (Risky, false);
            }
            Some(_) => fault.is_mendable = false,
        }
        self.faults.push(fault);
    }

    fn cleanup(&mut self) {
        let has = |word: &str| {
            Some(self.value(POLICY)?.split(',').any(|item| item.trim().eq_ignore_ascii_case(word)))
        };
        let (compacts, deletes) = (has("compact"), has("delete"));
        let keep = Keep::of(self.topic);
        if keep == Keep::LatestByKey {
            return self.latest_by_key(compacts, deletes);
        }
        if deletes != Some(false) {
            self.retention();
            self.size();
        }
        if compacts == Some(true) && keep != Keep::LatestForADay {
            let (gravity, why) = match self.topic {
                Topic::Requested | Topic::Commands | Topic::Events | Topic::Mail => {
                    (Fatal, "but must keep every record, and compaction drops all but the last of each key")
                }
                Topic::Audit => (Harmful, "so whoever can write to it can erase a record"),
                _ => (Risky, "but is not meant to be compacted"),
            };
            // Without `delete` no retention has applied so far, and one would begin to.
            let is_unlimited = self.limit(RETENTION).or(self.limit(SIZE)).is_none();
            self.note(gravity, POLICY, why, "delete", deletes == Some(true) || is_unlimited);
        }
    }

    fn latest_by_key(&mut self, compacts: Option<bool>, deletes: Option<bool>) {
        let lost = match self.topic {
            Topic::Control => "keys would stop working and a pause would lift itself",
            Topic::Secrets => "the audit trail's personal data would be lost, or never erased",
            _ => "waiting mail would be lost",
        };
        if compacts == Some(false) {
            self.note(Fatal, POLICY, &format!("but must be compacted, or {lost}"), "compact", true);
        } else if deletes == Some(true) {
            for key in [RETENTION, SIZE] {
                if self.limit(key).is_some() {
                    let why = format!("and `delete` in its {POLICY}, so {lost}");
                    self.note(Fatal, key, &why, UNLIMITED, true);
                }
            }
        }
        if self.topic == Topic::Secrets
            && self.limit(COMPACTED_WITHIN).is_some_and(|lag| Duration::from_millis(lag) > DAY)
        {
            self.note(Risky, COMPACTED_WITHIN, "so an erasure may take longer than a day", ms(DAY), true);
        }
        if self.limit(TOMBSTONES).is_some_and(|kept| Duration::from_millis(kept) < TOMBSTONES_KEPT) {
            self.note(Risky, TOMBSTONES, "so a slow reader can miss a removal", ms(TOMBSTONES_KEPT), true);
        }
    }

    /// A topic's own retention is somebody's decision about personal data, so it is never mended.
    fn retention(&mut self) {
        if self.value(RETENTION).is_none() {
            return;
        }
        let (config, wanted) = (self.config, topic_wishes::retention(self.config, self.topic));
        let found = self.limit(RETENTION).map_or(Duration::MAX, Duration::from_millis);
        let at_least = |least: Duration, or: &str| {
            let why = format!("but must keep records for at least {}, or {or}", format_duration(least));
            (found < least).then_some((Harmful, why))
        };
        let too_short = match (self.topic, config.audit.retention) {
            (Topic::Audit, None) => (found < Duration::MAX)
                .then(|| (Harmful, "so its chains would lose their start (see `audit.retention`)".into())),
            (Topic::Audit, Some(promised)) => (found < promised)
                .then(|| (Harmful, "so it drops records sooner than `audit.retention`".into())),
            (Topic::Events, _) => at_least(config.horizon(), "a rebuild would miss some"),
            (Topic::Requested | Topic::Commands | Topic::Mail, _) => {
                at_least(config.requests.max_age, "work that waits would be lost")
            }
            (Topic::Captchas, _) => wanted.and_then(|least| at_least(least, "a proof could count twice")),
            (Topic::Quota, _) => at_least(Duration::from_hours(25), "the daily cap would miss mail"),
            _ => None,
        };
        let follows_the_log = matches!(Keep::of(self.topic), Keep::UntilConsumed | Keep::Retention);
        let too_short = too_short.or_else(|| {
            (follows_the_log && found < config.log.retention)
                .then(|| (Risky, "so it drops records sooner than `log.retention`".into()))
        });
        let right = wanted.map_or(UNLIMITED.to_owned(), ms);
        if let Some((gravity, why)) = too_short {
            self.note(gravity, RETENTION, &why, right, self.is_inherited(RETENTION));
        } else if self.topic == Topic::Audit && wanted.is_some_and(|wanted| found > wanted) {
            self.note(
                Risky,
                RETENTION,
                "so it keeps records for longer than `audit.retention`",
                right,
                false,
            );
        }
    }

    fn size(&mut self) {
        if self.limit(SIZE).is_none() {
            return;
        }
        let (gravity, why) = match self.topic {
            Topic::Audit => (Harmful, "so its chains would lose their start"),
            Topic::Events => (Harmful, "so a flood would push out events that a rebuild and the trail need"),
            // Such a limit may be meant, to protect the brokers' disks.
            _ => (Risky, "so a flood can push out records before they are read"),
        };
        self.note(gravity, SIZE, why, UNLIMITED, gravity == Harmful || self.is_inherited(SIZE));
    }

    fn replication(&mut self, replicas: usize) {
        if self.value(UNCLEAN).is_some_and(|value| is_same(value, "true")) {
            let gravity = if replicas > 1 && Keep::of(self.topic) != Keep::Briefly { Harmful } else { Risky };
            self.note(
                gravity,
                UNCLEAN,
                "so a new leader may lack records that were acknowledged",
                false,
                true,
            );
        }
        let Some(found) = self.limit(IN_SYNC).and_then(|found| usize::try_from(found).ok()) else { return };
        let right = topic_wishes::in_sync(replicas);
        let (gravity, why) = match found {
            _ if found > replicas => (Harmful, "so brokers may refuse every write"),
            _ if found == replicas && replicas > 1 => (Risky, "so the restart of one broker stops resets"),
            1 if right > 1 => (Risky, "so a record may be acknowledged that only one broker has"),
            _ => return,
        };
        self.note(gravity, IN_SYNC, &format!("and {replicas} replica(s), {why}"), right, true);
    }

    fn batches(&mut self) {
        let is_public = self.topic == Topic::Requested;
        if self.limit(BATCH).is_some_and(|bytes| bytes < LARGEST_BATCH) {
            // On the public topic it may be meant, to limit publishers.
            let is_meant = is_public && !self.is_inherited(BATCH);
            let why = "so the broker can refuse a full batch, and a stage would try it for ever";
            self.note(if is_meant { Risky } else { Harmful }, BATCH, why, KAFKAS_LARGEST_BATCH, !is_meant);
        }
        if is_public && self.value(COMPRESSION).is_some_and(|value| value != "uncompressed") {
            let why = "so a publisher's batch that inflates past 100 MB stops its partition";
            self.note(Risky, COMPRESSION, why, "uncompressed", self.is_inherited(COMPRESSION));
        }
    }
}

#[cfg(test)]
mod tests;
