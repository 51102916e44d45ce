//! The built-in directory: accounts and Argon2id password hashes in one SQLite file.

mod batches;
mod factors;
mod import;
mod recovery_codes;
mod usernames;

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use resetd_base::storage::{self, Durability};
use resetd_model::address::composed;
use resetd_model::factor::{Factor, Passkey};
use resetd_model::id::random_id;
use resetd_model::request::Subject;
use resetd_model::time::Timestamp;
use rusqlite::{Connection, OptionalExtension, params};
use secrecy::{ExposeSecret, SecretString};

use self::batches::Batches;
pub use self::import::{Import, ImportError};
use crate::account::Account;
use crate::hashing::HashSlots;
use crate::store::{AccountStore, Call, DirectoryError, PasswordChange, Sessions};

const SCHEMA_1: &str = "
    CREATE TABLE accounts (
        user_id TEXT PRIMARY KEY,
        email TEXT NOT NULL,
        canonical_email TEXT NOT NULL UNIQUE,
        locale TEXT,
        password_hash TEXT,
        credential_version TEXT NOT NULL,
        sessions_revoked_at INTEGER,
        totp_secret TEXT,
        totp_step INTEGER NOT NULL DEFAULT 0,
        passkeys TEXT NOT NULL DEFAULT '[]'
    ) WITHOUT ROWID";

#[derive(Clone)]
pub struct BuiltinDirectory {
    db: Arc<Batches>,
    hashes: HashSlots,
}

/// A password that was right.
pub struct Login {
    pub user_id: String,
    /// The app must end sessions that began before this.
    pub sessions_revoked_at: Option<Timestamp>,
}

impl BuiltinDirectory {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let db = storage::open(path, Durability::Synced, &[SCHEMA_1])
            .with_context(|| format!("cannot open the built-in directory {}", path.display()))?;
        Ok(Self { db: Batches::new(db), hashes: HashSlots::new() })
    }

    /// Takes one hash's time whether or not the account exists.
    pub async fn verify_password(
        &self,
        subject: &Subject,
        password: SecretString,
    ) -> Result<Option<Login>, DirectoryError> {
        let found = self.find(subject, "sessions_revoked_at, password_hash", |row| {
            let login = Login {
                user_id: row.get(0)?,
                sessions_revoked_at: row.get::<_, Option<i64>>(1)?.map(Timestamp),
            };
            Ok((login, row.get::<_, Option<String>>(2)?))
        });
        let ((login, hash), password) = (found.await?.unzip(), normalised(&password));
        self.hashes
            .run(move || {
                let password = password.expose_secret().as_bytes();
                let Some(hash) = hash.flatten().and_then(|hash| PasswordHash::new(&hash).ok()) else {
                    std::hint::black_box(Argon2::default().hash_password(password).is_ok());
                    return None;
                };
                login.filter(|_| Argon2::default().verify_password(password, &hash).is_ok())
            })
            .await
    }

    /// Removes an account, and rewrites the file so that no part of it still holds the row.
    pub async fn forget(&self, user_id: &str) -> Result<(), DirectoryError> {
        let user_id = user_id.to_owned();
        self.query(move |db| {
            for table in ["recovery_codes", "usernames", "accounts"] {
                if has_table(db, table)? {
                    db.execute(&format!("DELETE FROM {table} WHERE user_id = ?1"), [&user_id])?;
                }
            }
            db.execute_batch("VACUUM")?;
            storage::empty_journal(db)
        })
        .await
    }

    pub async fn is_empty(&self) -> Result<bool, DirectoryError> {
        self.query(|db| db.query_row("SELECT NOT EXISTS (SELECT 1 FROM accounts)", [], |row| row.get(0)))
            .await
    }

    async fn find<T: Send + 'static>(
        &self,
        subject: &Subject,
        columns: &str,
        read: fn(&rusqlite::Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Option<T>, DirectoryError> {
        // An import cleans an address and composes its accents, but a row that an earlier release wrote may be as it was given.
        let (column, key, other_key) = match subject {
            Subject::Email(address) => {
                let key = address.canonical();
                (
                    "canonical_email",
                    key.clone(),
                    Some(composed(&address.cleaned().canonical()).into_owned()).filter(|other| *other != key),
                )
            }
            Subject::UserId(user_id) => ("user_id", user_id.clone(), None),
            Subject::Username(name) => {
                let name = name.clone();
                match self.query(move |db| usernames::owner(db, &name)).await? {
                    Some(user_id) => ("user_id", user_id, None),
                    None => return Ok(None),
                }
            }
        };
        let sql = format!("SELECT user_id, {columns} FROM accounts WHERE {column} = ?1");
        self.query(move |db| {
            let mut select = db.prepare_cached(&sql)?;
            let mut keys = std::iter::once(key).chain(other_key);
            keys.find_map(|key| select.query_row([key], read).optional().transpose()).transpose()
        })
        .await
    }

    async fn query<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, DirectoryError> {
        self.db.run(query).await
    }
}

impl AccountStore for BuiltinDirectory {
    fn look_up<'a>(&'a self, subject: &'a Subject) -> Call<'a, Vec<Account>> {
        Box::pin(async move {
            let found = self.find(
                subject,
                "email, credential_version, locale, totp_secret IS NOT NULL, passkeys",
                |row| {
                    let unreadable = |error: serde_json::Error| {
                        rusqlite::Error::FromSqlConversionFailure(
                            5,
                            rusqlite::types::Type::Text,
                            error.into(),
                        )
                    };
                    let passkeys: Vec<Passkey> =
                        serde_json::from_slice(row.get_ref(5)?.as_bytes()?).map_err(unreadable)?;
                    let factors = [(row.get(4)?, Factor::Totp), (!passkeys.is_empty(), Factor::Webauthn)];
                    Ok(Account {
                        user_id: row.get(0)?,
                        email: row.get(1)?,
                        credential_version: row.get(2)?,
                        locale: row.get(3)?,
                        factors: Some(
                            factors
                                .into_iter()
                                .filter_map(|(is_enrolled, factor)| is_enrolled.then_some(factor))
                                .collect(),
                        ),
                        webauthn_credentials: Some(passkeys),
                        ..Account::default()
                    })
                },
            );
            let mut found = found.await?;
            if let Some(Account { user_id, factors: Some(factors), .. }) = &mut found
                && !factors.is_empty()
                && self.count_recovery_codes(user_id).await? > 0
            {
                factors.push(Factor::RecoveryCode);
            }
            Ok(Vec::from_iter(found))
        })
    }

    fn set_password<'a>(
        &'a self,
        user_id: &'a str,
        claimed: Option<&'a Account>,
        password: &'a SecretString,
    ) -> Call<'a, PasswordChange> {
        Box::pin(async move {
            let password = normalised(password);
            let hash = self
                .hashes
                .run(move || Argon2::default().hash_password(password.expose_secret().as_bytes()))
                .await?;
            let hash = hash.map_err(|error| DirectoryError::Refused(error.to_string()))?.to_string();
            let (user_id, version) =
                (user_id.to_owned(), claimed.map(|account| account.credential_version.clone()));
            let sql = "UPDATE accounts SET password_hash = ?2, credential_version = ?3
                WHERE user_id = ?1 AND credential_version = coalesce(?4, credential_version)";
            match self.query(move |db| db.execute(sql, params![user_id, hash, random_id(), version])).await? {
                0 if claimed.is_some() => Ok(PasswordChange::Outdated),
                0 => Err(DirectoryError::Refused("the account is gone".into())),
                _ => Ok(PasswordChange::Changed),
            }
        })
    }

    fn spend_recovery_code<'a>(&'a self, user_id: &'a str, code: &'a str) -> Call<'a, bool> {
        Box::pin(self.take_recovery_code(user_id, code))
    }

    fn revoke_sessions<'a>(&'a self, user_id: &'a str) -> Call<'a, Sessions> {
        Box::pin(async move {
            let user_id = user_id.to_owned();
            let sql = "UPDATE accounts SET sessions_revoked_at = ?2 WHERE user_id = ?1";
            self.query(move |db| db.execute(sql, params![user_id, Timestamp::now().0])).await?;
            Ok(Sessions::Ended)
        })
    }
}

fn has_table(db: &Connection, name: &str) -> rusqlite::Result<bool> {
    db.prepare_cached("SELECT 1 FROM sqlite_master WHERE name = ?1")?.exists([name])
}

/// Keyboards differ in how they compose an accent, and a password must not.
fn normalised(password: &SecretString) -> SecretString {
    composed(password.expose_secret()).as_ref().into()
}

#[cfg(test)]
mod tests {
    use resetd_model::address::Address;

    use super::*;

    fn address(text: &str) -> Address {
        Address::parse(text).unwrap()
    }

    #[tokio::test]
    async fn an_address_is_found_however_its_accents_are_composed() {
        let dir = tempfile::tempdir().unwrap();
        let directory = BuiltinDirectory::open(&dir.path().join("accounts.sqlite")).unwrap();
        let spellings = ["jo\u{308}rg@example.org", "j\u{f6}rg@example.org"].map(address);
        {
            let import = directory.import().unwrap();
            import.add(2, "1", &spellings[0], None).unwrap();
            import.commit().unwrap();
        }
        for spelling in spellings {
            let account = directory.look_up(&Subject::Email(spelling)).await.unwrap().remove(0);
            assert_eq!(account.email, "j\u{f6}rg@example.org");
        }
    }

    #[tokio::test]
    async fn a_password_is_stored_as_argon2id_and_survives_a_second_import() {
        let dir = tempfile::tempdir().unwrap();
        let directory = BuiltinDirectory::open(&dir.path().join("accounts.sqlite")).unwrap();
        let import = || {
            let import = directory.import().unwrap();
            import.add(2, "007", &address("Ada@Bücher.example"), None).unwrap();
            import.commit().unwrap();
        };
        import();
        let ada = Subject::Email(address("ada@xn--bcher-kva.example"));
        let before = directory.look_up(&ada).await.unwrap().remove(0);
        assert!(directory.verify_password(&ada, "".into()).await.unwrap().is_none());
        assert!(matches!(
            directory.set_password("007", None, &"caf\u{e9} au lait".into()).await,
            Ok(PasswordChange::Changed)
        ));
        import();

        assert_ne!(directory.look_up(&ada).await.unwrap()[0].credential_version, before.credential_version);
        assert_eq!(
            directory.verify_password(&ada, "cafe\u{301} au lait".into()).await.unwrap().unwrap().user_id,
            "007"
        );
        assert!(directory.verify_password(&ada, "cafe au lait".into()).await.unwrap().is_none());
        let hash: String = directory
            .db
            .lock()
            .query_row("SELECT password_hash FROM accounts", [], |row| row.get(0))
            .unwrap();
        assert!(hash.starts_with("$argon2id$"));
    }
}
