//! The topics, and how long each keeps its records.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    Requested,
    Commands,
    Replies,
    Captchas,
    Events,
    Mail,
    Outbox,
    Quota,
    Audit,
    Control,
    DeadLetters,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Keep {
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
pub(super) const BRIEFLY: std::time::Duration = std::time::Duration::from_mins(10);
pub(super) const OVER_A_DAY: std::time::Duration = std::time::Duration::from_hours(26);

impl Topic {
    pub const ALL: [Self; 11] = [
        Self::Requested,
        Self::Commands,
        Self::Replies,
        Self::Captchas,
        Self::Events,
        Self::Mail,
        Self::Outbox,
        Self::Quota,
        Self::Audit,
        Self::Control,
        Self::DeadLetters,
    ];

    pub fn suffix(self) -> &'static str {
        match self {
            Self::Requested => "requested",
            Self::Commands => "commands",
            Self::Replies => "replies",
            Self::Captchas => "captchas",
            Self::Events => "events",
            Self::Mail => "mail",
            Self::Outbox => "outbox",
            Self::Quota => "quota",
            Self::Audit => "audit",
            Self::Control => "control",
            Self::DeadLetters => "dlq",
        }
    }

    pub fn name(self, prefix: &str) -> String {
        format!("{prefix}.{}", self.suffix())
    }

    pub(super) fn keep(self) -> Keep {
        match self {
            Self::Requested | Self::Commands | Self::Mail => Keep::UntilConsumed,
            Self::Replies | Self::Captchas => Keep::Briefly,
            Self::Events | Self::DeadLetters => Keep::Retention,
            Self::Outbox | Self::Control => Keep::LatestByKey,
            Self::Quota => Keep::LatestForADay,
            Self::Audit => Keep::AuditRetention,
        }
    }
}
