//! Reading those parts of the audit topic that may hold what is wanted.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::ensure;
use resetd_base::work_signal::WorkSignal;
use resetd_log::{Log, Offsets, Reader, Scan};
use resetd_model::time::Timestamp;
use resetd_model::topic::{Record, Topic};
use rusqlite::{Connection, OpenFlags};

use super::Term;
use super::tables::{self, BLOCK_RECORDS, Place};
use crate::trail::fields::Fields;

/// The records past the index are kept between searches if they span no more offsets than this.
const MOST_KEPT: i64 = 20_000;
const STALL_DEADLINE: Duration = Duration::from_secs(30);

/// It only narrows what is read. The visitor must still judge each record.
#[derive(Default)]
pub struct Wanted {
    /// Any of them. None is everything.
    pub terms: Option<Vec<i64>>,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    /// Only the latest so many blocks of the index.
    pub latest: Option<usize>,
}

impl Wanted {
    pub fn any(terms: impl IntoIterator<Item = i64>) -> Self {
        Self { terms: Some(terms.into_iter().collect()), ..Self::default() }
    }
}

/// The trail as it was when this was opened.
pub struct Finder<'a> {
    log: &'a dyn Log,
    db: Option<Connection>,
    spans: BTreeMap<i32, Range<i64>>,
    /// Where each partition's unindexed records begin.
    unindexed: Offsets,
    /// Those records, if they are few.
    tail: Option<Vec<Record>>,
    reader: Option<Box<dyn Reader>>,
    wake: WorkSignal,
}

/// Whether the log has these records, or has let them expire.
pub(super) fn is_of(log: &dyn Log, places: &BTreeMap<i32, Place>) -> anyhow::Result<bool> {
    Ok(read_from(log, &resetd_log::spans(log, Topic::Audit)?.into_iter().collect(), places, false)?.is_some())
}

/// Checks the places as [`is_of`] does, and `with_tail` also returns all that follows them.
fn read_from(
    log: &dyn Log,
    spans: &BTreeMap<i32, Range<i64>>,
    places: &BTreeMap<i32, Place>,
    with_tail: bool,
) -> anyhow::Result<Option<Vec<Record>>> {
    if places.iter().any(|(partition, place)| spans.get(partition).is_none_or(|span| place.last >= span.end))
    {
        return Ok(None);
    }
    let (mut from, mut ends, mut awaited) = (Offsets::new(), Offsets::new(), BTreeMap::new());
    for (partition, span) in spans.iter().filter(|(_, span)| !span.is_empty()) {
        let place = places.get(partition).filter(|place| place.last >= span.start);
        awaited.extend(place.map(|place| (*partition, place)));
        if with_tail || place.is_some() {
            let start = place.map_or(span.start, |place| place.last);
            from.insert(*partition, start);
            ends.insert(*partition, if with_tail { span.end } else { start + 1 });
        }
    }
    let (mut tail, wake) = (Vec::new(), WorkSignal::default());
    if !from.is_empty() {
        Scan::new(log, Topic::Audit, &from, ends, &wake)?.visit_until(&wake, |record| {
            match awaited.get(&record.partition) {
                Some(place) if **place != Place::of(&record) => return Ok(true),
                Some(_) => drop(awaited.remove(&record.partition)),
                None => tail.push(record),
            }
            Ok(false)
        })?;
    }
    Ok(awaited.is_empty().then_some(tail))
}

fn open_index(path: &Path) -> rusqlite::Result<(Connection, BTreeMap<i32, Place>)> {
    let db = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    db.busy_timeout(Duration::from_secs(2))?;
    db.pragma_update(None, "query_only", true)?;
    let is_known = db.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0))? == 1;
    let places = if is_known { tables::places(&db)? } else { BTreeMap::new() };
    Ok((db, places))
}

impl<'a> Finder<'a> {
    /// Uses the index in `data_dir`, if there is one of this log.
    pub fn open(log: &'a dyn Log, data_dir: Option<&Path>) -> anyhow::Result<Self> {
        // The index first, so that it knows nothing past the spans.
        let index = data_dir
            .and_then(|dir| open_index(&super::path(dir)).ok())
            .filter(|(_, places)| !places.is_empty());
        let spans: BTreeMap<i32, Range<i64>> = resetd_log::spans(log, Topic::Audit)?.into_iter().collect();
        let unindexed = spans.iter().map(|(partition, span)| (*partition, span.start)).collect();
        let mut finder =
            Self { log, db: None, spans, unindexed, tail: None, reader: None, wake: WorkSignal::default() };
        if let Some((db, places)) = index {
            let mut unindexed = finder.unindexed.clone();
            for (partition, next) in &mut unindexed {
                *next = places.get(partition).map_or(*next, |place| (place.last + 1).max(*next));
            }
            let is_short = finder.count_from(&unindexed) <= MOST_KEPT;
            if let Some(tail) = read_from(log, &finder.spans, &places, is_short)? {
                (finder.db, finder.unindexed, finder.tail) = (Some(db), unindexed, is_short.then_some(tail));
            }
        }
        Ok(finder)
    }

    fn count_from(&self, from: &Offsets) -> i64 {
        self.spans.values().zip(from.values()).map(|(span, next)| span.end - next).sum()
    }

    pub fn has_index(&self) -> bool {
        self.db.is_some()
    }

    /// How many offsets each search must read whatever it is after.
    pub fn unindexed(&self) -> i64 {
        self.count_from(&self.unindexed)
    }

    /// Visits at least the records that are wanted, one chain after another and each in its order.
    pub fn lines(
        &mut self,
        wanted: &Wanted,
        mut visit: impl FnMut(&[u8]) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let mut blocks = self.blocks(wanted);
        blocks.sort_by_key(|(partition, offsets)| (*partition, offsets.start));
        for (partition, span) in self.spans.clone() {
            let indexed = self.unindexed.get(&partition).copied().unwrap_or(span.start);
            let mut runs: Vec<Range<i64>> = Vec::new();
            for (_, offsets) in blocks.iter().filter(|(of, _)| *of == partition) {
                let offsets = offsets.start.max(span.start)..offsets.end.min(indexed);
                match runs.last_mut() {
                    _ if offsets.is_empty() => {}
                    Some(run) if offsets.start - run.end < BLOCK_RECORDS as i64 => run.end = offsets.end,
                    _ => runs.push(offsets),
                }
            }
            runs.into_iter().try_for_each(|run| self.read(partition, run, &mut visit))?;
            match &self.tail {
                Some(tail) => {
                    tail.iter().filter(|it| it.partition == partition).try_for_each(|it| visit(it.bytes()))?
                }
                None => resetd_log::read_span(self.log, Topic::Audit, partition, indexed..span.end, |it| {
                    visit(it.bytes())
                })?,
            }
        }
        Ok(())
    }

    /// As [`Finder::lines`], for those that can be read and contain `mark`.
    pub fn records(
        &mut self,
        wanted: &Wanted,
        mark: &str,
        visit: impl FnMut(&str, Fields) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.records_with_any(wanted, &[mark], visit)
    }

    /// The marks only spare the parsing of other records.
    pub fn records_with_any(
        &mut self,
        wanted: &Wanted,
        marks: &[impl AsRef<str>],
        mut visit: impl FnMut(&str, Fields) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        if marks.is_empty() {
            return Ok(());
        }
        self.lines(wanted, |line| {
            let marked = str::from_utf8(line)
                .ok()
                .filter(|text| marks.iter().any(|mark| text.contains(mark.as_ref())));
            marked
                .and_then(|text| Some((text, Fields::read(line)?)))
                .map_or(Ok(()), |(text, fields)| visit(text, fields))
        })
    }

    /// An index that cannot be read is done without from then on.
    fn blocks(&mut self, wanted: &Wanted) -> Vec<(i32, Range<i64>)> {
        let Some(db) = &self.db else { return Vec::new() };
        let terms = wanted.terms.as_ref().map(|terms| [terms.as_slice(), &[Term::Odd.of("")]].concat());
        let times =
            wanted.since.map_or(i64::MIN, |time| time.0)..wanted.until.map_or(i64::MAX, |time| time.0);
        tables::find(db, terms.as_deref(), &times, wanted.latest.unwrap_or(usize::MAX)).unwrap_or_else(|error| {
            tracing::warn!(%error, "cannot read index.sqlite, so the whole trail is read; remove the file and restart");
            self.unindexed = self.spans.iter().map(|(partition, span)| (*partition, span.start)).collect();
            (self.db, self.tail) = (None, None);
            Vec::new()
        })
    }

    /// A run ends in a record, so no position is needed to know that it is over.
    fn read(
        &mut self,
        partition: i32,
        run: Range<i64>,
        visit: &mut impl FnMut(&[u8]) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let reader = match &mut self.reader {
            Some(reader) => reader.seek(partition, run.start).map(|()| reader)?,
            none => {
                none.insert(self.log.reader(Topic::Audit, &[(partition, run.start)].into(), &self.wake)?)
            }
        };
        let (mut next, mut moved) = (run.start, Instant::now());
        while next < run.end {
            let records = reader.poll(usize::try_from(run.end - next)?.min(1000))?;
            if records.is_empty() {
                ensure!(moved.elapsed() < STALL_DEADLINE, "the audit topic's records do not arrive");
                self.wake.wait(Duration::from_millis(20));
            }
            for record in records.iter().filter(|record| record.partition == partition) {
                if (next..run.end).contains(&record.offset) {
                    visit(record.bytes())?;
                }
                (next, moved) = (next.max(record.offset + 1), Instant::now());
            }
        }
        Ok(())
    }
}
