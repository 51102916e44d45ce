//! Recovery codes, in a table that the first set makes. So the file's version stays, and an earlier release
//! still opens it. A code has 80 random bits, so a salted SHA-256 keeps it well enough.

use resetd_model::id::sha256_hex;
use rusqlite::Connection;

use super::{BuiltinDirectory, has_table};
use crate::store::DirectoryError;

const TABLE: &str = "CREATE TABLE IF NOT EXISTS recovery_codes (
    user_id TEXT NOT NULL, digest TEXT NOT NULL, PRIMARY KEY (user_id, digest)) WITHOUT ROWID";

fn digest(user_id: &str, code: &str) -> String {
    sha256_hex(format!("{code} {user_id}"))
}

fn digests(db: &Connection, user_id: &str) -> rusqlite::Result<Vec<String>> {
    if !has_table(db, "recovery_codes")? {
        return Ok(Vec::new());
    }
    let mut select = db.prepare_cached("SELECT digest FROM recovery_codes WHERE user_id = ?1")?;
    select.query_map([user_id], |row| row.get(0))?.collect()
}

pub fn clear(db: &Connection, user_id: &str) -> rusqlite::Result<()> {
    if has_table(db, "recovery_codes")? {
        db.execute("DELETE FROM recovery_codes WHERE user_id = ?1", [user_id])?;
    }
    Ok(())
}

impl BuiltinDirectory {
    pub async fn count_recovery_codes(&self, user_id: &str) -> Result<usize, DirectoryError> {
        let user_id = user_id.to_owned();
        self.query(move |db| Ok(digests(db, &user_id)?.len())).await
    }

    /// Uses nothing up.
    pub async fn has_recovery_code(&self, user_id: &str, code: &str) -> Result<bool, DirectoryError> {
        let (digest, user_id) = (digest(user_id, code), user_id.to_owned());
        self.query(move |db| Ok(digests(db, &user_id)?.contains(&digest))).await
    }

    pub async fn replace_recovery_codes(
        &self,
        user_id: &str,
        codes: &[String],
    ) -> Result<(), DirectoryError> {
        let digests: Vec<String> = codes.iter().map(|code| digest(user_id, code)).collect();
        let (user_id, digests) = (user_id.to_owned(), serde_json::json!(digests).to_string());
        self.query(move |db| {
            db.execute_batch(TABLE)?;
            clear(db, &user_id)?;
            db.execute("INSERT INTO recovery_codes SELECT ?1, value FROM json_each(?2)", [user_id, digests])
                .map(drop)
        })
        .await
    }

    pub(super) async fn take_recovery_code(&self, user_id: &str, code: &str) -> Result<bool, DirectoryError> {
        let (key, sql) = (
            [user_id.to_owned(), digest(user_id, code)],
            "DELETE FROM recovery_codes WHERE user_id = ?1 AND digest = ?2",
        );
        self.query(move |db| Ok(has_table(db, "recovery_codes")? && db.execute(sql, key)? == 1)).await
    }
}
