//! Loading accounts into the built-in directory, all or nothing.

use parking_lot::MutexGuard;
use resetd_model::address::{Address, composed};
use resetd_model::id::random_id;
use resetd_model::typed;
use rusqlite::{Connection, ErrorCode, OptionalExtension, params};

use super::{BuiltinDirectory, usernames};

impl BuiltinDirectory {
    /// Blocks. SQLite spills both its tables to the disk, so it needs no more memory as it grows.
    /// Nothing is kept unless [`Import::commit`] is called.
    pub fn import(&self) -> rusqlite::Result<Import<'_>> {
        let db = self.db.lock();
        db.execute_batch("BEGIN IMMEDIATE; CREATE TEMP TABLE imported (user_id TEXT PRIMARY KEY, line INTEGER) WITHOUT ROWID")?;
        Ok(Import { db })
    }
}

pub struct Import<'a> {
    db: MutexGuard<'a, Connection>,
}

#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error("its user_id is also on line {0}")]
    RepeatedUser(i64),
    #[error("its email is also on line {0}")]
    RepeatedAddress(i64),
    #[error("its email already belongs to user_id {0:?}")]
    AddressTaken(String),
    #[error(transparent)]
    Storage(#[from] rusqlite::Error),
}

impl Import<'_> {
    /// Adds the account, or updates its address and locale. A password is left as it is.
    pub fn add(
        &self,
        line: i64,
        user_id: &str,
        email: &Address,
        locale: Option<&str>,
    ) -> Result<(), ImportError> {
        let mut remember = self.db.prepare_cached("INSERT OR IGNORE INTO imported VALUES (?1, ?2)")?;
        if remember.execute(params![user_id, line])? == 0 {
            return Err(ImportError::RepeatedUser(self.line_of(user_id)?.unwrap_or_default()));
        }
        let canonical = email.canonical();
        let (email, canonical) = (composed(email.expose()), composed(&canonical));
        let mut upsert = self.db.prepare_cached(
            "INSERT INTO accounts (user_id, email, canonical_email, locale, credential_version) VALUES (?1, ?2, ?3, ?4, ?5)
             ON CONFLICT (user_id) DO UPDATE SET email = ?2, canonical_email = ?3, locale = coalesce(?4, locale)",
        )?;
        match upsert.execute(params![user_id, &*email, &*canonical, locale, random_id()]) {
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::ConstraintViolation) => {
                let sql = "SELECT user_id FROM accounts WHERE canonical_email = ?1";
                let owner: String = self.db.query_row(sql, [&*canonical], |row| row.get(0))?;
                Err(self
                    .line_of(&owner)?
                    .map_or(ImportError::AddressTaken(owner), ImportError::RepeatedAddress))
            }
            other => Ok(other.map(drop)?),
        }
    }

    /// Gives an account the name that it logs in with; or returns the user id of another that has it.
    pub fn name(&self, user_id: &str, username: &str) -> rusqlite::Result<Option<String>> {
        let username = &*typed::visible(username);
        match usernames::owner(&self.db, username)? {
            Some(owner) => Ok(Some(owner).filter(|owner| owner != user_id)),
            None => usernames::give(&self.db, user_id, username).map(|()| None),
        }
    }

    fn line_of(&self, user_id: &str) -> rusqlite::Result<Option<i64>> {
        self.db
            .query_row("SELECT line FROM imported WHERE user_id = ?1", [user_id], |row| row.get(0))
            .optional()
    }

    pub fn commit(self) -> rusqlite::Result<()> {
        self.db.execute_batch("DROP TABLE imported; COMMIT")
    }
}

impl Drop for Import<'_> {
    fn drop(&mut self) {
        if !self.db.is_autocommit() {
            let _ = self.db.execute_batch("ROLLBACK");
        }
    }
}
