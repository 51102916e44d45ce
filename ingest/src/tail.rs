//! Following a topic on a thread of its own, through outages.

use std::time::Duration;

use resetd_shared::log::{LogError, Mark, Offsets, Record, Topic};
use resetd_shared::process::{App, Task};
use resetd_shared::telemetry::Readiness;
use resetd_shared::wake::Wake;

/// Ingest writes these, so a missing one is best found at the start.
const WRITTEN: [Topic; 3] = [Topic::Requested, Topic::Commands, Topic::Events];

/// Ready only once the starting point is fixed: whatever is written after that will be seen.
pub fn follow(
    app: &App,
    topic: Topic,
    from: Mark,
    readiness: Readiness,
    mut visit: impl FnMut(&Record) + Send + 'static,
) -> Task {
    let (follower, wake) = (app.clone(), Wake::default());
    app.on_thread(topic.suffix(), &wake.clone(), move || {
        let (log, mut positions) = (&follower.log, Offsets::new());
        let mut read = |positions: &mut Offsets| -> Result<(), LogError> {
            if positions.is_empty() {
                WRITTEN.iter().try_for_each(|topic| log.partitions(*topic).map(drop))?;
                *positions = log.offsets(topic, &log.partitions(topic)?, from)?;
            }
            let mut reader = log.reader(topic, positions, &wake)?;
            readiness.set(true);
            while !follower.stop.is_cancelled() {
                let records = reader.poll(1000)?;
                for record in &records {
                    positions.insert(record.partition, record.offset + 1);
                    visit(record);
                }
                if records.is_empty() {
                    wake.wait(Duration::from_millis(500));
                }
            }
            Ok(())
        };
        while !follower.stop.is_cancelled() {
            match read(&mut positions) {
                Ok(()) => {}
                Err(error @ LogError::Setup(_)) if positions.is_empty() => return Err(error.into()),
                Err(error) => {
                    tracing::warn!(topic = topic.suffix(), %error, "cannot follow a topic; trying again")
                }
            }
            readiness.set(false);
            follower.pause(&wake, Duration::from_millis(250));
        }
        Ok(())
    })
}
