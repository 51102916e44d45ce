//! What a stage may ask of the log, whichever it is.
//!
//! Readers see only committed records. Offsets rise but need not be dense. Every call has a
//! deadline; all but [`Log::append`] block, so they belong on a thread of their own.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use resetd_base::work_signal::WorkSignal;
use resetd_model::time::Timestamp;
use resetd_model::topic::{Outgoing, Record, Topic};
use resetd_model::{request, webhook};
use tokio::sync::oneshot;

/// How long an append may take before it counts as refused.
const APPEND_DEADLINE: Duration = Duration::from_secs(3);
/// A poll stops early once it holds this much, since outsiders choose the size of their records.
pub const MAX_POLL_BYTES: usize = 2 * 1024 * 1024;

pub type Partitions = BTreeSet<i32>;
/// An offset for each partition: always that of the next record, never of the last.
pub type Offsets = BTreeMap<i32, i64>;
/// The offsets just past what a commit wrote.
pub type Receipt = BTreeMap<(Topic, i32), i64>;
/// By partition: a stage's position, and the note that was committed with it.
pub type NotedPositions = BTreeMap<i32, (i64, String)>;
/// A topic that is made again under its old name gets another id. It is empty where the broker has no ids.
pub type TopicIds = BTreeMap<Topic, String>;

/// Named for what the caller does about it.
#[derive(Clone, Debug, thiserror::Error)]
pub enum LogError {
    /// Try again later. A write may or may not have happened.
    #[error("the log is unavailable: {0}")]
    Unavailable(String),
    /// Another member owns the partitions now. Forget them and join again.
    #[error("this member was fenced: {0}")]
    Fenced(String),
    /// Stop: only an operator can mend it.
    #[error("{0}")]
    Setup(String),
}

/// The headers that say who signed a request. [`crate::headers::READ`] lists all that resetd reads.
pub const HEADERS: [&str; 5] = [
    request::CALLER_HEADER,
    request::RELAY_HEADER,
    webhook::ID_HEADER,
    webhook::TIMESTAMP_HEADER,
    webhook::SIGNATURE_HEADER,
];

/// Which offset of a partition is wanted.
#[derive(Clone, Copy, Debug)]
pub enum Mark {
    /// The oldest that retention has kept.
    First,
    /// The first record at or after this time; the end if there is none.
    Time(Timestamp),
    /// Where readers can read to now. It never falls inside a lone writer's transaction.
    Committed,
    /// Past everything written, open transactions included. Reading to here waits for them to end.
    Written,
}

/// The log's answer to an append.
pub struct Acknowledgement {
    answer: oneshot::Receiver<Result<(), LogError>>,
    give_up: Option<Box<dyn FnOnce() + Send>>,
}

impl Acknowledgement {
    pub(crate) fn channel() -> (oneshot::Sender<Result<(), LogError>>, Self) {
        let (sender, receiver) = oneshot::channel();
        (sender, Self { answer: receiver, give_up: None })
    }

    pub(crate) fn when_overdue(self, give_up: impl FnOnce() + Send + 'static) -> Self {
        Self { give_up: Some(Box::new(give_up)), ..self }
    }

    /// `Ok` once the record is durable.
    pub async fn wait(self) -> Result<(), LogError> {
        match tokio::time::timeout(APPEND_DEADLINE, self.answer).await {
            Ok(Ok(result)) => result,
            Ok(Err(_)) => Err(LogError::Unavailable("its queue is full".into())),
            Err(_) => {
                self.give_up.into_iter().for_each(|give_up| give_up());
                Err(LogError::Unavailable("it did not acknowledge in time".into()))
            }
        }
    }
}

pub trait Log: Send + Sync {
    /// Tells one log from another, so that stored offsets are never applied to the wrong one.
    fn identity(&self) -> Result<String, LogError>;

    /// Also checks that the topic is laid out as the configuration says.
    fn partitions(&self, topic: Topic) -> Result<Partitions, LogError>;

    fn offsets(&self, topic: Topic, partitions: &Partitions, mark: Mark) -> Result<Offsets, LogError>;

    /// A stage's committed positions, for the partitions in which it has any.
    fn positions(&self, stage: &str, topic: Topic, partitions: &Partitions) -> Result<Offsets, LogError>;

    /// Queues one record at once, so appends with the same key keep their order.
    fn append(&self, record: Outgoing) -> Acknowledgement;

    fn reader(&self, topic: Topic, from: &Offsets, wake: &WorkSignal) -> Result<Box<dyn Reader>, LogError>;

    /// Joins a stage's group, first fencing any earlier member with the same `instance`.
    fn join(
        &self,
        stage: &str,
        instance: &str,
        input: Topic,
        wake: &WorkSignal,
    ) -> Result<Box<dyn Member>, LogError>;

    /// Whether a replica of the stage is up. None if the log does not tell this login.
    fn is_running(&self, _stage: &str) -> Result<Option<bool>, LogError> {
        Ok(None)
    }

    /// Leaves no copy of the secrets that tombstones have removed. Kafka does that in its own time.
    fn scrub(&self) -> Result<(), LogError> {
        Ok(())
    }

    /// Whether others can write its topics, and replace a topic or a position while the rest stays.
    /// Such a log implements the methods below, and those of [`Member`] that have a default.
    fn is_shared(&self) -> bool {
        false
    }

    /// Leaves out a topic that does not exist.
    fn topic_ids(&self, topics: &[Topic], _deadline: Duration) -> Result<TopicIds, LogError> {
        Ok(topics.iter().map(|topic| (*topic, String::new())).collect())
    }

    /// As [`Log::positions`], but only once no commit of them is under way.
    fn noted_positions(
        &self,
        stage: &str,
        topic: Topic,
        partitions: &Partitions,
    ) -> Result<NotedPositions, LogError> {
        let positions = self.positions(stage, topic, partitions)?;
        Ok(positions.into_iter().map(|(partition, next)| (partition, (next, String::new()))).collect())
    }

    /// Waits for no transaction, and so also returns the records of open and aborted ones.
    fn uncommitted_reader(
        &self,
        topic: Topic,
        from: &Offsets,
        wake: &WorkSignal,
    ) -> Result<Box<dyn Reader>, LogError> {
        self.reader(topic, from, wake)
    }
}

/// Reads fixed partitions, in no group.
pub trait Reader: Send {
    /// Never waits: the reader's [`WorkSignal`] says when to ask again.
    fn poll(&mut self, max: usize) -> Result<Vec<Record>, LogError>;

    /// Everything committed below these offsets has been returned.
    fn positions(&self) -> Result<Offsets, LogError>;

    /// Reads only this partition from now on, from this offset. [`Reader::positions`] then means nothing.
    fn seek(&mut self, _partition: i32, _next: i64) -> Result<(), LogError> {
        Err(LogError::Setup("this reader cannot seek".into()))
    }

    /// Whether a certificate or a login has failed since its last record. Only a new reader uses renewed files.
    fn is_refused(&self) -> bool {
        false
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Change {
    Assigned(Partitions),
    /// They stay this member's, to commit to, until it calls [`Member::release`].
    Revoking(Partitions),
}

/// One replica's share of a stage's input. After any error, drop it and join again.
pub trait Member: Send {
    /// Keeps the membership alive, so it must be called often.
    fn change(&mut self) -> Result<Option<Change>, LogError>;

    /// Hands over the partitions of the last [`Change::Revoking`].
    fn release(&mut self) -> Result<(), LogError>;

    /// Never waits. Partitions left out of `from` keep their records for later.
    fn poll(&mut self, from: &Partitions, max: usize) -> Result<Vec<Record>, LogError>;

    /// Writes the outputs and moves the positions, all or nothing.
    fn commit(&mut self, outputs: &[Outgoing], consumed: &Offsets) -> Result<Receipt, LogError>;

    /// Begins a partition that has not been polled yet here, and not at the group's position.
    fn seek(&mut self, _partition: i32, _next: i64) {}

    /// Has every later commit of the partition's position carry this note.
    fn annotate(&mut self, _partition: i32, _note: String) {}
}

/// Whether two of [`TopicIds`] may be those of one topic.
pub fn is_same_topic(id: &str, other: &str) -> bool {
    id == other || id.is_empty() || other.is_empty()
}

/// How many offsets a stage has yet to get through, by partition.
pub fn lag(log: &dyn Log, stage: &str, input: Topic, partitions: &Partitions) -> Result<Offsets, LogError> {
    let positions = log.positions(stage, input, partitions)?;
    let firsts = log.offsets(input, partitions, Mark::First)?;
    let mut ends = log.offsets(input, partitions, Mark::Written)?;
    for (partition, end) in &mut ends {
        let position = positions.get(partition).max(firsts.get(partition)).copied().unwrap_or_default();
        *end = (*end - position).max(0);
    }
    Ok(ends)
}
