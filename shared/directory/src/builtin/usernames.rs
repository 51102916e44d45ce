//! User names, in a table that the first import with any makes. So the file's version stays, and an
//! earlier release still opens it.

use resetd_model::address::composed;
use rusqlite::{Connection, OptionalExtension};

use super::has_table;

const TABLE: &str =
    "CREATE TABLE usernames (name TEXT PRIMARY KEY, user_id TEXT NOT NULL UNIQUE) WITHOUT ROWID";

fn key(name: &str) -> String {
    composed(name).to_lowercase()
}

/// The user id of the account with this name.
pub fn owner(db: &Connection, name: &str) -> rusqlite::Result<Option<String>> {
    if !has_table(db, "usernames")? {
        return Ok(None);
    }
    let mut select = db.prepare_cached("SELECT user_id FROM usernames WHERE name = ?1")?;
    select.query_row([key(name)], |row| row.get(0)).optional()
}

/// In place of any that the account had.
pub fn give(db: &Connection, user_id: &str, name: &str) -> rusqlite::Result<()> {
    if !has_table(db, "usernames")? {
        db.execute_batch(TABLE)?;
    }
    db.prepare_cached("INSERT OR REPLACE INTO usernames VALUES (?1, ?2)")?
        .execute([&key(name), user_id])
        .map(drop)
}
