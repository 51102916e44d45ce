//! The accounts stage's metrics. Events are counted only once they are committed.

use std::sync::LazyLock;

use resetd_base::telemetry::metrics::{self, Counter, Gauge, Histogram};
use resetd_log::Partitions;
use resetd_model::records::control::List;
use resetd_model::records::event::{Event, Fact, GivingUp};
use resetd_model::records::pacing::Delay;
use resetd_model::rule::RuleKind;
use resetd_model::time::Timestamp;
use resetd_runtime::control::ControlState;
use rusqlite::Connection;

use super::waiting::table;
use crate::rules::Account;

static EVENTS: Counter = LazyLock::new(|| {
    metrics::counter(
        "resetd_account_events_total",
        "Committed decisions about accounts and tokens",
        &["event", "reason"],
    )
});
static REQUESTS_PER_DAY: Histogram = LazyLock::new(|| {
    let help = "At each request, how many its account has had in 24 hours";
    metrics::histogram(
        "resetd_account_requests_per_day",
        help,
        &[],
        &[1.0, 2.0, 3.0, 5.0, 10.0, 20.0, 50.0, 100.0, 1000.0],
    )
});
static RESET_SECONDS: Histogram = LazyLock::new(|| {
    let buckets = [5.0, 15.0, 30.0, 60.0, 120.0, 180.0, 300.0, 600.0, 900.0, 3600.0];
    metrics::histogram("resetd_reset_seconds", "From a request to its password change", &[], &buckets)
});
static LISTED: Gauge = LazyLock::new(|| {
    metrics::gauge("resetd_accounts_listed", "Accounts that are treated specially", &["list"])
});
static QUARANTINED: Gauge = LazyLock::new(|| {
    metrics::gauge("resetd_quarantined_requests", "Requests in quarantine in this replica's partitions", &[])
});
static WAITING: Gauge = LazyLock::new(|| {
    metrics::gauge(
        "resetd_mail_waiting",
        "Mails that wait for room in the mailer, in this replica's partitions",
        &[],
    )
});
static WAITING_SECONDS: Gauge = LazyLock::new(|| {
    let help = "How long the oldest request has waited for room in the mailer, up to 12 hours";
    metrics::gauge("resetd_mail_waiting_seconds", help, &[])
});

const NO_LABELS: &[&str] = &[];

/// What one step will count.
pub struct Tally {
    events: Vec<(&'static str, String)>,
    observations: Vec<(&'static Histogram, f64)>,
}

impl Tally {
    /// Makes the series that rates are taken of, so that the first event shows as an increase.
    pub fn new() -> Self {
        for event in
            ["token.issued", "token.validated", "password.changed", "step_up.failed", "token.reported"]
        {
            EVENTS.with_label_values(&[event, ""]);
        }
        EVENTS.with_label_values(&["directory.gave_up", "retries_ended"]);
        REQUESTS_PER_DAY.with_label_values(NO_LABELS);
        RESET_SECONDS.with_label_values(NO_LABELS);
        Self { events: Vec::new(), observations: Vec::new() }
    }

    /// `account` is the state from before the event.
    pub fn note(&mut self, event: &Event, account: &Account) {
        if Account::counts_as_request(&event.body) {
            self.observations.push((&REQUESTS_PER_DAY, f64::from(account.requests_today(event.at)) + 1.0));
        }
        if let Fact::PasswordChanged { jti, .. } = &event.body
            && let Some(requested_at) = account.requested_at(jti)
        {
            self.observations.push((&RESET_SECONDS, event.at.since(requested_at).as_secs_f64()));
        }
        self.events.extend(labels(&event.body));
    }

    pub fn commit(&mut self) {
        self.events.drain(..).for_each(|(event, reason)| EVENTS.with_label_values(&[event, &reason]).inc());
        self.observations
            .drain(..)
            .for_each(|(metric, value)| metric.with_label_values(NO_LABELS).observe(value));
    }
}

pub fn set_gauges(control: &ControlState, quarantined: i64, now: Timestamp) {
    let flagged =
        control.listings().filter(|listing| listing.list == List::Flagged && now < listing.until).count();
    let ruled = |kind: RuleKind| control.rules.of_kind(kind, now).count();
    for (list, count) in
        [("flagged", flagged), ("suspended", ruled(RuleKind::Suspend)), ("honey", ruled(RuleKind::Honey))]
    {
        LISTED.with_label_values(&[list]).set(i64::try_from(count).unwrap_or(i64::MAX));
    }
    QUARANTINED.with_label_values(NO_LABELS).set(quarantined);
}

pub fn set_waiting(db: &Connection, active: &Partitions, now: Timestamp) -> anyhow::Result<()> {
    let (mut count, mut oldest) = (0, now);
    for &partition in active {
        count += table::senders(db, partition)?.iter().map(|(_, count)| i64::from(*count)).sum::<i64>();
        oldest =
            table::stated_before(db, partition, oldest, true, 1)?.pop().map_or(oldest, |(_, since)| since);
    }
    WAITING.with_label_values(NO_LABELS).set(count);
    WAITING_SECONDS.with_label_values(NO_LABELS).set(now.seconds() - oldest.seconds());
    Ok(())
}

fn labels(fact: &Fact) -> Option<(&'static str, String)> {
    let event = match fact {
        Fact::ResetFailed(failure) => return Some(("reset.failed", failure.reason.clone())),
        Fact::StepUpFailed { .. } => "step_up.failed",
        Fact::CodeAccepted { .. } => "code.accepted",
        Fact::CodeFailed { .. } => "code.failed",
        Fact::WaiverGranted { .. } => "waiver.granted",
        Fact::WaiverUsed { .. } => "waiver.used",
        Fact::WaiverCancelled { .. } => "waiver.cancelled",
        Fact::TokenIssued(_) => "token.issued",
        Fact::TokenValidated { .. } => "token.validated",
        Fact::TokenReleased { .. } => "token.released",
        Fact::TokenRevoked { .. } => "token.revoked",
        Fact::TokenReported { .. } => "token.reported",
        Fact::EmailBounced(_) => "email.bounced",
        Fact::EmailComplained(_) => "email.complained",
        Fact::PasswordChanged { .. } => "password.changed",
        Fact::SessionsRevoked { .. } => "sessions.revoked",
        Fact::Quarantined { .. } => "request.quarantined",
        Fact::MailWaiting { reason: Delay::Aged, .. } => return Some(("mail.waiting", "aged".into())),
        Fact::GaveUp { reason, .. } => {
            let reason = match reason {
                GivingUp::AccountGone => "account_gone",
                GivingUp::RetriesEnded => "retries_ended",
                GivingUp::Unsupported => "unsupported",
            };
            return Some(("directory.gave_up", reason.into()));
        }
        _ => return None,
    };
    Some((event, String::new()))
}
