//! Files under `data_dir`: private, versioned, and used by one replica at a time.

use std::fs::{DirBuilder, File, OpenOptions, TryLockError};
use std::io::{Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use resetd_model::id::random_id;
use resetd_model::time::Timestamp;
use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior};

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
    db.set_prepared_statement_cache_capacity(48);
    db.pragma_update(
        None,
        "synchronous",
        if matches!(durability, Durability::Synced) { "FULL" } else { "NORMAL" },
    )?;
    db.pragma_update(None, "journal_size_limit", 16 << 20)?;
    Ok(db)
}

/// Writes a database as it is at one instant to a new file, while others go on using it.
pub fn snapshot(from: &Path, to: &Path) -> anyhow::Result<()> {
    let copy = || -> anyhow::Result<()> {
        let db = Connection::open_with_flags(from, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        db.busy_timeout(BUSY_DEADLINE)?;
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(to)?;
        // An absolute path cannot be taken for a URI.
        db.execute("VACUUM INTO ?1", [std::path::absolute(to)?.to_str().context("its path is not UTF-8")?])?;
        Ok(file.sync_all()?)
    };
    copy().with_context(|| format!("cannot copy {} to {}", from.display(), to.display()))
}

/// Empties a database's write-ahead log, which may hold what has since been overwritten.
pub fn empty_journal(db: &Connection) -> rusqlite::Result<()> {
    let deadline = Instant::now() + BUSY_DEADLINE;
    // It does not wait for another connection's checkpoint.
    while db.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get::<_, bool>(0))? {
        if Instant::now() > deadline {
            let busy = rusqlite::ffi::Error::new(rusqlite::ffi::SQLITE_BUSY);
            return Err(rusqlite::Error::SqliteFailure(
                busy,
                Some("a long read, such as a backup, is under way".into()),
            ));
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}

/// Reads all of a database to see that it is sound.
pub fn check(path: &Path) -> anyhow::Result<()> {
    let inspect = || -> anyhow::Result<()> {
        let db = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        db.busy_timeout(BUSY_DEADLINE)?;
        let finding: String = db.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        ensure!(finding == "ok", "{finding}");
        Ok(())
    };
    inspect().with_context(|| format!("{} is damaged or unreadable", path.display()))
}

/// Whether anything has a database open. Every connection in WAL mode holds a lock, even when idle.
pub fn is_in_use(path: &Path) -> bool {
    let lock = || {
        let db = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        db.busy_timeout(Duration::from_secs(2))?;
        db.execute_batch("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; ROLLBACK")
    };
    lock().is_err_and(|error| error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy))
}

/// Renames a database and its journal to `NAME.LABEL-TIME`, and returns that name.
pub fn move_aside(path: &Path, label: &str) -> anyhow::Result<PathBuf> {
    let with = |suffix: &str| {
        let mut name = path.as_os_str().to_owned();
        name.push(suffix);
        PathBuf::from(name)
    };
    let aside = format!(".{label}-{}", Timestamp::now().0);
    for part in ["-shm", "-wal", ""] {
        if with(part).exists() {
            std::fs::rename(with(part), with(&format!("{aside}{part}")))
                .with_context(|| format!("cannot move {} aside", path.display()))?;
        }
    }
    Ok(with(&aside))
}

/// Gives a finished file or folder its name, durably.
pub fn put_in_place(from: &Path, to: &Path) -> anyhow::Result<()> {
    File::open(from)
        .and_then(|finished| finished.sync_all())
        .and_then(|()| std::fs::rename(from, to))
        .and_then(|()| File::open(folder_of(to))?.sync_all())
        .with_context(|| format!("cannot write {}", to.display()))
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A replica's hold on its files, and the name that it keeps across restarts.
pub struct Instance {
    pub id: String,
    _lock: File,
}

impl Instance {
    /// Whether a process runs this stage here.
    pub fn is_held(data_dir: &Path, stage: &str) -> std::io::Result<bool> {
        match File::open(data_dir.join(format!("{stage}.instance"))).map(|file| file.try_lock_shared()) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(false),
            Err(error) | Ok(Err(TryLockError::Error(error))) => Err(error),
            Ok(locked) => Ok(locked.is_err()),
        }
    }

    pub fn acquire(data_dir: &Path, stage: &str) -> anyhow::Result<Self> {
        let path = data_dir.join(format!("{stage}.instance"));
        let mut file = private_file(&path)?;
        // `Instance::is_held` has the lock for an instant.
        let again = |_: TryLockError| {
            std::thread::sleep(Duration::from_millis(200));
            file.try_lock()
        };
        match file.try_lock().or_else(again) {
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
    fn a_snapshot_has_what_is_committed_and_never_overwrites() {
        let dir = tempfile::tempdir().unwrap();
        let [live, copy] = ["live.sqlite", "copy.sqlite"].map(|name| dir.path().join(name));
        let schema = ["CREATE TABLE t (x INTEGER PRIMARY KEY AUTOINCREMENT); INSERT INTO t VALUES (1), (7)"];
        let db = open(&live, Durability::Synced, &schema).unwrap();
        db.execute_batch("DELETE FROM t WHERE x = 7; BEGIN; INSERT INTO t VALUES (2)").unwrap();
        snapshot(&live, &copy).unwrap();
        assert!(snapshot(&live, &copy).is_err());
        let copied = open(&copy, Durability::Synced, &schema).unwrap();
        copied.execute("INSERT INTO t DEFAULT VALUES", []).unwrap();
        let rows: String = copied.query_row("SELECT group_concat(x) FROM t", [], |row| row.get(0)).unwrap();
        assert_eq!(rows, "1,8");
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
