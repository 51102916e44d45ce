//! The stage that copies the trail into write-once files, for WORM storage.
//!
//! A segment gathers in a nameless file, and appears in the archive whole. Only then does the
//! position move. Where it ends depends on its records alone, so one that is made again after a
//! crash is the same file, and nothing in the archive ever has to change.

use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::Context;
use resetd_base::telemetry::metrics::{self, Counter};
use resetd_base::work_signal::WorkSignal;
use resetd_log::Partitions;
use resetd_model::time::{Timestamp, backoff};
use resetd_model::topic::{Record, Topic};
use resetd_runtime::app::App;
use resetd_runtime::stage::{self, MAX_BATCH, Spec, Stage, Step};
use resetd_runtime::threads::{Errand, Task};

use super::archive::{self, Archive};
use super::fields::parse_time;
use super::record::Link;

static SEALED: Counter = LazyLock::new(|| {
    metrics::counter("resetd_audit_segments_total", "Tries at sealing a segment file", &["result"])
});

pub fn start(app: &App) -> anyhow::Result<Option<Task>> {
    let config = app.config.clone();
    let Some(archive) = Archive::of(&config.audit.segments)?.map(Arc::new) else { return Ok(None) };
    for result in ["sealed", "failed"] {
        SEALED.with_label_values(&[result]);
    }
    let build = move |start: &stage::Start| {
        Ok(Archiver::new(archive.clone(), &config.data_dir, config.audit.segments.interval, &start.wake))
    };
    stage::spawn(app, build).map(Some)
}

struct Segment {
    name: String,
    spool: BufWriter<File>,
    bytes: u64,
    /// The size of the file, if it was sealed before. That decides, since the interval may have changed.
    sealed_bytes: Option<u64>,
    /// The time of the checkpoint before its first record.
    began: Option<Timestamp>,
    /// The offset past its last record.
    next: i64,
}

impl Segment {
    /// Says whether the segment ends with this record, which is then a checkpoint.
    fn append(&mut self, record: &Record, interval: Duration, full_at: u64) -> std::io::Result<bool> {
        self.spool.write_all(record.bytes())?;
        self.spool.write_all(b"\n")?;
        (self.bytes, self.next) = (self.bytes + record.bytes().len() as u64 + 1, record.offset + 1);
        let Some(link) = Link::read(record.bytes()).ok().filter(Link::is_checkpoint) else {
            return Ok(false);
        };
        let previous = link.previous.as_ref().and_then(|previous| parse_time(&previous.timestamp));
        let began = *self.began.get_or_insert(previous.unwrap_or(link.time()));
        Ok(match self.sealed_bytes {
            Some(bytes) => self.bytes >= bytes,
            None => self.bytes >= full_at || link.time().since(began) >= interval,
        })
    }
}

struct Archiver {
    archive: Arc<Archive>,
    spool_dir: PathBuf,
    interval: Duration,
    wake: WorkSignal,
    open: BTreeMap<i32, Segment>,
    /// It needs the archive: to be sealed or, while it is empty, to learn whether it has been. All else waits behind it.
    due: Option<(i32, Segment)>,
    /// Answers with the size of the sealed segment.
    call: Option<Errand<Option<u64>>>,
    waiting: VecDeque<Record>,
    failures: u32,
    next_try: Instant,
}

impl Archiver {
    fn new(archive: Arc<Archive>, spool_dir: &Path, interval: Duration, wake: &WorkSignal) -> Self {
        Self {
            archive,
            spool_dir: spool_dir.into(),
            interval,
            wake: wake.clone(),
            open: BTreeMap::new(),
            due: None,
            call: None,
            waiting: VecDeque::new(),
            failures: 0,
            next_try: Instant::now(),
        }
    }

    fn begin(&self, first: &Record) -> std::io::Result<Segment> {
        Ok(Segment {
            name: archive::name(first.partition, first.offset),
            spool: BufWriter::new(tempfile::tempfile_in(&self.spool_dir)?),
            bytes: 0,
            sealed_bytes: None,
            began: None,
            next: first.offset,
        })
    }

    /// Says whether nothing is left due. The archive's failure is not the stage's: that would make the whole
    /// process unready, and an archive that is away must not stop resets.
    fn settle_due(&mut self, step: &mut Step) -> std::io::Result<bool> {
        let Some((_, segment)) = &mut self.due else { return Ok(true) };
        if self.call.is_none() && Instant::now() >= self.next_try {
            segment.spool.flush()?;
            let (archive, name, bytes) = (self.archive.clone(), segment.name.clone(), segment.bytes);
            let mut spool = segment.spool.get_ref().try_clone()?;
            self.call = Some(Errand::start(&self.wake, move || match bytes {
                0 => archive.size(&name),
                _ => archive.seal(&name, &mut spool).map(|()| Some(bytes)),
            }));
        }
        let Some(result) = self.call.as_ref().and_then(Errand::finished) else { return Ok(false) };
        self.call = None;
        match result {
            Ok(size) => segment.sealed_bytes = size,
            Err(error) => {
                SEALED.with_label_values(&["failed"]).inc();
                self.failures = self.failures.saturating_add(1);
                self.next_try = Instant::now()
                    + backoff(self.failures, Duration::from_millis(200), Duration::from_secs(30));
                tracing::error!(
                    file = segment.name,
                    error = format!("{error:#}"),
                    "cannot seal a segment; it will be tried again"
                );
                return Ok(false);
            }
        }
        self.failures = 0;
        match self.due.take() {
            Some((partition, sealed)) if sealed.bytes > 0 => {
                SEALED.with_label_values(&["sealed"]).inc();
                step.consumed.insert(partition, sealed.next);
            }
            begun => self.open.extend(begun),
        }
        Ok(true)
    }
}

impl Stage for Archiver {
    const SPEC: Spec = Spec { name: "audit.segments", input: Topic::Audit, journal: None, outputs: &[] };
    const KEEPS_BOOKMARKS: bool = true;
    const HOLDS_INPUT: bool = true;

    fn room(&self) -> usize {
        if self.waiting.is_empty() { MAX_BATCH } else { 0 }
    }

    fn step(&mut self, input: Vec<Record>, _: &Partitions, _: Timestamp) -> anyhow::Result<Step> {
        let mut step = Step::default();
        self.waiting.extend(input);
        while self.settle_due(&mut step)?
            && let Some(record) = self.waiting.pop_front()
        {
            let partition = record.partition;
            let Some(segment) = self.open.get_mut(&partition) else {
                self.due =
                    Some((partition, self.begin(&record).context("cannot begin a segment in `data_dir`")?));
                self.waiting.push_front(record);
                continue;
            };
            if segment.append(&record, self.interval, self.archive.full_at_bytes())? {
                self.due = self.open.remove_entry(&partition);
            }
        }
        Ok(step)
    }

    fn forget(&mut self, partition: i32) {
        self.open.remove(&partition);
        if self.due.take_if(|(due, _)| *due == partition).is_some() {
            self.call = None;
        }
        self.waiting.retain(|record| record.partition != partition);
    }
}

#[cfg(test)]
mod tests {
    use resetd_model::key::Key;

    use super::*;
    use crate::trail::record::{Chain, CheckpointKey, Head};

    /// Six checkpoints, a minute apart. Returns the position that a new archiver would commit.
    fn archive(dir: &Path, key: u8, minutes: u64) -> Option<i64> {
        let key = CheckpointKey::new(&Key::new("k".into(), [key; 32]));
        let mut chain = Chain { partition: 0, head: Head::default() };
        let record = |offset: i64| {
            let timestamp = Timestamp::from_seconds(offset * 60);
            let value = Some(chain.checkpoint(1, &key, timestamp).unwrap().into_bytes());
            Record { partition: 0, offset, timestamp, key: vec![], value, headers: vec![] }
        };
        let (folder, wake) = (Arc::new(Archive::Folder(dir.into())), WorkSignal::default());
        let mut archiver = Archiver::new(folder, dir, Duration::from_mins(minutes), &wake);
        let (mut input, mut position) = (Vec::from_iter((0..6).map(record)), None);
        loop {
            let mut step = archiver.step(std::mem::take(&mut input), &[0].into(), Timestamp(0)).unwrap();
            position = step.consumed.remove(&0).or(position);
            if archiver.call.is_none() {
                return position;
            }
            wake.wait(Duration::from_secs(1));
        }
    }

    #[test]
    fn a_segment_made_again_is_the_same_file_and_other_records_never_replace_it() {
        let dir = tempfile::tempdir().unwrap();
        let files = || -> Vec<String> {
            archive::list(dir.path())
                .unwrap()
                .iter()
                .map(|path| std::fs::read_to_string(path).unwrap())
                .collect()
        };
        assert_eq!(archive(dir.path(), 1, 3), Some(4));
        let first = files();
        assert_eq!(archive(dir.path(), 2, 3), None);
        assert_eq!(files(), first);
        assert_eq!(archive(dir.path(), 1, 1), Some(6));
        assert_eq!(files().iter().map(|file| file.lines().count()).collect::<Vec<_>>(), [4, 2]);
        assert_eq!(dir.path().read_dir().unwrap().count(), 2);
    }
}
