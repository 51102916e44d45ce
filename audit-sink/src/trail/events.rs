//! The events that the trail is made from: reading them back before they are redacted, and seeing one into the trail.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use resetd_base::work_signal::WorkSignal;
use resetd_log::{Log, Mark};
use resetd_model::records::event::Event;
use resetd_model::time::Timestamp;
use resetd_model::topic::Topic;

use super::fields::Fields;

/// Visits the events since a time that contain `mark`, which spares parsing the others.
pub fn read_events(
    log: &dyn Log,
    since: Timestamp,
    mark: &str,
    mut visit: impl FnMut(Event) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let starts = log.offsets(Topic::Events, &log.partitions(Topic::Events)?, Mark::Time(since))?;
    for ((partition, span), start) in
        resetd_log::spans(log, Topic::Events)?.into_iter().zip(starts.into_values())
    {
        resetd_log::read_span(log, Topic::Events, partition, start..span.end, |record| {
            let is_marked = str::from_utf8(record.bytes()).is_ok_and(|text| text.contains(mark));
            is_marked.then(|| Event::decode(record.bytes()).ok()).flatten().map_or(Ok(()), &mut visit)
        })?;
    }
    Ok(())
}

/// Writes events, and says whether all were in the signed trail within `wait`. In `events` alone they could expire
/// unaudited. Whatever came before one for the same account is then in the trail too.
pub async fn record_and_await(log: &dyn Log, events: &[Event], wait: Duration) -> anyhow::Result<bool> {
    log.partitions(Topic::Events)?;
    let ends = log.offsets(Topic::Audit, &log.partitions(Topic::Audit)?, Mark::Committed)?;
    let wake = WorkSignal::default();
    let mut reader = log.reader(Topic::Audit, &ends, &wake)?;
    for acknowledgement in events.iter().map(|event| log.append(event.outgoing())).collect::<Vec<_>>() {
        acknowledgement.wait().await?;
    }
    let (mut awaited, started) =
        (BTreeSet::from_iter(events.iter().map(|event| event.id.as_str())), Instant::now());
    while !awaited.is_empty() && started.elapsed() < wait {
        let records = reader.poll(1000)?;
        for fields in records.iter().filter_map(|record| Fields::read(record.bytes())) {
            awaited.remove(fields.text("id").unwrap_or_default());
        }
        if records.is_empty() {
            wake.wait(Duration::from_millis(10));
        }
    }
    Ok(awaited.is_empty())
}
