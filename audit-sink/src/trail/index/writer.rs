//! Following the audit topic into the index. A fault here slows searches and stops nothing.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use resetd_base::storage::{self, Durability};
use resetd_base::telemetry::Readiness;
use resetd_log::{Log, Mark, Offsets};
use resetd_model::time::Timestamp;
use resetd_model::topic::{Record, Topic};
use resetd_runtime::app::App;
use resetd_runtime::follower::{TopicFollower, Visitor};
use resetd_runtime::projection;
use resetd_runtime::threads::Task;
use rusqlite::Connection;

use super::tables::{self, BLOCK_RECORDS, Block, Place, SCHEMA_1};
use super::{finder, terms};

/// While it catches up, it writes once it holds this many blocks.
const BLOCKS_AT_ONCE: usize = 256;
/// A write of this many rewrites most pages of its epoch, so under load writes are further apart.
const BLOCKS_WHEN_BUSY: usize = 16;
const WRITE_EVERY_WHEN_BUSY: Duration = Duration::from_secs(5);
/// Each checkpoint syncs the disk, which delays the commits of the embedded log.
const CHECKPOINT_PAGES: i32 = 16_000;
const PRUNE_EVERY: Duration = Duration::from_mins(1);
const CACHE_KIB: i32 = 10_240;

pub fn start(app: &App) -> Option<Task> {
    (app.config.audit.index && app.parked.is_none()).then(|| {
        let following = TopicFollower {
            topic: Topic::Audit,
            from: Mark::First,
            written: &[],
            readiness: Readiness::default(),
        };
        following.follow_with(app, Writer::new(app.log.clone(), super::path(&app.config.data_dir)))
    })
}

/// Indexes what the index lacks, while no sink runs here.
pub fn catch_up(log: &Arc<dyn Log>, data_dir: &Path) -> anyhow::Result<()> {
    let mut writer = Writer::new(log.clone(), super::path(data_dir));
    let from = writer.resume()?.unwrap_or_default();
    for (partition, span) in resetd_log::spans(&**log, Topic::Audit)? {
        let span = from.get(&partition).copied().unwrap_or(span.start)..span.end;
        resetd_log::read_span(&**log, Topic::Audit, partition, span, |record| writer.visit(&record))?;
    }
    writer.flush()
}

struct Writer {
    log: Arc<dyn Log>,
    path: PathBuf,
    db: Option<Connection>,
    full: Vec<Block>,
    filling: BTreeMap<i32, Block>,
    lasts: BTreeMap<i32, Record>,
    written_at: Instant,
    next_prune: Instant,
}

impl Writer {
    fn new(log: Arc<dyn Log>, path: PathBuf) -> Self {
        let (filling, lasts) = Default::default();
        Self {
            log,
            path,
            db: None,
            full: Vec::new(),
            filling,
            lasts,
            written_at: Instant::now(),
            next_prune: Instant::now(),
        }
    }

    fn open(&mut self) -> anyhow::Result<Offsets> {
        let db = storage::open(&self.path, Durability::Rebuildable, &[SCHEMA_1])?;
        db.pragma_update(None, "cache_size", -CACHE_KIB)?;
        db.pragma_update(None, "wal_autocheckpoint", CHECKPOINT_PAGES)?;
        let mut places = tables::places(&db)?;
        if !finder::is_of(&*self.log, &places)? {
            tracing::warn!("the index is of another log; making it again");
            tables::clear(&db)?;
            places.clear();
        }
        self.db = Some(db);
        let firsts = self.log.offsets(Topic::Audit, &self.log.partitions(Topic::Audit)?, Mark::First)?;
        let next = |partition: &i32| places.get(partition).map_or(0, |place| place.last + 1);
        Ok(firsts.into_iter().map(|(partition, first)| (partition, first.max(next(&partition)))).collect())
    }

    fn write(&mut self) -> anyhow::Result<()> {
        let db = self.db.as_mut().context("the index is not open")?;
        self.full.extend(std::mem::take(&mut self.filling).into_values());
        if !self.full.is_empty() {
            let lasts = std::mem::take(&mut self.lasts).into_iter();
            tables::add(
                db,
                std::mem::take(&mut self.full),
                lasts.map(|(partition, last)| (partition, Place::of(&last))),
            )?;
        }
        if Instant::now() >= self.next_prune {
            self.next_prune = Instant::now() + PRUNE_EVERY;
            tables::prune(
                db,
                &self.log.offsets(Topic::Audit, &self.log.partitions(Topic::Audit)?, Mark::First)?,
            )?;
        }
        Ok(())
    }

    fn flush(&mut self) -> anyhow::Result<()> {
        let written = self.write();
        self.written_at = Instant::now();
        self.mend(written)
    }

    /// The log has all that the file had, so a damaged one is simply removed.
    fn mend<T>(&mut self, result: anyhow::Result<T>) -> anyhow::Result<T> {
        if result.as_ref().is_err_and(projection::is_damage) {
            self.db = None;
            for part in ["-shm", "-wal", ""] {
                let _ = std::fs::remove_file(format!("{}{part}", self.path.display()));
            }
        }
        result.map_err(|error| anyhow::anyhow!("cannot keep {}: {error:#}", self.path.display()))
    }
}

impl Visitor for Writer {
    const CURRENT_AT: Mark = Mark::Committed;
    const RETRY_AFTER: Duration = Duration::from_secs(2);

    fn resume(&mut self) -> anyhow::Result<Option<Offsets>> {
        *self = Self::new(self.log.clone(), self.path.clone());
        let opened = self.open();
        self.mend(opened).map(Some)
    }

    fn visit(&mut self, record: &Record) -> anyhow::Result<()> {
        let block = self.filling.entry(record.partition).or_insert_with(|| Block {
            partition: record.partition,
            offsets: record.offset..record.offset,
            records: 0,
            oldest: Timestamp(i64::MAX),
            newest: Timestamp(i64::MIN),
            terms: Vec::new(),
        });
        // One that cannot be read is found at any time.
        let time = terms::read(record.bytes(), &mut block.terms);
        block.oldest = block.oldest.min(time.unwrap_or(Timestamp(i64::MIN)));
        block.newest = block.newest.max(time.unwrap_or(Timestamp(i64::MAX)));
        (block.offsets.end, block.records) = (record.offset + 1, block.records + 1);
        if block.records == BLOCK_RECORDS {
            self.full.extend(self.filling.remove(&record.partition));
        }
        self.lasts.insert(record.partition, record.clone());
        if self.full.len() < BLOCKS_AT_ONCE { Ok(()) } else { self.flush() }
    }

    fn current(&mut self, _: Instant) -> anyhow::Result<()> {
        let can_wait =
            self.full.len() >= BLOCKS_WHEN_BUSY && self.written_at.elapsed() < WRITE_EVERY_WHEN_BUSY;
        if can_wait { Ok(()) } else { self.flush() }
    }
}
