//! The index's tables.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use resetd_model::id::short_digest;
use resetd_model::time::Timestamp;
use resetd_model::topic::Record;
use rusqlite::{Connection, Result, params};

/// A block's id is the number of records indexed before it. Terms are sorted within an epoch of ids, so writing
/// touches only the last few megabytes however large the file is, and a search looks once in each epoch.
pub const SCHEMA_1: &str = "
    CREATE TABLE blocks (id INTEGER PRIMARY KEY, partition INTEGER NOT NULL, first INTEGER NOT NULL,
                         next INTEGER NOT NULL, oldest INTEGER NOT NULL, newest INTEGER NOT NULL);
    CREATE INDEX blocks_by_time ON blocks (newest);
    CREATE TABLE terms (epoch INTEGER, hash INTEGER, block INTEGER, PRIMARY KEY (epoch, hash, block)) WITHOUT ROWID;
    CREATE TABLE places (partition INTEGER PRIMARY KEY, last INTEGER NOT NULL, digest TEXT NOT NULL);";
const EPOCH_BITS: u32 = 17;
pub const BLOCK_RECORDS: usize = 128;

/// A run of one partition's records.
pub struct Block {
    pub partition: i32,
    pub offsets: Range<i64>,
    pub records: usize,
    pub oldest: Timestamp,
    pub newest: Timestamp,
    pub terms: Vec<i64>,
}

/// The last record indexed in a partition, by which the index is tied to its log.
#[derive(PartialEq, Eq)]
pub struct Place {
    pub last: i64,
    digest: String,
}

impl Place {
    pub fn of(record: &Record) -> Self {
        Self { last: record.offset, digest: short_digest(record.bytes()) }
    }
}

pub fn places(db: &Connection) -> Result<BTreeMap<i32, Place>> {
    let mut select = db.prepare_cached("SELECT partition, last, digest FROM places")?;
    select.query_map([], |row| Ok((row.get(0)?, Place { last: row.get(1)?, digest: row.get(2)? })))?.collect()
}

pub fn clear(db: &Connection) -> Result<()> {
    db.execute_batch("BEGIN; DELETE FROM terms; DELETE FROM blocks; DELETE FROM places; COMMIT")
}

pub fn add(
    db: &mut Connection,
    blocks: Vec<Block>,
    places: impl Iterator<Item = (i32, Place)>,
) -> Result<()> {
    let db = db.transaction_with_behavior(rusqlite::TransactionBehavior::Immediate)?;
    let sql = "SELECT id + min(next - first, ?1) FROM blocks ORDER BY id DESC LIMIT 1";
    let last = db.prepare_cached(sql)?.query_map([BLOCK_RECORDS as i64], |row| row.get(0))?.next();
    let (mut id, mut terms): (i64, _) = (last.transpose()?.unwrap_or_default(), Vec::new());
    for Block { partition, offsets, records, oldest, newest, terms: hashes } in blocks {
        db.prepare_cached("INSERT INTO blocks VALUES (?1, ?2, ?3, ?4, ?5, ?6)")?.execute(params![
            id,
            partition,
            offsets.start,
            offsets.end,
            oldest.0,
            newest.0
        ])?;
        terms.extend(hashes.into_iter().map(|hash| [id >> EPOCH_BITS, hash, id]));
        id += records as i64;
    }
    terms.sort_unstable();
    terms.dedup();
    let mut insert = db.prepare_cached("INSERT INTO terms VALUES (?1, ?2, ?3)")?;
    terms.into_iter().try_for_each(|term| insert.execute(term).map(drop))?;
    drop(insert);
    for (partition, Place { last, digest }) in places {
        db.prepare_cached("REPLACE INTO places VALUES (?1, ?2, ?3)")?
            .execute(params![partition, last, digest])?;
    }
    db.commit()
}

fn epochs(db: &Connection) -> Result<Range<i64>> {
    let sql = "SELECT coalesce((SELECT min(id) FROM blocks), 0), coalesce((SELECT max(id) FROM blocks), -1)";
    let (first, last): (i64, i64) = db.query_row(sql, [], |row| row.try_into())?;
    Ok(first >> EPOCH_BITS..(last >> EPOCH_BITS) + 1)
}

/// Drops the oldest epoch if the log has none of its records any more.
pub fn prune(db: &Connection, firsts: &BTreeMap<i32, i64>) -> Result<()> {
    let Range { start: epoch, end } = epochs(db)?;
    let past = (epoch + 1) << EPOCH_BITS;
    let mut select =
        db.prepare_cached("SELECT partition, max(next) FROM blocks WHERE id < ?1 GROUP BY partition")?;
    let ends = select.query_map([past], |row| row.try_into())?.collect::<Result<Vec<(i32, i64)>>>()?;
    if epoch + 1 < end && ends.iter().all(|(partition, next)| firsts.get(partition) >= Some(next)) {
        db.execute("DELETE FROM terms WHERE epoch <= ?1", [epoch])?;
        db.execute("DELETE FROM blocks WHERE id < ?1", [past])?;
    }
    Ok(())
}

/// The places of the blocks that have one of `terms`, or of any, within `times`. At most the newest `most`.
pub fn find(
    db: &Connection,
    terms: Option<&[i64]>,
    times: &Range<i64>,
    most: usize,
) -> Result<Vec<(i32, Range<i64>)>> {
    let place = |row: &rusqlite::Row<'_>| Ok((row.get(0)?, row.get(1)?..row.get(2)?));
    let Some(terms) = terms else {
        let sql = "SELECT partition, first, next FROM blocks WHERE newest >= ?1 AND oldest < ?2 ORDER BY newest DESC";
        return db.prepare_cached(sql)?.query_map([times.start, times.end], place)?.take(most).collect();
    };
    let mut with_term = db.prepare_cached("SELECT block FROM terms WHERE epoch = ?1 AND hash = ?2")?;
    let mut in_time = db.prepare_cached(
        "SELECT partition, first, next FROM blocks WHERE id = ?1 AND newest >= ?2 AND oldest < ?3",
    )?;
    let mut found = Vec::new();
    for epoch in epochs(db)?.rev() {
        let mut ids = BTreeSet::<i64>::new();
        for hash in terms {
            ids.extend(
                with_term
                    .query_map([epoch, *hash], |row| row.get::<_, i64>(0))?
                    .collect::<Result<Vec<_>>>()?,
            );
        }
        for id in ids.into_iter().rev() {
            found.extend(in_time.query_map([id, times.start, times.end], place)?.next().transpose()?);
            if found.len() >= most {
                return Ok(found);
            }
        }
    }
    Ok(found)
}
