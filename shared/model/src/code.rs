//! Typed codes. A code works only with its request's verifier, a secret that the asker keeps. The log holds
//! just the verifier's SHA-256, the challenge, as in OAuth's PKCE (RFC 7636).

use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use sha2::{Digest, Sha256};

use crate::fields::{FieldError, Fields};

pub const DIGITS: usize = 8;
/// As NIST SP 800-63B-4 asks, even where links last longer.
pub const LONGEST_LIFE: Duration = Duration::from_mins(10);
pub const MAX_VERIFIER_BYTES: usize = 128;
const SHORTEST_VERIFIER: usize = 43;

pub fn challenge_of(verifier: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(verifier))
}

/// For a request on the topic that has no challenge. No verifier holds a space, so none gives the same.
pub fn challenge_of_story(correlation_id: &str) -> String {
    challenge_of(&format!("correlation id {correlation_id}"))
}

pub fn read_challenge(fields: &Fields) -> Result<Option<String>, FieldError> {
    let Some(text) = fields.text("code_challenge", MAX_VERIFIER_BYTES)? else { return Ok(None) };
    match BASE64_URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')) {
        Ok(digest) if digest.len() == Sha256::output_size() => {
            Ok(Some(BASE64_URL_SAFE_NO_PAD.encode(digest)))
        }
        _ => {
            Err(FieldError::field("code_challenge", "must be the SHA-256 of a `code_verifier`, in base64url"))
        }
    }
}

pub fn read_verifier(fields: &Fields) -> Result<Option<&str>, FieldError> {
    let is_verifier = |text: &str| {
        text.len() >= SHORTEST_VERIFIER
            && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._~".contains(&b))
    };
    match fields.text("code_verifier", MAX_VERIFIER_BYTES)? {
        Some(text) if !is_verifier(text) => {
            Err(FieldError::field("code_verifier", "must be 43 to 128 letters, digits or any of - . _ ~"))
        }
        verifier => Ok(verifier),
    }
}

/// What was typed, if it can be a code.
pub fn read(fields: &Fields) -> Result<String, FieldError> {
    let code = crate::typed::digits(fields.verbatim("code", 256)?.unwrap_or_default());
    code.filter(|code| code.len() == DIGITS)
        .ok_or_else(|| FieldError::field("code", format_args!("must be the {DIGITS} digits from the mail")))
}
