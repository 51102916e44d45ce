//! Time-based codes (RFC 6238): asked of the HTTP directory, or checked here for built-in accounts.

use std::sync::Arc;

use resetd_directory::Directory;
use resetd_model::time::Timestamp;
use resetd_runtime::keys::Sealer;
use totp_rs::{Builder, Secret};

use crate::problem::Problem;

pub const SECRET_BYTES: usize = 20;

pub struct Totp {
    pub(super) directory: Arc<Directory>,
    /// Only with the built-in directory.
    pub secrets: Option<Sealer>,
}

impl Totp {
    /// One spelling only, or a directory that forgives others would let a code be used twice.
    pub fn could_be(&self, code: &str) -> bool {
        let longest = if self.directory.builtin().is_some() { 6 } else { 8 };
        (6..=longest).contains(&code.len()) && code.bytes().all(|byte| byte.is_ascii_digit())
    }

    pub async fn verify(&self, user_id: &str, code: &str) -> Result<bool, Problem> {
        let Some((directory, sealer)) = self.directory.builtin().zip(self.secrets.as_ref()) else {
            return Ok(self.directory.verify_totp(user_id, code).await?);
        };
        let Some(sealed) = directory.totp_secret(user_id).await? else { return Ok(false) };
        let secret = sealer.open(&sealed, user_id).map_err(|error| {
            tracing::error!(%error, "factors.key does not open an account's TOTP secret");
            Problem::Unavailable
        })?;
        match matching_step(&secret, code, Timestamp::now()) {
            Some(step) => Ok(directory.spend_totp_step(user_id, step).await?),
            None => Ok(false),
        }
    }
}

/// Six digits, SHA-1 and 30 seconds, as every authenticator app expects, and one step either way.
pub fn matching_step(secret: &[u8], code: &str, now: Timestamp) -> Option<i64> {
    let totp = Builder::new().with_secret(Secret::new(secret.into())).with_skew(1).build().ok()?;
    i64::try_from(totp.check(code, u64::try_from(now.seconds()).ok()?)?).ok()
}

pub fn base32(secret: &[u8]) -> String {
    Secret::new(secret.into()).to_base32()
}

/// What an authenticator app reads from a QR code. `key` is the secret in base32.
pub fn uri(issuer: &str, email: &str, key: &str) -> String {
    let escape = |text: &str| {
        url::form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>().replace('+', "%20")
    };
    let issuer = escape(issuer);
    format!("otpauth://totp/{issuer}:{}?secret={key}&issuer={issuer}", escape(email))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// RFC 6238, appendix B: this secret gives 94287082 at 59 seconds.
    #[test]
    fn a_code_is_good_for_its_step_and_the_two_beside_it() {
        let steps = [30, 59, 60, 89, 90].map(|seconds| {
            matching_step(b"12345678901234567890", "287082", Timestamp::from_seconds(seconds))
        });
        assert_eq!(steps, [Some(1), Some(1), Some(1), Some(1), None]);
    }
}
