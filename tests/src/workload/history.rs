//! What the clients did, and what the outside world shows of it afterwards.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Deserializer, Serialize};

/// Since the Unix epoch, as records have it.
pub type Millis = u128;

pub fn now() -> Millis {
    UNIX_EPOCH.elapsed().unwrap().as_millis()
}

/// As the audit trail writes it.
pub fn text(time: Millis) -> String {
    humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(time.try_into().unwrap())).to_string()
}

fn from_text<'de, D: Deserializer<'de>>(text: D) -> Result<Millis, D::Error> {
    let time = humantime::parse_rfc3339(&String::deserialize(text)?).map_err(serde::de::Error::custom)?;
    Ok(time.duration_since(UNIX_EPOCH).unwrap().as_millis())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum Ending {
    /// Acknowledged.
    Done,
    /// Refused, or never sent: it must have had no effect.
    Failed,
    /// It may or may not have had its effect.
    Unknown,
}

#[derive(Clone, Debug, Serialize)]
pub struct Request {
    pub correlation_id: String,
    /// The same in a retry.
    pub request_id: String,
    pub user_id: String,
    /// Straight to the topic, not through ingest.
    pub is_published: bool,
    pub ending: Ending,
    pub ended_at: Millis,
}

#[derive(Clone, Debug, Serialize)]
pub struct Redemption {
    pub token: String,
    pub user_id: String,
    /// Different in every try. None when the caller was to set the password itself.
    pub password: Option<String>,
    pub ending: Ending,
    /// The answer was `invalid_token`, well before the token's expiry.
    pub is_called_invalid: bool,
    pub ended_at: Millis,
}

/// What was typed for a mailed code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum Typed {
    Right,
    Wrong,
    /// The right code, with the verifier of another request.
    Stolen,
}

/// Those at one code are made one after another, and listed in that order.
#[derive(Clone, Debug, Serialize)]
pub struct Guess {
    /// As its [`Mail`] has it.
    pub token: String,
    pub typed: Typed,
    pub ending: Ending,
    /// The answer was `invalid_code`, well before the code's expiry.
    pub is_called_invalid: bool,
    /// A redemption of its token had been confirmed before.
    pub is_after_use: bool,
}

#[derive(Clone, Debug, Serialize)]
pub struct InjectedFault {
    pub fault: String,
    pub began_at: Millis,
}

/// `requested` was deleted and created again.
#[derive(Clone, Debug, Serialize)]
pub struct Recreation {
    pub began_at: Millis,
    /// When every partition of the new topic had been served.
    pub ended_at: Millis,
    /// The correlation ids in the deleted topic's files, past where the token worker's group last stood.
    pub unread: BTreeSet<String>,
}

impl Recreation {
    pub fn covers(&self, time: Millis) -> bool {
        (self.began_at..=self.ended_at).contains(&time)
    }
}

/// A stranger's, on every partition of `requested`.
#[derive(Clone, Debug, Serialize)]
pub struct OpenTransaction {
    pub opened_at: Millis,
    /// It was held open for the HTTP requests that were acknowledged until then.
    pub asked_until: Millis,
    pub closed_at: Millis,
}

#[derive(Clone, Default)]
pub struct History {
    pub requests: Vec<Request>,
    pub redemptions: Vec<Redemption>,
    pub guesses: Vec<Guess>,
    pub faults: Vec<InjectedFault>,
    pub recreations: Vec<Recreation>,
    /// When the groups' offsets were deleted. No worker ran at these times.
    pub offset_losses: Vec<Millis>,
    pub open_transactions: Vec<OpenTransaction>,
    /// Token workers of the last release ran too. They read again what a new one had taken out of turn.
    pub has_old_workers: bool,
}

impl History {
    /// Whether Kafka itself may have lost this request.
    pub fn was_deleted(&self, request: &Request) -> bool {
        self.recreations.iter().any(|recreation| recreation.unread.contains(&request.correlation_id))
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Mail {
    pub to: String,
    pub correlation_id: String,
    pub message_id: String,
    /// None in a notice. For a code, that and its request, since two requests may get the same digits.
    pub token: Option<String>,
    pub arrived_at: Millis,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
pub struct AuditRecord {
    /// The event's. A checkpoint has none.
    pub id: Option<String>,
    pub event: String,
    #[serde(deserialize_with = "from_text")]
    pub timestamp: Millis,
    pub correlation_id: String,
    pub partition: i32,
    pub seq: i64,
    pub prev: String,
    pub hash: String,
    pub user_id: Option<String>,
    pub message_id: Option<String>,
    pub reason: Option<String>,
    pub subject: Option<String>,
}

#[derive(Clone, Default)]
pub struct Account {
    pub passwords: Vec<String>,
    pub session_revocations: u32,
}

#[derive(Clone, Default)]
pub struct Evidence {
    pub mails: Vec<Mail>,
    /// By user id. An account's address is `<user id>@example.com`.
    pub directory: HashMap<String, Account>,
    pub audit: Vec<AuditRecord>,
    /// What `resetd audit verify` said, if it failed though told to accept the run's own breaks.
    pub verify_error: Option<String>,
    /// What it said when not told to, if it failed then.
    pub break_report: Option<String>,
    pub account_limit: usize,
}
