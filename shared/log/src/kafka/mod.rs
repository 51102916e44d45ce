//! The log on Apache Kafka.

mod admin;
mod appender;
mod client;
mod convert;
mod login;
mod member;
pub mod partitions;
mod reader;
mod topic_checks;
mod topic_faults;
mod topic_ids;
mod topic_wishes;
pub mod topics;
mod transaction;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::{Offset, TopicPartitionList};
use resetd_base::config;
use resetd_base::work_signal::WorkSignal;
use resetd_model::topic::{Outgoing, Topic};

use self::appender::Appender;
use self::client::{Clients, Detached, Logged};
use self::convert::unavailable;
use self::topic_checks::Checks;
use crate::seam::{
    Acknowledgement, Log, LogError, Mark, Member, NotedPositions, Offsets, Partitions, Reader, TopicIds,
};

const QUERY_DEADLINE: Duration = Duration::from_secs(5);

type Probe = Arc<Detached<BaseConsumer<Logged>>>;

pub struct KafkaLog {
    clients: Clients,
    /// Clients that only ask questions, by group and isolation level. Each is made on first use.
    probes: Mutex<BTreeMap<(Option<String>, &'static str), Probe>>,
    appender: Appender,
    checks: Checks,
}

impl KafkaLog {
    pub fn open(config: &config::Kafka) -> anyhow::Result<Self> {
        let log = Self {
            clients: Clients::new(config)?,
            probes: Mutex::default(),
            appender: Appender::default(),
            checks: Checks::default(),
        };
        // Brings a bad property or certificate to light at start.
        log.probe(None, "read_uncommitted")?;
        Ok(log)
    }

    /// It also checks each topic's settings before the first use.
    pub fn open_for_stages(config: &config::Config) -> anyhow::Result<Self> {
        Ok(Self { checks: Checks::with_settings(config), ..Self::open(&config.kafka)? })
    }

    fn probe(&self, stage: Option<&str>, isolation: &'static str) -> Result<Probe, LogError> {
        let key = (stage.map(|stage| self.clients.group(stage)), isolation);
        let mut probes = self.probes.lock();
        if let Some(probe) = probes.get(&key) {
            probe.drain();
            return Ok(probe.clone());
        }
        let mut settings = vec![("isolation.level", isolation)];
        settings.extend(key.0.as_deref().map(|group| ("group.id", group)));
        let probe = Arc::new(Detached::new(self.clients.consumer(&settings, Logged::default())?));
        probes.insert(key, probe.clone());
        Ok(probe)
    }

    /// A probe that fails is dropped. librdkafka would go on asking a dead broker that it remembers
    /// as the leader, until its metadata aged out minutes later.
    fn ask<T>(
        &self,
        group: Option<&str>,
        isolation: &'static str,
        question: impl FnOnce(&Probe) -> Result<T, LogError>,
    ) -> Result<T, LogError> {
        let probe = self.probe(group, isolation)?;
        question(&probe).map_err(|error| {
            self.probes.lock().retain(|_, kept| !Arc::ptr_eq(kept, &probe));
            match error {
                LogError::Unavailable(error) => LogError::Unavailable(probe.explain(error)),
                other => other,
            }
        })
    }

    fn list(
        &self,
        topic: Topic,
        partitions: &Partitions,
        offset: Offset,
    ) -> Result<TopicPartitionList, LogError> {
        convert::list(&self.clients.topic(topic), partitions.iter().map(|partition| (*partition, offset)))
    }
}

impl Log for KafkaLog {
    fn identity(&self) -> Result<String, LogError> {
        let cluster = self.ask(None, "read_uncommitted", |probe| {
            probe.client().fetch_cluster_id(QUERY_DEADLINE).ok_or_else(|| unavailable("no broker answered"))
        })?;
        Ok(format!("kafka:{cluster}:{}", self.clients.config.topic_prefix))
    }

    fn partitions(&self, topic: Topic) -> Result<Partitions, LogError> {
        let metadata = partitions::metadata(self, topic)?;
        let partitions = partitions::check(&self.clients.config, topic, &metadata)?;
        self.checks.run(self, topic, &metadata)?;
        Ok(partitions)
    }

    fn offsets(&self, topic: Topic, partitions: &Partitions, mark: Mark) -> Result<Offsets, LogError> {
        if partitions.is_empty() {
            return Ok(Offsets::new());
        }
        // The broker answers according to the client's isolation level.
        let (isolation, wanted) = match mark {
            Mark::First => ("read_uncommitted", Offset::Beginning),
            Mark::Time(time) => ("read_uncommitted", Offset::Offset(time.0.max(0))),
            Mark::Committed => ("read_committed", Offset::End),
            Mark::Written => ("read_uncommitted", Offset::End),
        };
        // Taken first, so that a record which arrives between the two questions is not skipped.
        let mut offsets = match mark {
            Mark::Time(_) => self.offsets(topic, partitions, Mark::Written)?,
            _ => Offsets::new(),
        };
        let list = self.list(topic, partitions, wanted)?;
        offsets.extend(self.ask(None, isolation, |probe| {
            convert::offsets(&probe.offsets_for_times(list, QUERY_DEADLINE).map_err(unavailable)?)
        })?);
        if offsets.len() < partitions.len() {
            return Err(unavailable("a partition has no leader"));
        }
        Ok(offsets)
    }

    fn positions(&self, stage: &str, topic: Topic, partitions: &Partitions) -> Result<Offsets, LogError> {
        if partitions.is_empty() {
            return Ok(Offsets::new());
        }
        let list = self.list(topic, partitions, Offset::Invalid)?;
        self.ask(Some(stage), "read_uncommitted", |probe| {
            convert::offsets(&probe.committed_offsets(list, QUERY_DEADLINE).map_err(unavailable)?)
        })
    }

    fn append(&self, record: Outgoing) -> Acknowledgement {
        self.appender.append(&self.clients, &record)
    }

    fn reader(&self, topic: Topic, from: &Offsets, wake: &WorkSignal) -> Result<Box<dyn Reader>, LogError> {
        Ok(Box::new(reader::KafkaReader::new(&self.clients, topic, from, "read_committed", wake)?))
    }

    fn join(
        &self,
        stage: &str,
        instance: &str,
        input: Topic,
        wake: &WorkSignal,
    ) -> Result<Box<dyn Member>, LogError> {
        Ok(Box::new(member::KafkaMember::join(&self.clients, stage, instance, input, wake)?))
    }

    /// Kafka lists only the groups that have had a member, and that this login may describe.
    fn is_running(&self, stage: &str) -> Result<Option<bool>, LogError> {
        let name = self.clients.group(stage);
        self.ask(None, "read_uncommitted", |probe| {
            let list = probe.fetch_group_list(Some(&name), QUERY_DEADLINE).map_err(unavailable)?;
            Ok(list.groups().first().map(|group| !matches!(group.state(), "Empty" | "Dead")))
        })
    }

    fn is_shared(&self) -> bool {
        true
    }

    /// A miss of a short deadline says nothing against the probe, so it is kept.
    fn topic_ids(&self, topics: &[Topic], deadline: Duration) -> Result<TopicIds, LogError> {
        let names: BTreeMap<String, Topic> =
            topics.iter().map(|topic| (self.clients.topic(*topic), *topic)).collect();
        let ids =
            topic_ids::describe(self.probe(None, "read_uncommitted")?.client(), names.keys(), deadline)?;
        Ok(ids.into_iter().filter_map(|(name, id)| Some((*names.get(&name)?, id))).collect())
    }

    fn noted_positions(
        &self,
        stage: &str,
        topic: Topic,
        partitions: &Partitions,
    ) -> Result<NotedPositions, LogError> {
        let list = self.list(topic, partitions, Offset::Invalid)?;
        self.ask(Some(stage), "read_committed", |probe| {
            let answer = probe.committed_offsets(list, QUERY_DEADLINE).map_err(unavailable)?;
            let offsets = convert::offsets(&answer)?;
            let noted = answer.elements().into_iter().filter_map(|element| {
                let next = offsets.get(&element.partition())?;
                Some((element.partition(), (*next, element.metadata().to_owned())))
            });
            Ok(noted.collect())
        })
    }

    fn uncommitted_reader(
        &self,
        topic: Topic,
        from: &Offsets,
        wake: &WorkSignal,
    ) -> Result<Box<dyn Reader>, LogError> {
        Ok(Box::new(reader::KafkaReader::new(&self.clients, topic, from, "read_uncommitted", wake)?))
    }
}
