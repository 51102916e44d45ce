//! How long each topic keeps its records.

use std::time::Duration;

use resetd_model::topic::Topic;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keep {
    /// Work for one stage, of no use once that stage has taken it.
    UntilConsumed,
    Briefly,
    /// For `log.retention`.
    Retention,
    LatestByKey,
    /// The latest by key, and only for a little over a day.
    LatestForADay,
    /// For `audit.retention`, which by default is for ever.
    AuditRetention,
}

/// Ample for a reply, and longer than a CAPTCHA is good for.
pub const BRIEFLY: Duration = Duration::from_mins(10);
pub const OVER_A_DAY: Duration = Duration::from_hours(26);

impl Keep {
    pub fn of(topic: Topic) -> Self {
        match topic {
            Topic::Requested | Topic::Commands | Topic::Mail => Self::UntilConsumed,
            Topic::Replies | Topic::Captchas => Self::Briefly,
            Topic::Events | Topic::DeadLetters => Self::Retention,
            Topic::Outbox | Topic::Control | Topic::Secrets => Self::LatestByKey,
            Topic::Quota => Self::LatestForADay,
            Topic::Audit => Self::AuditRetention,
        }
    }
}
