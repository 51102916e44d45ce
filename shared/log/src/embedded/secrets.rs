//! The table of `Topic::Secrets`, from which a value must vanish without a trace.
//!
//! A row is only ever appended, or overwritten where it lies. Deleting one would have SQLite move its
//! neighbours, and leave copies of them in the unused parts of pages.

use rusqlite::{Connection, Result};

/// It is no migration, so that an earlier release still opens the file.
const TABLE: &str = "
    CREATE TABLE IF NOT EXISTS secrets (
        offset INTEGER PRIMARY KEY AUTOINCREMENT, at INTEGER NOT NULL, key TEXT NOT NULL, headers TEXT, value BLOB);
    CREATE INDEX IF NOT EXISTS secrets_key ON secrets (key);";

/// For the connection that writes.
pub fn prepare(db: &Connection) -> Result<()> {
    // The table's first page is copied when it fills, and this clears the original.
    db.pragma_update(None, "secure_delete", "FAST")?;
    db.execute_batch(TABLE)
}

pub fn wipe(db: &Connection, key: &str) -> Result<()> {
    db.prepare_cached("UPDATE secrets SET value = zeroblob(length(value)) WHERE key = ?1")?
        .execute([key])
        .map(drop)
}
