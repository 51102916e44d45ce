//! The settings that a new topic asks for, and what it settles for where a service has limits.

use std::time::Duration;

use resetd_base::config::Config;
use resetd_model::time::DAY;
use resetd_model::topic::Topic;

use crate::keep::{BRIEFLY, Keep, OVER_A_DAY};

pub const POLICY: &str = "cleanup.policy";
pub const RETENTION: &str = "retention.ms";
pub const SIZE: &str = "retention.bytes";
pub const IN_SYNC: &str = "min.insync.replicas";
pub const UNCLEAN: &str = "unclean.leader.election.enable";
pub const TOMBSTONES: &str = "delete.retention.ms";
pub const COMPACTED_WITHIN: &str = "max.compaction.lag.ms";
pub const BATCH: &str = "max.message.bytes";
pub const COMPRESSION: &str = "compression.type";

pub const UNLIMITED: &str = "-1";
/// In `kafka.topic_settings`: leave the setting to the broker.
pub const DEFAULT: &str = "default";

/// A broker whose clock runs ahead must not delete what a verifier holds to be due still.
const CLOCK_MARGIN: Duration = Duration::from_mins(10);
pub const TOMBSTONES_KEPT: Duration = Duration::from_hours(1);
const HOUR: Duration = Duration::from_hours(1);

/// A setting and the values that will do, the best first. `None` leaves it to the broker.
pub struct Wish {
    pub key: String,
    pub values: Vec<Option<String>>,
}

pub fn ms(duration: Duration) -> String {
    duration.as_millis().to_string()
}

/// A majority, but never all of several: the restart of one broker must not stop writes.
pub fn in_sync(replicas: usize) -> usize {
    (replicas / 2 + 1).min(replicas.saturating_sub(1)).max(1)
}

/// `None` is for ever.
pub fn retention(config: &Config, topic: Topic) -> Option<Duration> {
    match Keep::of(topic) {
        // Kafka cannot tell what has been consumed, so this is how long a stage may be down.
        Keep::UntilConsumed | Keep::Retention => Some(config.log.retention),
        Keep::Briefly => Some(BRIEFLY),
        Keep::LatestForADay => Some(OVER_A_DAY),
        Keep::LatestByKey => None,
        Keep::AuditRetention => config.audit.retention.map(|retention| retention + CLOCK_MARGIN),
    }
}

/// In the order in which they are given up when a refusal names none.
pub fn wishes(config: &Config, topic: Topic, replicas: usize) -> Vec<Wish> {
    let must = |key: &str, values: &[&str]| Wish {
        key: key.to_owned(),
        values: values.iter().map(|value| Some((*value).to_owned())).collect(),
    };
    let may = |key: &str, values: &[&str]| {
        let mut wish = must(key, values);
        wish.values.push(None);
        wish
    };
    let (keep, kept) = (Keep::of(topic), retention(config, topic).map_or(UNLIMITED.to_owned(), ms));
    let roll = match keep {
        Keep::UntilConsumed | Keep::Retention => HOUR * 6,
        Keep::Briefly => BRIEFLY,
        Keep::LatestByKey | Keep::LatestForADay => HOUR,
        Keep::AuditRetention => DAY * if config.audit.retention.is_some() { 1 } else { 7 },
    };
    // Only a closed segment is deleted or compacted, so a longer one is tried before the broker's week.
    let rolls = Vec::from_iter([HOUR * 4, DAY].into_iter().filter(|longer| *longer > roll).map(ms));
    let rolls = [vec![ms(roll)], rolls].concat();
    let mut wishes = vec![may("segment.ms", &Vec::from_iter(rolls.iter().map(String::as_str)))];
    if matches!(keep, Keep::LatestByKey | Keep::LatestForADay) {
        // Small segments, since a new owner must read all that is not yet compacted. The second size is
        // the least that Confluent Cloud takes.
        wishes.push(may("segment.bytes", &["16777216", "52428800"]));
        wishes.push(may(TOMBSTONES, &[&ms(TOMBSTONES_KEPT)]));
    }
    if topic == Topic::Secrets {
        // Otherwise a secret outlasts its tombstone until half of the topic is new.
        wishes.push(may(COMPACTED_WITHIN, &[&ms(DAY)]));
    }
    if topic == Topic::Requested {
        // librdkafka refetches for ever a batch that inflates past 100 MB. This has the broker
        // inflate each batch itself, and refuse its producer if it is too big.
        wishes.extend([may(COMPRESSION, &["uncompressed"]), may(BATCH, &["2097152"])]);
    }
    wishes.extend([
        may(UNCLEAN, &["false"]),
        may(IN_SYNC, &[&in_sync(replicas).to_string()]),
        may(SIZE, &[UNLIMITED]),
    ]);
    wishes.extend(match keep {
        // The retention counts only if someone adds `delete` to the policy.
        Keep::LatestByKey => [may(RETENTION, &[&kept]), must(POLICY, &["compact"])],
        Keep::LatestForADay => [may(RETENTION, &[&kept]), must(POLICY, &["compact,delete", "delete"])],
        Keep::Briefly => [may(RETENTION, &[&kept, &ms(HOUR), &ms(DAY)]), must(POLICY, &["delete"])],
        _ => [must(RETENTION, &[&kept]), must(POLICY, &["delete"])],
    });
    for (key, value) in config.kafka.settings_of(topic) {
        wishes.retain(|wish| wish.key != key);
        wishes.push(Wish { key: key.to_owned(), values: vec![(value != DEFAULT).then(|| value.to_owned())] });
    }
    wishes
}
