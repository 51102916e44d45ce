//! Second factors, as a directory knows them.

use serde::{Deserialize, Serialize};

pub const MAX_PASSKEYS: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Factor {
    Webauthn,
    Push,
    Totp,
    /// One of the codes that the owner saved for when the others are lost.
    RecoveryCode,
    /// One that resetd cannot verify. It still keeps mail alone from being enough.
    #[serde(other)]
    Unsupported,
}

/// A WebAuthn credential. Both parts are in base64url; the key is a COSE_Key.
#[derive(Clone, Serialize, Deserialize)]
pub struct Passkey {
    pub id: String,
    pub public_key: String,
    pub sign_count: Option<u32>,
}

#[derive(Debug, PartialEq, Eq, Deserialize)]
#[serde(tag = "status", rename_all = "snake_case")]
pub enum PushStatus {
    Pending,
    /// With the number that the user typed on the phone.
    Approved {
        number: u32,
    },
    Denied,
}
