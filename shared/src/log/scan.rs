//! Reading a fixed stretch of a topic.

use std::time::{Duration, Instant};

use super::{Log, LogError, Mark, Offsets, Partitions, Reader, Record, Topic};
use crate::wake::Wake;

const CHUNK: usize = 1000;
/// Longer than a dead producer's transaction can hold a reader up.
const STALL_DEADLINE: Duration = Duration::from_secs(60);

pub struct Scan {
    reader: Box<dyn Reader>,
    /// Of the partitions not yet finished.
    ends: Offsets,
    remaining: i64,
    progressed: Instant,
}

impl Scan {
    pub fn new(
        log: &dyn Log,
        topic: Topic,
        from: &Offsets,
        ends: Offsets,
        wake: &Wake,
    ) -> Result<Self, LogError> {
        Ok(Self {
            reader: log.reader(topic, from, wake)?,
            ends,
            remaining: i64::MAX,
            progressed: Instant::now(),
        })
    }

    /// The next records, and the ends of the partitions that they finish. Never waits.
    pub fn advance(&mut self) -> Result<(Vec<Record>, Offsets), LogError> {
        let mut records = self.reader.poll(CHUNK)?;
        records.retain(|record| self.ends.get(&record.partition).is_some_and(|end| record.offset < *end));
        let positions = self.reader.positions()?;
        let left = |partition: &i32, end: &i64| end - positions.get(partition).copied().unwrap_or_default();
        let finished = self.ends.extract_if(.., |partition, end| left(partition, end) <= 0).collect();
        let remaining = self.ends.iter().map(|(partition, end)| left(partition, end)).sum();
        if remaining < self.remaining {
            (self.remaining, self.progressed) = (remaining, Instant::now());
        } else if self.progressed.elapsed() > STALL_DEADLINE {
            return Err(LogError::Unavailable(format!("a read made no progress for {STALL_DEADLINE:?}")));
        }
        Ok((records, finished))
    }

    pub fn abandon(&mut self, partitions: &Partitions) {
        self.ends.retain(|partition, _| !partitions.contains(partition));
    }

    /// In offsets, as of the last [`Scan::advance`].
    pub fn remaining(&self) -> i64 {
        self.remaining
    }

    pub fn is_finished(&self) -> bool {
        self.ends.is_empty()
    }
}

/// Visits all that is committed in a topic now, one partition after another.
pub fn read_topic(
    log: &dyn Log,
    topic: Topic,
    mut visit: impl FnMut(Record) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let wake = Wake::default();
    let partitions = log.partitions(topic)?;
    let ends = log.offsets(topic, &partitions, Mark::Committed)?;
    for (partition, first) in log.offsets(topic, &partitions, Mark::First)? {
        let Some(&end) = ends.get(&partition).filter(|end| **end > first) else { continue };
        let mut scan = Scan::new(log, topic, &[(partition, first)].into(), [(partition, end)].into(), &wake)?;
        while !scan.is_finished() {
            let (records, _) = scan.advance()?;
            if records.is_empty() && !scan.is_finished() {
                wake.wait(Duration::from_millis(50));
            }
            records.into_iter().try_for_each(&mut visit)?;
        }
    }
    Ok(())
}
