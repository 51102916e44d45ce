//! Carrying out operators' actions, through the log. Calls here block, for seconds if it is down.

mod action;
mod callers;
mod notices;
mod orders;
mod quarantine;
mod standing;

use anyhow::Context;
use resetd_shared::config::Config;
use resetd_shared::control::Setting;
use resetd_shared::id::random_id;
use resetd_shared::log::{self, Log, Mark, Outgoing, Topic};
use resetd_shared::records::event::{Event, Fact};
use resetd_shared::records::incident::Acted;
use resetd_shared::time::Timestamp;
use serde::Serialize;

pub use self::action::{Action, Moment, Name, Span, Subject};
pub use self::quarantine::{Held, Quarantine};
pub use self::standing::{Standing, StandingCaller, StandingRule};

/// The action is at fault, not the log, so trying again will not help.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(pub String);

fn require(is_so: bool, otherwise: impl Into<String>) -> anyhow::Result<()> {
    if is_so { Ok(()) } else { Err(Refused(otherwise.into()).into()) }
}

#[derive(Serialize)]
pub struct Outcome {
    pub message: String,
    /// A caller's new key, which cannot be shown again.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub count: Option<u64>,
}

impl Outcome {
    fn said(message: impl Into<String>) -> Self {
        Self { message: message.into(), key: None, count: None }
    }
}

/// Where one operator's actions are taken.
pub struct Desk<'a> {
    pub log: &'a dyn Log,
    pub config: &'a Config,
    pub operator: String,
}

impl Desk<'_> {
    fn acted(&self) -> Acted {
        Acted { operator: self.operator.clone(), ..Acted::default() }
    }

    async fn record(&self, user_id: Option<&str>, fact: Fact) -> anyhow::Result<()> {
        change(self.log, user_id, fact, []).await
    }

    async fn change(
        &self,
        user_id: Option<&str>,
        fact: Fact,
        records: impl IntoIterator<Item = Outgoing>,
    ) -> anyhow::Result<()> {
        change(self.log, user_id, fact, records).await
    }

    async fn set(&self, user_id: Option<&str>, fact: Fact, setting: Setting) -> anyhow::Result<()> {
        self.change(user_id, fact, [setting.outgoing(Timestamp::now())]).await
    }
}

/// Writes an action's event, and then its records. In that order no change can escape the audit trail.
pub async fn change(
    log: &dyn Log,
    user_id: Option<&str>,
    fact: Fact,
    records: impl IntoIterator<Item = Outgoing>,
) -> anyhow::Result<()> {
    let records = Vec::from_iter(records);
    // Gives a clear error for a missing topic, where an append would only time out.
    for topic in records.first().map(|record| record.topic).into_iter().chain([Topic::Events]) {
        log.partitions(topic)?;
    }
    let event = Event::new(&random_id(), user_id, Timestamp::now(), fact);
    log.append(event.outgoing()).wait().await.context("cannot record the action in the audit trail")?;
    for acknowledgement in records.into_iter().map(|record| log.append(record)).collect::<Vec<_>>() {
        acknowledgement.wait().await.context("the change may not have been made; run the command again")?;
    }
    Ok(())
}

/// Visits the events since a time that contain `mark`, which spares parsing the others.
fn read_events(
    log: &dyn Log,
    since: Timestamp,
    mark: &str,
    mut visit: impl FnMut(Event) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let starts = log.offsets(Topic::Events, &log.partitions(Topic::Events)?, Mark::Time(since))?;
    for ((partition, span), start) in log::spans(log, Topic::Events)?.into_iter().zip(starts.into_values()) {
        log::read_span(log, Topic::Events, partition, start..span.end, |record| {
            let is_marked = str::from_utf8(record.bytes()).is_ok_and(|text| text.contains(mark));
            is_marked.then(|| Event::decode(record.bytes()).ok()).flatten().map_or(Ok(()), &mut visit)
        })?;
    }
    Ok(())
}
