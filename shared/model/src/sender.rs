//! Whom a request is counted under, and what rules can tell it by.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// Which way a request came in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    Http,
    Topic,
}

/// Senders that are not callers. No caller's name has an `@`.
pub const ANONYMOUS: &str = "@anonymous";
pub const SOLVED: &str = "@captcha";
pub const UNSIGNED: &str = "@unsigned";
pub const CAMPAIGN: &str = "@campaign";
/// A link that an operator has sent.
pub const SUPPORT: &str = "@support";
/// Mail that no request caused takes its turns under these names.
pub const CHANGE_NOTICES: &str = "@changed";
pub const INCIDENT_NOTICES: &str = "@incident";

/// Whom a request is counted under: its caller, or else the way that it came in.
pub fn sender(caller: Option<&str>, source: Source, has_captcha: bool) -> &str {
    caller.unwrap_or(match (source, has_captcha) {
        (Source::Topic, _) => UNSIGNED,
        (Source::Http, true) => SOLVED,
        (Source::Http, false) => ANONYMOUS,
    })
}

/// What rules can tell a request by.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Provenance {
    pub sender: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ip: Option<IpAddr>,
    pub has_captcha: bool,
}

impl Provenance {
    pub fn new(caller: Option<&str>, source: Source, ip: Option<IpAddr>, has_captcha: bool) -> Self {
        Self { sender: sender(caller, source, has_captcha).to_owned(), ip, has_captcha }
    }
}
