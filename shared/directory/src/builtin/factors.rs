//! The second factors of built-in accounts.

use resetd_model::factor::{MAX_PASSKEYS, Passkey};
use rusqlite::{Connection, OptionalExtension, params};

use super::{BuiltinDirectory, recovery_codes};
use crate::store::DirectoryError;

impl BuiltinDirectory {
    /// As it was given to [`Self::enrol_totp`]: sealed.
    pub async fn totp_secret(&self, user_id: &str) -> Result<Option<String>, DirectoryError> {
        let (user_id, sql) = (user_id.to_owned(), "SELECT totp_secret FROM accounts WHERE user_id = ?1");
        self.query(move |db| db.query_row(sql, [user_id], |row| row.get(0)).optional())
            .await
            .map(Option::flatten)
    }

    /// False if this time step or a later one has been used.
    pub async fn spend_totp_step(&self, user_id: &str, step: i64) -> Result<bool, DirectoryError> {
        let (user_id, sql) =
            (user_id.to_owned(), "UPDATE accounts SET totp_step = ?2 WHERE user_id = ?1 AND totp_step < ?2");
        Ok(self.query(move |db| db.execute(sql, params![user_id, step])).await? == 1)
    }

    /// `step` is that of the code which confirmed the enrolment.
    pub async fn enrol_totp(
        &self,
        user_id: &str,
        sealed_secret: String,
        step: i64,
    ) -> Result<(), DirectoryError> {
        let (user_id, sql) = (
            user_id.to_owned(),
            "UPDATE accounts SET totp_secret = ?2, totp_step = max(totp_step, ?3) WHERE user_id = ?1",
        );
        self.query(move |db| db.execute(sql, params![user_id, sealed_secret, step])).await.map(drop)
    }

    /// False if the account has its fill.
    pub async fn enrol_passkey(&self, user_id: &str, passkey: &Passkey) -> Result<bool, DirectoryError> {
        let (user_id, passkey) = (user_id.to_owned(), serde_json::json!(passkey).to_string());
        let sql = format!(
            "UPDATE accounts SET passkeys = json_insert(passkeys, '$[#]', json(?2)) WHERE user_id = ?1 AND json_array_length(passkeys) < {MAX_PASSKEYS}"
        );
        Ok(self.query(move |db| db.execute(&sql, [user_id, passkey])).await? == 1)
    }

    /// False if there is no such account.
    pub async fn clear_factors(&self, user_id: &str) -> Result<bool, DirectoryError> {
        let (user_id, sql) = (
            user_id.to_owned(),
            "UPDATE accounts SET totp_secret = NULL, passkeys = '[]' WHERE user_id = ?1",
        );
        let clear = move |db: &Connection| {
            recovery_codes::clear(db, &user_id).and_then(|()| db.execute(sql, [&user_id]))
        };
        Ok(self.query(clear).await? == 1)
    }
}
