//! Files under `data_dir`: private, versioned, and used by one replica at a time.

use std::fs::{DirBuilder, File, OpenOptions, TryLockError};
use std::io::{Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use rusqlite::{Connection, ErrorCode, TransactionBehavior};

use crate::id::random_id;

const BUSY_DEADLINE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub enum Durability {
    /// On the disk before a commit returns.
    Synced,
    /// A power cut may lose the last commits, though never part of one. For what the log can restore.
    Rebuildable,
}

pub fn create_private_dir(path: &Path) -> anyhow::Result<()> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path)
        .with_context(|| format!("cannot create {}", path.display()))
}

fn private_file(path: &Path) -> anyhow::Result<File> {
    create_private_dir(path.parent().unwrap_or(Path::new(".")))?;
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).truncate(false).mode(0o600);
    options.open(path).with_context(|| format!("cannot open {}", path.display()))
}

/// Opens a database, creating it if need be, and runs the migrations that it has not had.
/// Its format version is the number that it has had, so a released migration never changes.
pub fn open(path: &Path, durability: Durability, migrations: &[&str]) -> anyhow::Result<Connection> {
    // Closing any handle to a file drops all of this process's SQLite locks on it, so one is
    // opened only to set the permissions of a new file, and never while another thread does so.
    static CREATING: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
    let creating = CREATING.lock();
    if !path.exists() {
        private_file(path)?;
    }
    drop(creating);
    let mut db = connect(path, durability)?;
    // Changing the journal mode does not wait for locks, and processes may start together.
    let deadline = Instant::now() + BUSY_DEADLINE;
    while let Err(error) = db.pragma_update(None, "journal_mode", "WAL") {
        if error.sqlite_error_code() != Some(ErrorCode::DatabaseBusy) || Instant::now() > deadline {
            return Err(error.into());
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    let version = |db: &Connection| {
        db.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0)).map(|v| v as usize)
    };
    if version(&db)? != migrations.len() {
        let transaction = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let (found, known) = (version(&transaction)?, migrations.len());
        ensure!(
            found <= known,
            "it has format version {found}, but this resetd reads only up to {known}; upgrade it"
        );
        migrations[found..].iter().try_for_each(|sql| transaction.execute_batch(sql))?;
        transaction.pragma_update(None, "user_version", u32::try_from(known)?)?;
        transaction.commit()?;
    }
    Ok(db)
}

/// One more connection to a database that [`open`] has prepared.
pub fn connect(path: &Path, durability: Durability) -> rusqlite::Result<Connection> {
    let db = Connection::open(path)?;
    db.busy_timeout(BUSY_DEADLINE)?;
    db.set_prepared_statement_cache_capacity(32);
    db.pragma_update(
        None,
        "synchronous",
        if matches!(durability, Durability::Synced) { "FULL" } else { "NORMAL" },
    )?;
    db.pragma_update(None, "journal_size_limit", 16 << 20)?;
    Ok(db)
}

/// A replica's hold on its files, and the name that it keeps across restarts.
pub struct Instance {
    pub id: String,
    _lock: File,
}

impl Instance {
    pub fn acquire(data_dir: &Path, stage: &str) -> anyhow::Result<Self> {
        let path = data_dir.join(format!("{stage}.instance"));
        let mut file = private_file(&path)?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another process runs the {stage} stage in {}; each replica needs its own `data_dir`",
                    data_dir.display()
                )
            }
            other => other.with_context(|| format!("cannot lock {}", path.display()))?,
        }
        let mut stored = Vec::new();
        file.read_to_end(&mut stored)?;
        let id = match String::from_utf8(stored) {
            Ok(id) if id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit()) => id,
            _ => {
                let id = random_id();
                file.set_len(0)?;
                std::io::Seek::rewind(&mut file)?;
                file.write_all(id.as_bytes()).with_context(|| format!("cannot write {}", path.display()))?;
                id
            }
        };
        Ok(Self { id, _lock: file })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn migrations_run_once_and_a_newer_file_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("a/b.sqlite");
        let migrations = ["CREATE TABLE t (x); INSERT INTO t VALUES (1)", "UPDATE t SET x = x + 1"];
        for count in [1, 2, 2] {
            let db = open(&path, Durability::Synced, &migrations[..count]).unwrap();
            assert_eq!(
                db.query_row("SELECT x FROM t", [], |row| row.get::<_, u32>(0)).unwrap() as usize,
                count
            );
        }
        assert!(
            open(&path, Durability::Synced, &migrations[..1])
                .unwrap_err()
                .to_string()
                .contains("format version 2")
        );
    }

    #[test]
    fn an_instance_keeps_its_name_and_excludes_a_twin() {
        let dir = tempfile::tempdir().unwrap();
        let first = Instance::acquire(dir.path(), "mailer").unwrap();
        assert!(
            Instance::acquire(dir.path(), "mailer").err().unwrap().to_string().contains("its own `data_dir`")
        );
        let id = first.id.clone();
        drop(first);
        assert_eq!(Instance::acquire(dir.path(), "mailer").unwrap().id, id);
    }
}
