//! `resetd topics create`: makes the topics that are missing, and mends the others.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use rdkafka::error::RDKafkaErrorCode::{TopicAlreadyExists, UnknownTopicOrPartition};
use rdkafka::metadata::Metadata;
use resetd_base::config::Config;
use resetd_model::topic::Topic;

use super::negotiate::{Terms, negotiate};
use super::strays;
use crate::kafka::KafkaLog;
use crate::kafka::admin::{self, CHANGE_DEADLINE, NewTopic};
use crate::kafka::partitions::{self, metadata};
use crate::kafka::topic_faults::{Found, Gravity, Settings, faults, is_same};
use crate::kafka::topic_wishes::{self, IN_SYNC, POLICY, RETENTION, SIZE, UNCLEAN, UNLIMITED};

/// A change reaches the brokers within moments. But a service may accept one and then ignore it.
const SHOW_DEADLINE: Duration = Duration::from_secs(10);
const ASK_EVERY: Duration = Duration::from_millis(20);
/// Set on a topic even while the broker's default is right, since that default can change.
const PINNED: [&str; 5] = [POLICY, RETENTION, SIZE, UNCLEAN, IN_SYNC];

/// What became of one topic.
#[derive(Default)]
pub struct TopicOutcome {
    pub name: String,
    pub is_new: bool,
    pub changes: Vec<String>,
    pub warnings: Vec<String>,
    /// What an operator has yet to mend.
    pub errors: Vec<String>,
}

/// A topic that exists, and what was asked of it.
struct Mending {
    topic: Topic,
    metadata: Metadata,
    before: Settings,
    accepted: BTreeMap<String, String>,
    /// The broker's words, by setting.
    refused: BTreeMap<String, String>,
}

struct Run<'a> {
    config: &'a Config,
    log: KafkaLog,
}

/// An error means that nothing was changed. Otherwise it has done all that it could for every topic.
pub fn prepare_topics(config: &Config) -> anyhow::Result<Vec<TopicOutcome>> {
    let run = Run { config, log: KafkaLog::open(&config.kafka)? };
    let cluster = metadata(&run.log, Topic::Control)
        .with_context(|| format!("cannot reach Kafka at {}", config.kafka.brokers.join(",")))?;
    let factor = config.kafka.replication_factor;
    let replicas = factor.map_or(cluster.brokers().len().clamp(1, 3), |factor| factor.get() as usize);
    let missing = run.plan(replicas)?;

    let blank = |topic| TopicOutcome { name: config.kafka.topic_name(topic), ..TopicOutcome::default() };
    let mut outcomes = Topic::ALL.map(blank);
    let mut mendings = Vec::new();
    for (topic, outcome) in Topic::ALL.into_iter().zip(&mut outcomes) {
        if let Some(Err(error)) = missing.get(&topic).map(|terms| run.create(topic, replicas, terms, outcome))
        {
            outcome.errors.push(format!("cannot create the topic {}: {error:#}", outcome.name));
        }
    }
    for (topic, outcome) in Topic::ALL.into_iter().zip(&mut outcomes).filter(|(_, it)| it.errors.is_empty()) {
        match run.mend(topic, missing.contains_key(&topic)) {
            Ok(mending) => mendings.push((mending, outcome)),
            Err(error) => outcome.errors.push(format!("{error:#}")),
        }
    }
    let deadline = Instant::now() + SHOW_DEADLINE;
    for (mending, outcome) in mendings {
        for step in [run.review(&mending, deadline, outcome), run.gather_strays(&mending, outcome)] {
            outcome.errors.extend(step.err().map(|error| format!("{}: {error:#}", outcome.name)));
        }
    }
    Ok(outcomes.into_iter().chain(config.audit.erasable.then(|| run.prepare_secrets(replicas))).collect())
}

impl Run<'_> {
    /// resetd works without this topic, so a login that may make only the others gets a warning.
    fn prepare_secrets(&self, replicas: usize) -> TopicOutcome {
        let topic = Topic::Secrets;
        let mut outcome =
            TopicOutcome { name: self.config.kafka.topic_name(topic), ..TopicOutcome::default() };
        let mut prepare = || -> anyhow::Result<()> {
            let is_missing = partitions::error_in(&metadata(&self.log, topic)?).is_some();
            let refusals = self.vet_given(topic, replicas);
            ensure!(refusals.is_empty(), "{}", refusals.join("; "));
            if is_missing {
                let wishes = topic_wishes::wishes(self.config, topic, replicas);
                let terms =
                    negotiate(wishes, |settings| self.ask_to_create(topic, replicas, settings, true))??;
                self.create(topic, replicas, &terms, &mut outcome)?;
            }
            self.review(&self.mend(topic, is_missing)?, Instant::now() + SHOW_DEADLINE, &mut outcome)
        };
        if let Err(error) = prepare() {
            outcome
                .warnings
                .push(format!("it was not made or checked, and `resetd erase` needs it: {error:#}"));
        }
        outcome
    }

    /// Terms for each missing topic, or every reason for which one could not be made.
    fn plan(&self, replicas: usize) -> anyhow::Result<BTreeMap<Topic, Terms>> {
        let (mut missing, mut refusals) = (BTreeMap::new(), Vec::new());
        for topic in Topic::ALL {
            let (name, found) = (self.config.kafka.topic_name(topic), metadata(&self.log, topic)?);
            let exists = partitions::error_in(&found).is_none();
            refusals
                .extend(self.vet_given(topic, if exists { partitions::replicas(&found) } else { replicas }));
            if exists {
                continue;
            }
            let wishes = topic_wishes::wishes(self.config, topic, replicas);
            match negotiate(wishes, |settings| self.ask_to_create(topic, replicas, settings, true))? {
                Ok(terms) => drop(missing.insert(topic, terms)),
                Err(refusal) => refusals.push(format!("cannot create the topic {name}: {refusal}")),
            }
        }
        ensure!(
            refusals.is_empty(),
            "{}\nNothing was changed. See `kafka.replication_factor`, `kafka.partitions`, `kafka.topics`, \
             `kafka.topic_settings`, `log.retention` and `audit.retention`",
            refusals.join("\n")
        );
        Ok(missing)
    }

    /// Those of the operator's own values that would break a promise.
    fn vet_given(&self, topic: Topic, replicas: usize) -> Vec<String> {
        let best = |wish: topic_wishes::Wish| {
            Some((wish.key, Found { value: wish.values.into_iter().next()??, is_own: true }))
        };
        let settings =
            topic_wishes::wishes(self.config, topic, replicas).into_iter().filter_map(best).collect();
        let given = self.config.kafka.settings_of(topic);
        let faults = faults(self.config, topic, replicas, &settings).into_iter();
        faults
            .filter(|fault| fault.gravity > Gravity::Risky && given.contains_key(fault.key))
            .map(|fault| format!("with `kafka.topic_settings`, {}", fault.text))
            .collect()
    }

    fn ask_to_create(
        &self,
        topic: Topic,
        replicas: usize,
        settings: Vec<(&str, &str)>,
        is_trial: bool,
    ) -> admin::Answer<()> {
        let (kafka, replicas) = (&self.config.kafka, i32::try_from(replicas).unwrap_or(i32::MAX));
        let (name, partitions) = (kafka.topic_name(topic), partitions::count(kafka, topic));
        let answer =
            admin::create(&self.log, &NewTopic { name: &name, partitions, replicas, settings }, is_trial)?;
        // Another run may be making it just now.
        Ok(answer.or_else(
            |refusal| {
                if is_trial && refusal.code == TopicAlreadyExists { Ok(()) } else { Err(refusal) }
            },
        ))
    }

    fn create(
        &self,
        topic: Topic,
        replicas: usize,
        terms: &Terms,
        outcome: &mut TopicOutcome,
    ) -> anyhow::Result<()> {
        let create = |settings: Vec<(&str, &str)>| self.ask_to_create(topic, replicas, settings, false);
        match create(terms.settings())? {
            Ok(()) => outcome.warnings.extend(terms.concessions()),
            Err(refusal) if refusal.code == TopicAlreadyExists => return Ok(()),
            // A service may apply its limits only in earnest.
            Err(_) => {
                let terms = negotiate(topic_wishes::wishes(self.config, topic, replicas), create)??;
                outcome.warnings.extend(terms.concessions());
            }
        }
        outcome.is_new = true;
        Ok(())
    }

    fn mend(&self, topic: Topic, was_missing: bool) -> anyhow::Result<Mending> {
        let name = self.config.kafka.topic_name(topic);
        // The controller answers before the brokers know of the topic.
        let deadline = Instant::now() + if was_missing { CHANGE_DEADLINE } else { Duration::ZERO };
        let (metadata, before) = loop {
            match self.describe(topic, &name) {
                Err(_) if Instant::now() < deadline => std::thread::sleep(ASK_EVERY),
                described => break described?,
            }
        };
        let before = match before {
            // The right to create a topic does not include this one, and a new topic has what it asked for.
            Err(_) if was_missing => Settings::new(),
            other => other.with_context(|| format!("cannot read the settings of the topic {name}"))?,
        };
        if !partitions::unused(&self.config.kafka, topic, &metadata).is_empty() {
            partitions::check_none_was_served(&self.log)?;
        }
        let changes = self.changes(topic, partitions::replicas(&metadata), &before, was_missing);
        let (mut accepted, mut refused) = (BTreeMap::new(), BTreeMap::new());
        // One at a time, so that a setting which the service forbids holds up no other.
        for (key, value) in changes {
            match admin::set(&self.log, &name, &key, &value)? {
                Ok(()) => accepted.insert(key, value),
                Err(refusal) => refused.insert(key, refusal.to_string()),
            };
        }
        Ok(Mending { topic, metadata, before, accepted, refused })
    }

    /// The outer error may pass with time.
    fn describe(
        &self,
        topic: Topic,
        name: &str,
    ) -> anyhow::Result<(Metadata, Result<Settings, admin::Refusal>)> {
        let metadata = metadata(&self.log, topic)?;
        partitions::check(&self.config.kafka, topic, &metadata)?;
        match admin::describe_topic(&self.log, name)? {
            Err(refusal) if refusal.code == UnknownTopicOrPartition => Err(refusal).context(name.to_owned()),
            settings => Ok((metadata, settings)),
        }
    }

    /// In the order in which they are to be made.
    fn changes(
        &self,
        topic: Topic,
        replicas: usize,
        found: &Settings,
        is_new: bool,
    ) -> Vec<(String, String)> {
        let (given, mut changes) = (self.config.kafka.settings_of(topic), BTreeMap::new());
        let wishes = topic_wishes::wishes(self.config, topic, replicas);
        // What the policy refused a moment ago is not asked for again by another door.
        let is_settled = |key: &str| is_new && wishes.iter().any(|wish| wish.key == key);
        for wish in wishes.iter().filter(|wish| !is_settled(&wish.key)) {
            let (key, Some(Some(best))) = (wish.key.as_str(), wish.values.first()) else { continue };
            let is_due = match found.get(key) {
                None => given.contains_key(key),
                Some(Found { value, is_own }) if given.contains_key(key) => !is_own || !is_same(value, best),
                Some(Found { value, is_own }) => {
                    !is_own && PINNED.contains(&key) && (is_same(value, best) || best == UNLIMITED)
                }
            };
            changes.extend(is_due.then(|| (key.to_owned(), best.clone())));
        }
        let faults = faults(self.config, topic, replicas, found).into_iter();
        let mendable = faults.filter(|fault| fault.is_mendable && !is_settled(fault.key));
        changes.extend(mendable.map(|fault| (fault.key.to_owned(), fault.right_value)));
        let mut changes = Vec::from_iter(changes);
        // A new policy may put the retention in force, so that must be right first.
        changes.sort_by_key(|(key, _)| key == POLICY);
        changes
    }

    /// Reports only the changes that show, and judges the topic as it then is.
    fn review(&self, mending: &Mending, deadline: Instant, outcome: &mut TopicOutcome) -> anyhow::Result<()> {
        let Mending { topic, metadata, before, accepted, refused } = mending;
        let shows = |settings: &Settings, key: &str, value: &str| {
            settings.get(key).is_some_and(|found| found.is_own && is_same(&found.value, value))
        };
        let mut after = None;
        while !accepted.is_empty() {
            let settings = after.insert(admin::describe_topic(&self.log, &outcome.name)??);
            if accepted.iter().all(|(key, value)| shows(settings, key, value)) || Instant::now() > deadline {
                break;
            }
            std::thread::sleep(ASK_EVERY);
        }
        let (after, mut refused) = (after.as_ref().unwrap_or(before), refused.clone());
        for (key, value) in accepted {
            if !shows(after, key, value) {
                refused.insert(key.clone(), "it took the change, but does not show it".to_owned());
                continue;
            }
            outcome.changes.push(match before.get(key) {
                Some(Found { value: old, is_own: true }) => format!("set {key}={value}, which was {old}"),
                Some(Found { value: old, .. }) => format!("set {key}={value}; the broker's default is {old}"),
                None => format!("set {key}={value}"),
            });
        }
        for mut fault in faults(self.config, *topic, partitions::replicas(metadata), after) {
            fault.is_mendable = false;
            let text = match refused.remove(fault.key) {
                Some(words) => format!("{}; the broker refused {}: {words}", fault.text, fault.right_value),
                None => fault.with_advice(),
            };
            if fault.gravity == Gravity::Risky { &mut outcome.warnings } else { &mut outcome.errors }
                .push(text);
        }
        // Any other that was refused only pinned a value which is right already.
        for (key, value) in self.config.kafka.settings_of(*topic) {
            let failure = |words| format!("cannot set {key}={value} on the topic {}: {words}", outcome.name);
            outcome.errors.extend(refused.get(key).map(failure));
        }
        Ok(())
    }

    fn gather_strays(&self, mending: &Mending, outcome: &mut TopicOutcome) -> anyhow::Result<()> {
        let (kafka, topic) = (&self.config.kafka, mending.topic);
        let unused = partitions::unused(kafka, topic, &mending.metadata);
        if unused.is_empty() {
            return Ok(());
        }
        outcome.warnings.push(partitions::added_text(kafka, topic, &unused));
        let strays::Moved { count, left } = strays::bring_home(&self.log, topic, &unused)?;
        outcome
            .changes
            .extend((count > 0).then(|| format!("moved {count} record(s) out of added partitions")));
        ensure!(
            left.is_empty(),
            "these settings went to an added partition and never took effect. They are too old to move \
             safely, so give the orders again if they still hold: {left:?}"
        );
        Ok(())
    }
}
