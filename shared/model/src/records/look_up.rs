//! What the token worker can say of a name. The audit sink asks, since it has no access to the directory.

use serde::{Deserialize, Serialize};

use super::command::Snapshot;
use crate::time::Timestamp;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Findings {
    pub accounts: Vec<Found>,
    /// Why the directory could not be asked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outage: Option<String>,
    /// The requests under that name that admission has yet to finish.
    pub unread: Vec<UnreadRequest>,
    /// Why there may be more of those.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub doubt: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Found {
    pub user_id: String,
    /// Absent if it has no usable address.
    pub owner: Option<Snapshot>,
    pub is_disabled: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UnreadRequest {
    /// A publisher need not give one.
    pub correlation_id: Option<String>,
    pub at: Timestamp,
}

/// What a look-up is after.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Sought {
    /// By an address, a user id or a user name.
    Account(String),
    /// The same, with its unread requests.
    Person(String),
    /// Only the unread requests with this correlation id.
    Request(String),
}
