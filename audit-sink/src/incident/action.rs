//! What an operator can order. The command line and the admin API both build these.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use resetd_model::request::MAX_USER_ID_BYTES;
use resetd_model::requester::caller_of_device;
use resetd_model::sender::{ANONYMOUS, SOLVED, UNSIGNED};
use resetd_model::time::Timestamp;
use serde::Deserialize;

use super::time;

#[derive(Debug, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Action {
    // With braces, since serde lets a unit variant have unknown fields.
    Pause {},
    Resume {},
    RevokeAll {},
    Attack {
        duration: TimeSpan,
    },
    RevokeAccount {
        user_id: AccountName,
    },
    RevokeCaller {
        caller: Subject,
    },
    Block {
        network: Subject,
        duration: TimeSpan,
    },
    PauseCaller {
        caller: Subject,
        duration: TimeSpan,
    },
    Throttle {
        caller: Subject,
        per_minute: NonZeroU32,
        duration: TimeSpan,
    },
    Lift {
        subject: Subject,
        spare_for: Option<TimeSpan>,
    },
    Baseline {
        per_minute: u32,
    },
    Suspend {
        user_id: AccountName,
    },
    Restore {
        user_id: AccountName,
    },
    EndSessions {
        user_id: AccountName,
    },
    RetrySessions {},
    AddHoney {
        account: AccountName,
    },
    RemoveHoney {
        account: AccountName,
    },
    Release {
        subject: Subject,
    },
    Discard {
        subject: Subject,
    },
    RotateKey {
        caller: Subject,
    },
    RevokeKey {
        caller: Subject,
    },
    Notify {
        from: PointInTime,
        to: PointInTime,
        caller: Option<Subject>,
        /// Otherwise the accounts are only counted.
        #[serde(default)]
        send: bool,
    },
    SendLink {
        user_id: AccountName,
    },
    /// `account` may also be the digest that the list of suppressed addresses shows.
    Unsuppress {
        account: AccountName,
    },
    Waive {
        user_id: AccountName,
        reason: Justification,
    },
    Unwaive {
        user_id: AccountName,
    },
    PauseCampaign {},
    ResumeCampaign {},
    CancelCampaign {},
}

/// Declares a value that is checked as it is read, from a command line or from JSON.
macro_rules! checked {
    ($(#[$doc:meta])* $name:ident($inner:ty) = $parse:expr) => {
        $(#[$doc])*
        #[derive(Clone, Debug, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(pub(super) $inner);

        impl FromStr for $name {
            type Err = &'static str;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                $parse(text.trim()).map(Self)
            }
        }

        impl TryFrom<String> for $name {
            type Error = &'static str;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse()
            }
        }
    };
}

checked!(
    /// A user id or an address.
    AccountName(String) = name
);
checked!(
    /// A network, a caller, or a sender such as `@anonymous`.
    Subject(Spellings) = subject
);
checked!(
    /// Why an operator does something. It goes into the audit trail as it is.
    Justification(String) = justification
);
checked!(TimeSpan(Duration) = span);
checked!(
    /// An instant, or how long ago it was.
    PointInTime(Timestamp) = moment
);

/// A caller may be named like an address, so only the order can tell which is meant.
#[derive(Clone, Debug)]
pub(super) struct Spellings {
    pub typed: String,
    pub network: Option<IpNet>,
}

fn name(text: &str) -> Result<String, &'static str> {
    let is_plain = (1..=MAX_USER_ID_BYTES).contains(&text.len()) && !text.contains(char::is_control);
    is_plain.then(|| text.to_owned()).ok_or("an account is named by one line of 1 to 255 bytes")
}

fn justification(text: &str) -> Result<String, &'static str> {
    let is_plain = (1..=500).contains(&text.len()) && !text.contains(char::is_control);
    is_plain.then(|| text.to_owned()).ok_or("a reason must be one line of 1 to 500 bytes")
}

pub fn is_caller_name(text: &str) -> bool {
    (1..=64).contains(&text.len()) && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
}

fn subject(text: &str) -> Result<Spellings, &'static str> {
    let address = || text.parse::<IpAddr>().map(resetd_model::network::host);
    let network = match text.parse::<IpNet>().or_else(|_| address()) {
        Ok(IpNet::V4(network)) if network.prefix_len() < 8 => {
            return Err("an IPv4 network may be a /8 at most");
        }
        Ok(IpNet::V6(network)) if network.prefix_len() < 16 => {
            return Err("an IPv6 network may be a /16 at most");
        }
        Ok(IpNet::V6(network)) if network.addr().to_ipv4_mapped().is_some() => {
            return Err("write an IPv4 network without ::ffff:");
        }
        Ok(network) => Some(network.trunc()),
        Err(_) if is_caller_name(text) || [ANONYMOUS, SOLVED, UNSIGNED].contains(&text) => None,
        Err(_) if caller_of_device(text).is_some_and(is_caller_name) => None,
        Err(_) => {
            return Err(
                "expected a network such as 198.51.100.0/24, a caller's name, @anonymous, @captcha or @unsigned",
            );
        }
    };
    Ok(Spellings { typed: text.to_owned(), network })
}

fn span(text: &str) -> Result<Duration, &'static str> {
    humantime::parse_duration(text).map_err(|_| "expected a duration such as 15m or 2h")
}

fn moment(text: &str) -> Result<Timestamp, &'static str> {
    time::parse(text, Timestamp::now())
}

impl From<Timestamp> for PointInTime {
    fn from(time: Timestamp) -> Self {
        Self(time)
    }
}

impl AccountName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Justification {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Subject {
    pub fn is_network(&self) -> bool {
        self.0.network.is_some()
    }
}

impl Action {
    /// The account that it names, if it is about one.
    pub fn account(&self) -> Option<&AccountName> {
        match self {
            Self::RevokeAccount { user_id }
            | Self::Suspend { user_id }
            | Self::Restore { user_id }
            | Self::SendLink { user_id }
            | Self::Waive { user_id, .. }
            | Self::Unwaive { user_id }
            | Self::EndSessions { user_id } => Some(user_id),
            Self::AddHoney { account } | Self::RemoveHoney { account } | Self::Unsuppress { account } => {
                Some(account)
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_action_is_refused_with_its_cause() {
        for (body, cause) in [
            (r#"{"action": "pause", "caller": "app"}"#, "unknown field `caller`"),
            (r#"{"action": "block", "network": "0.0.0.0/0", "duration": "1h"}"#, "/8 at most"),
            (
                r#"{"action": "block", "network": "198.51.100.0/24", "duration": "soon"}"#,
                "a duration such as",
            ),
            (r#"{"action": "release", "subject": "a/b"}"#, "expected a network"),
            (r#"{"action": "suspend", "user_id": "a\nb"}"#, "one line"),
            (r#"{"action": "notify", "from": "yesterday", "to": "now"}"#, "a UTC time"),
            (r#"{"action": "notify", "from": "2026-12-20T09:30:0é", "to": "now"}"#, "a UTC time"),
        ] {
            let error = serde_json::from_str::<Action>(body).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
        assert_eq!(moment("1970-01-01T00:00:01.5Z"), Ok(Timestamp(1500)));
        assert_eq!(subject("198.51.100.7/24").unwrap().network, "198.51.100.0/24".parse().ok());
    }
}
