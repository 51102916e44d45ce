//! The log in one SQLite file, for one machine: a table and one partition for each topic.
//!
//! Several processes may share the file, as the operator's commands do with a running service.

mod secrets;
mod tables;
mod times;
mod writer;

use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use resetd_base::config::Config;
use resetd_base::storage::{self, Durability, Instance};
use resetd_base::work_signal::WorkSignal;
use resetd_model::topic::{Outgoing, Record, Topic};
use rusqlite::Connection;

use self::tables::Turn;
use self::writer::{Job, Subscription, Writer};
use crate::seam::{
    Acknowledgement, Change, Log, LogError, Mark, Member, Offsets, Partitions, Reader, Receipt,
};

const PARTITION: i32 = 0;
const COMMIT_DEADLINE: Duration = Duration::from_secs(20);

pub struct EmbeddedLog {
    path: PathBuf,
    /// For questions, and for joining.
    connection: Mutex<Connection>,
    writer: Arc<Writer>,
}

impl From<rusqlite::Error> for LogError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl EmbeddedLog {
    pub fn open(config: &Config) -> anyhow::Result<Self> {
        let path = config.data_dir.join("log.sqlite");
        let connection = storage::open(&path, Durability::Synced, &[tables::SCHEMA_1])
            .with_context(|| format!("cannot open the embedded log {}", path.display()))?;
        let writing = storage::connect(&path, Durability::Synced)?;
        secrets::prepare(&writing).with_context(|| format!("cannot write {}", path.display()))?;
        let writer = Writer::start(writing, config.log.retention)?;
        Ok(Self { path, connection: Mutex::new(connection), writer: Arc::new(writer) })
    }

    fn cursor(&self, topic: Topic, next: i64, wake: &WorkSignal) -> Result<Cursor, LogError> {
        let connection = storage::connect(&self.path, Durability::Synced)?;
        Ok(Cursor { connection, topic, next, _subscription: self.writer.subscribe(topic, wake) })
    }
}

impl Log for EmbeddedLog {
    fn identity(&self) -> Result<String, LogError> {
        Ok(format!("embedded:{}", tables::identity(&self.connection.lock())?))
    }

    fn partitions(&self, _: Topic) -> Result<Partitions, LogError> {
        Ok([PARTITION].into())
    }

    fn offsets(&self, topic: Topic, partitions: &Partitions, mark: Mark) -> Result<Offsets, LogError> {
        let offset = tables::offset(&self.connection.lock(), topic, mark)?;
        Ok(partitions.iter().map(|partition| (*partition, offset)).collect())
    }

    fn positions(&self, stage: &str, _: Topic, partitions: &Partitions) -> Result<Offsets, LogError> {
        let position = tables::position(&self.connection.lock(), stage)?;
        Ok(partitions.iter().copied().zip(position).collect())
    }

    fn append(&self, record: Outgoing) -> Acknowledgement {
        let (sender, acknowledgement) = Acknowledgement::channel();
        self.writer.offer(Job::Append(record, sender));
        acknowledgement
    }

    fn reader(&self, topic: Topic, from: &Offsets, wake: &WorkSignal) -> Result<Box<dyn Reader>, LogError> {
        Ok(Box::new(self.cursor(topic, from.get(&PARTITION).copied().unwrap_or(i64::MAX), wake)?))
    }

    fn is_running(&self, stage: &str) -> Result<Option<bool>, LogError> {
        Ok(Instance::is_held(storage::folder_of(&self.path), stage).ok())
    }

    fn scrub(&self) -> Result<(), LogError> {
        Ok(storage::empty_journal(&storage::connect(&self.path, Durability::Synced)?)?)
    }

    /// There is one partition, so the newest member takes it and fences the others.
    fn join(
        &self,
        stage: &str,
        _: &str,
        input: Topic,
        wake: &WorkSignal,
    ) -> Result<Box<dyn Member>, LogError> {
        let (turn, position) = tables::take_turn(&self.connection.lock(), stage, input)?;
        let cursor = self.cursor(input, position, wake)?;
        Ok(Box::new(EmbeddedMember { cursor, turn, writer: self.writer.clone(), is_assigned: false }))
    }
}

struct Cursor {
    connection: Connection,
    topic: Topic,
    next: i64,
    _subscription: Subscription,
}

impl Reader for Cursor {
    fn poll(&mut self, max: usize) -> Result<Vec<Record>, LogError> {
        Ok(tables::read(&mut self.connection, self.topic, &mut self.next, max)?)
    }

    fn positions(&self) -> Result<Offsets, LogError> {
        Ok([(PARTITION, self.next)].into())
    }

    fn seek(&mut self, _: i32, next: i64) -> Result<(), LogError> {
        self.next = next;
        Ok(())
    }
}

struct EmbeddedMember {
    cursor: Cursor,
    turn: Turn,
    writer: Arc<Writer>,
    is_assigned: bool,
}

impl Member for EmbeddedMember {
    fn change(&mut self) -> Result<Option<Change>, LogError> {
        let was_assigned = std::mem::replace(&mut self.is_assigned, true);
        Ok((!was_assigned).then(|| Change::Assigned([PARTITION].into())))
    }

    /// The only partition is never revoked.
    fn release(&mut self) -> Result<(), LogError> {
        Ok(())
    }

    fn poll(&mut self, from: &Partitions, max: usize) -> Result<Vec<Record>, LogError> {
        if from.contains(&PARTITION) && max > 0 { self.cursor.poll(max) } else { Ok(Vec::new()) }
    }

    fn commit(&mut self, outputs: &[Outgoing], consumed: &Offsets) -> Result<Receipt, LogError> {
        let (done, answer) = mpsc::sync_channel(1);
        let position = consumed.get(&PARTITION).copied();
        self.writer.offer(Job::Commit { turn: self.turn.clone(), position, outputs: outputs.to_vec(), done });
        answer
            .recv_timeout(COMMIT_DEADLINE)
            .map_err(|_| LogError::Unavailable("its writer is overloaded".into()))?
    }
}
