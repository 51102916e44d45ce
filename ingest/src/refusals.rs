//! Audits refusals at the edge as periodic counts, so that a flood cannot fill the log.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use resetd_shared::id::random_id;
use resetd_shared::log::Log;
use resetd_shared::process::App;
use resetd_shared::records::event::{Event, Fact, Failure};
use resetd_shared::throttle::Pacer;
use resetd_shared::time::Timestamp;

const REPORT_EVERY: Duration = Duration::from_secs(5);
const BAD_TOKEN_RECORDS_PER_SECOND: NonZeroU32 = NonZeroU32::new(50).expect("positive");

#[derive(Clone)]
pub struct Refusals {
    counts: Arc<Mutex<BTreeMap<&'static str, u64>>>,
    records: Arc<Pacer>,
}

impl Default for Refusals {
    fn default() -> Self {
        Self {
            counts: Arc::default(),
            records: Arc::new(Pacer::per_second("bad_token_records", BAD_TOKEN_RECORDS_PER_SECOND)),
        }
    }
}

impl Refusals {
    pub fn count(&self, reason: &'static str) {
        self.add(reason, 1);
    }

    fn add(&self, reason: &'static str, count: u64) {
        *self.counts.lock().entry(reason).or_default() += count;
    }

    /// Gives a bad token a record of its own, unless they come too fast for that.
    pub async fn bad_token(&self, log: &dyn Log, user_id: Option<&str>, failure: Failure) {
        let event = Event::new(&random_id(), user_id, Timestamp::now(), Fact::ResetFailed(failure));
        if self.records.check().is_err() || log.append(event.outgoing()).wait().await.is_err() {
            self.count("invalid_token");
        }
    }

    pub async fn report(self, app: App) -> anyhow::Result<()> {
        loop {
            let is_last = app.stop.run_until_cancelled(tokio::time::sleep(REPORT_EVERY)).await.is_none();
            let counts = std::mem::take(&mut *self.counts.lock());
            let append = |(reason, count): (&'static str, u64)| {
                let fact = Fact::RequestsThrottled { reason: reason.to_owned(), count };
                (
                    reason,
                    count,
                    app.log.append(Event::new(&random_id(), None, Timestamp::now(), fact).outgoing()),
                )
            };
            for (reason, count, acknowledgement) in counts.into_iter().map(append).collect::<Vec<_>>() {
                if acknowledgement.wait().await.is_err() {
                    self.add(reason, count);
                }
            }
            if is_last {
                return Ok(());
            }
        }
    }
}
