//! The embedded log's SQL.

use std::time::Duration;

use resetd_model::time::Timestamp;
use resetd_model::topic::{Outgoing, Record, Topic};
use rusqlite::{Connection, OptionalExtension, Result, Statement, params};

use super::{PARTITION, secrets, times};
use crate::keep::{BRIEFLY, Keep, OVER_A_DAY};
use crate::seam::{MAX_POLL_BYTES, Mark};

/// AUTOINCREMENT keeps an offset from being used again after trimming has emptied a table.
macro_rules! topic_tables {
    ($($name:literal)*) => {
        concat!($("CREATE TABLE ", $name, " (
            offset INTEGER PRIMARY KEY AUTOINCREMENT, at INTEGER NOT NULL, key TEXT NOT NULL, headers TEXT, value BLOB);",)*)
    };
}

pub const SCHEMA_1: &str = concat!(
    topic_tables!("requested" "commands" "replies" "captchas" "events" "mail" "outbox" "quota" "audit" "control" "dlq"),
    "CREATE UNIQUE INDEX outbox_key ON outbox (key);
     CREATE UNIQUE INDEX quota_key ON quota (key);
     CREATE UNIQUE INDEX control_key ON control (key);
     CREATE TABLE stages (name TEXT PRIMARY KEY, topic TEXT NOT NULL, epoch INTEGER NOT NULL, position INTEGER NOT NULL);
     CREATE TABLE identity (id TEXT NOT NULL);
     INSERT INTO identity VALUES (lower(hex(randomblob(16))));"
);

/// Each statement also reads and writes its table's next offset.
const ROWS_PER_INSERT: usize = 16;
const TRIM_CHUNK: usize = 2000;
/// A clock that was set back leaves some rows out of order, so a search by time looks at this many more.
const TIME_SLACK_ROWS: i64 = 4096;

/// A member's hold on a stage. It ends when the epoch moves on.
#[derive(Clone)]
pub struct Turn {
    stage: String,
    epoch: i64,
}

pub fn identity(db: &Connection) -> Result<String> {
    db.query_row("SELECT id FROM identity", [], |row| row.get(0))
}

pub fn take_turn(db: &Connection, stage: &str, input: Topic) -> Result<(Turn, i64)> {
    let transaction = rusqlite::Transaction::new_unchecked(db, rusqlite::TransactionBehavior::Immediate)?;
    let taken = transaction.query_row(
        "INSERT INTO stages VALUES (?1, ?2, 1, 0) ON CONFLICT DO UPDATE SET epoch = epoch + 1 RETURNING epoch, position",
        [stage, input.suffix()],
        |row| Ok((Turn { stage: stage.to_owned(), epoch: row.get(0)? }, row.get(1)?)),
    )?;
    transaction.commit()?;
    Ok(taken)
}

/// False if the turn is over.
pub fn move_position(db: &Connection, turn: &Turn, position: Option<i64>) -> Result<bool> {
    let mut update = db.prepare_cached(
        "UPDATE stages SET position = coalesce(?1, position) WHERE name = ?2 AND epoch = ?3",
    )?;
    Ok(update.execute(params![position, turn.stage, turn.epoch])? == 1)
}

pub fn position(db: &Connection, stage: &str) -> Result<Option<i64>> {
    db.query_row("SELECT position FROM stages WHERE name = ?1 AND position > 0", [stage], |row| row.get(0))
        .optional()
}

fn end(db: &Connection, topic: Topic) -> Result<i64> {
    db.prepare_cached("SELECT coalesce(max(seq), 0) + 1 FROM sqlite_sequence WHERE name = ?1")?
        .query_row([topic.suffix()], |row| row.get(0))
}

pub fn offset(db: &Connection, topic: Topic, mark: Mark) -> Result<i64> {
    let end = end(db, topic)?;
    let since = match mark {
        Mark::Committed | Mark::Written => return Ok(end),
        Mark::First => i64::MIN,
        Mark::Time(time) => time.0,
    };
    let table = topic.suffix();
    let mut next =
        db.prepare_cached(&format!("SELECT at FROM {table} WHERE offset >= ?1 ORDER BY offset LIMIT 1"))?;
    let near = times::bisect(0..end, since, |offset| next.query_row([offset], |row| row.get(0)).optional())?;
    let sql = format!("SELECT offset FROM {table} WHERE offset >= ?2 AND at >= ?1 ORDER BY offset LIMIT 1");
    Ok(db.query_row(&sql, [since, near - TIME_SLACK_ROWS], |row| row.get(0)).optional()?.unwrap_or(end))
}

/// Returns the offset past the last of them. In a compacted topic each replaces the one with its key.
pub fn insert(db: &Connection, topic: Topic, records: &[&Outgoing], now: Timestamp) -> Result<i64> {
    let prepare = |rows: usize| {
        let values = vec!["(?, ?, ?, ?)"; rows].join(",");
        db.prepare_cached(&format!(
            "INSERT OR REPLACE INTO {} (at, key, headers, value) VALUES {values}",
            topic.suffix()
        ))
    };
    // Only the mailer's restore needs the outbox, and nobody writes it meanwhile. So a finished mail
    // leaves no tombstone, which keeps the index of keys, written all over, to a few pages.
    let is_deletion =
        |record: &Outgoing| matches!(topic, Topic::Outbox | Topic::Secrets) && record.value.is_none();
    for run in records.chunk_by(|a, b| is_deletion(a) == is_deletion(b)) {
        if is_deletion(run[0]) && topic == Topic::Secrets {
            run.iter().try_for_each(|record| secrets::wipe(db, &record.key))?;
            continue;
        }
        if is_deletion(run[0]) {
            let mut delete = db.prepare_cached("DELETE FROM outbox WHERE key = ?1")?;
            run.iter().try_for_each(|record| delete.execute([&record.key]).map(drop))?;
            continue;
        }
        let (many, rest) = run.split_at(run.len() - run.len() % ROWS_PER_INSERT);
        for (rows, records) in
            [(ROWS_PER_INSERT, many), (1, rest)].into_iter().filter(|(_, records)| !records.is_empty())
        {
            let mut insert = prepare(rows)?;
            records.chunks(rows).try_for_each(|chunk| insert_rows(&mut insert, chunk, now))?;
        }
    }
    end(db, topic)
}

fn insert_rows(insert: &mut Statement<'_>, records: &[&Outgoing], now: Timestamp) -> Result<()> {
    for (row, record) in records.iter().enumerate() {
        let headers = crate::headers::written(record);
        let headers = (!headers.is_empty()).then(|| serde_json::to_string(&headers).unwrap_or_default());
        for (column, value) in params![now.0, record.key, headers, record.value].iter().enumerate() {
            insert.raw_bind_parameter(row * 4 + column + 1, value)?;
        }
    }
    insert.raw_execute().map(drop)
}

/// Reads from `next` and moves it on.
pub fn read(db: &mut Connection, topic: Topic, next: &mut i64, max: usize) -> Result<Vec<Record>> {
    // One snapshot, so that the end is the end of the rows seen.
    let snapshot = db.transaction()?;
    let sql = format!(
        "SELECT offset, at, key, headers, value FROM {} WHERE offset >= ?1 ORDER BY offset",
        topic.suffix()
    );
    let mut select = snapshot.prepare_cached(&sql)?;
    let mut rows = select.query([*next])?;
    let (mut records, mut bytes, mut reached) = (Vec::new(), 0, *next);
    while records.len() < max && bytes < MAX_POLL_BYTES {
        let Some(row) = rows.next()? else {
            reached = reached.max(end(&snapshot, topic)?);
            break;
        };
        let record = Record {
            partition: PARTITION,
            offset: row.get(0)?,
            timestamp: Timestamp(row.get(1)?),
            key: row.get_ref(2)?.as_bytes()?.to_vec(),
            headers: row
                .get_ref(3)?
                .as_bytes_or_null()?
                .and_then(|json| serde_json::from_slice(json).ok())
                .unwrap_or_default(),
            value: row.get_ref(4)?.as_bytes_or_null()?.map(<[u8]>::to_vec),
        };
        (bytes, reached) = (bytes + record.bytes().len(), record.offset + 1);
        records.push(record);
    }
    *next = reached;
    Ok(records)
}

/// Deletes some of what is no longer needed, and says whether more may be waiting.
/// Whatever its age, a record stays until the stage that consumes it has done so.
pub fn trim(db: &Connection, topic: Topic, retention: Duration, now: Timestamp) -> Result<bool> {
    let table = topic.suffix();
    let (candidates, older_than) = match Keep::of(topic) {
        Keep::AuditRetention => return trim_audit(db, retention, now),
        Keep::LatestByKey => ("value IS NULL".to_owned(), now - BRIEFLY),
        Keep::LatestForADay => ("true".to_owned(), now - OVER_A_DAY),
        Keep::Briefly => ("true".to_owned(), now - BRIEFLY),
        Keep::Retention if topic == Topic::DeadLetters => ("true".to_owned(), now - retention),
        keep => (
            format!("offset < (SELECT min(position) FROM stages WHERE topic = '{table}')"),
            if keep == Keep::Retention { now - retention } else { now },
        ),
    };
    let sql = format!(
        "DELETE FROM {table} WHERE at <= ?1 AND offset IN
         (SELECT offset FROM {table} WHERE {candidates} ORDER BY offset LIMIT {TRIM_CHUNK})"
    );
    Ok(db.prepare_cached(&sql)?.execute([older_than.0])? == TRIM_CHUNK)
}

/// Goes by the retention that the last checkpoint states, not by this process's settings: that is
/// what a verifier goes by, and a command run with the wrong settings then deletes nothing.
///
/// The newest record that could go is kept, as proof that those before it had expired. One that is
/// not yet forwarded has `grace` more, so that a destination which was given up does not hold it for good.
fn trim_audit(db: &Connection, grace: Duration, now: Timestamp) -> Result<bool> {
    #[derive(serde::Deserialize)]
    struct Checkpoint {
        /// In seconds.
        retention: u64,
    }

    let stated = db
        .prepare_cached("SELECT value FROM audit ORDER BY offset DESC LIMIT 1")?
        .query_row([], |row| {
            let value = row.get_ref(0)?.as_bytes_or_null()?.unwrap_or_default();
            Ok(serde_json::from_slice::<Checkpoint>(value).ok())
        })
        .optional()?;
    let Some(Checkpoint { retention }) = stated.flatten() else { return Ok(false) };
    let expired = now - Duration::from_secs(retention);
    let forwarded: Option<i64> =
        db.query_row("SELECT min(position) FROM stages WHERE topic = 'audit'", [], |row| row.get(0))?;
    let mut select =
        db.prepare_cached(&format!("SELECT offset, at FROM audit ORDER BY offset LIMIT {TRIM_CHUNK}"))?;
    let mut keep_from = 0;
    for row in select.query_map([], |row| Ok((row.get::<_, i64>(0)?, Timestamp(row.get(1)?))))? {
        let (offset, at) = row?;
        if at > if forwarded.is_none_or(|next| offset < next) { expired } else { expired - grace } {
            break;
        }
        keep_from = offset;
    }
    Ok(db.execute("DELETE FROM audit WHERE offset < ?1", [keep_from])? == TRIM_CHUNK - 1)
}

#[cfg(test)]
mod tests {
    use resetd_model::time::DAY;

    use super::*;

    const START: Timestamp = Timestamp(1_000_000);

    fn log_with(records: &[Outgoing]) -> Connection {
        let db = Connection::open_in_memory().unwrap();
        db.execute_batch(SCHEMA_1).unwrap();
        for record in records {
            insert(&db, record.topic, &[record], START).unwrap();
        }
        db
    }

    fn offsets_after_trim(db: &mut Connection, topic: Topic, age: Duration) -> Vec<i64> {
        while trim(db, topic, DAY * 7, START + age).unwrap() {}
        read(db, topic, &mut 0, usize::MAX).unwrap().iter().map(|record| record.offset).collect()
    }

    fn consume(db: &Connection, topic: Topic, position: i64) {
        let (turn, _) = take_turn(db, "stage", topic).unwrap();
        assert!(move_position(db, &turn, Some(position)).unwrap());
    }

    #[test]
    fn work_is_kept_until_consumed_and_offsets_are_never_reused() {
        let record = Outgoing::new(Topic::Mail, "k", b"v".to_vec());
        let mut db = log_with(&vec![record.clone(); 5000]);
        assert_eq!(offsets_after_trim(&mut db, Topic::Mail, DAY * 100).len(), 5000);
        consume(&db, Topic::Mail, 5000);
        assert_eq!(offsets_after_trim(&mut db, Topic::Mail, Duration::ZERO), [5000]);
        consume(&db, Topic::Mail, 5001);
        assert!(offsets_after_trim(&mut db, Topic::Mail, Duration::ZERO).is_empty());
        assert_eq!(insert(&db, Topic::Mail, &[&record], START).unwrap(), 5002);
    }

    #[test]
    fn records_written_together_end_up_as_if_written_one_by_one() {
        for topic in [Topic::Events, Topic::Control, Topic::Outbox] {
            let record = |number: u8| Outgoing {
                value: (number % 37 != 36).then(|| vec![number]),
                headers: (0..number % 2).map(|_| ("h".to_owned(), number.to_string())).collect(),
                ..Outgoing::tombstone(topic, &(number % 11).to_string())
            };
            let records: Vec<Outgoing> = (0..115).map(record).collect();
            let (mut singly, mut together) = (log_with(&records), log_with(&[]));
            let past = insert(&together, topic, &records.iter().collect::<Vec<_>>(), START).unwrap();
            let [expected, found] =
                [&mut singly, &mut together].map(|db| read(db, topic, &mut 0, 999).unwrap());
            assert_eq!(format!("{found:?}"), format!("{expected:?}"));
            assert_eq!(past, found.last().unwrap().offset + 1);
        }
    }

    #[test]
    fn events_go_only_when_both_old_and_audited() {
        let mut db = log_with(&vec![Outgoing::new(Topic::Events, "k", b"v".to_vec()); 3]);
        consume(&db, Topic::Events, 3);
        assert_eq!(offsets_after_trim(&mut db, Topic::Events, DAY * 6), [1, 2, 3]);
        assert_eq!(offsets_after_trim(&mut db, Topic::Events, DAY * 8), [3]);
    }

    #[test]
    fn the_trail_loses_only_what_has_expired_and_been_forwarded_and_never_its_head() {
        let checkpoint = Outgoing::new(Topic::Audit, "k", br#"{"retention":86400}"#.to_vec());
        let mut db = log_with(&vec![checkpoint.clone(); 5000]);
        insert(&db, Topic::Audit, &[&checkpoint], START + DAY * 20).unwrap();
        assert_eq!(offsets_after_trim(&mut db, Topic::Audit, DAY / 2).len(), 5001);
        consume(&db, Topic::Audit, 4999);
        assert_eq!(offsets_after_trim(&mut db, Topic::Audit, DAY * 2), [4998, 4999, 5000, 5001]);
        assert_eq!(offsets_after_trim(&mut db, Topic::Audit, DAY * 9), [5000, 5001]);
        assert_eq!(offsets_after_trim(&mut db, Topic::Audit, DAY * 1000), [5001]);
    }

    #[test]
    fn a_compacted_topic_keeps_the_latest_value_and_the_audit_trail_keeps_all() {
        let put = |topic, key| Outgoing::new(topic, key, b"v".to_vec());
        let changes =
            |topic| [put(topic, "a"), put(topic, "b"), put(topic, "a"), Outgoing::tombstone(topic, "b")];
        let mut db = log_with(
            &[&changes(Topic::Control)[..], &changes(Topic::Outbox), &[put(Topic::Audit, "a")]].concat(),
        );
        assert_eq!(offsets_after_trim(&mut db, Topic::Control, Duration::ZERO), [3, 4]);
        assert_eq!(offsets_after_trim(&mut db, Topic::Control, DAY * 1000), [3]);
        assert_eq!(offsets_after_trim(&mut db, Topic::Outbox, Duration::ZERO), [3]);
        assert_eq!(offsets_after_trim(&mut db, Topic::Audit, DAY * 1000), [1]);
    }
}
