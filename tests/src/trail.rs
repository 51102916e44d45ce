//! The audit topic, followed as it grows.

use std::sync::Arc;

use parking_lot::Mutex;
use resetd_shared::log::{Log, Mark, Reader, Record, Topic};
use resetd_shared::wake::Wake;
use serde_json::Value;

use crate::eventually;

pub const OUTCOMES: [&str; 3] = ["email.sent", "email.failed", "reset.failed"];

pub struct Trail(Mutex<(Box<dyn Reader>, Vec<Value>)>);

impl Trail {
    pub fn follow(log: &Arc<dyn Log>) -> Self {
        let from = log.offsets(Topic::Audit, &log.partitions(Topic::Audit).unwrap(), Mark::First).unwrap();
        Self(Mutex::new((log.reader(Topic::Audit, &from, &Wake::default()).unwrap(), Vec::new())))
    }

    /// The records since the last call, which are then not kept. For runs too long to keep them all.
    pub fn take_new(&self) -> Vec<Record> {
        self.0.lock().0.poll(usize::MAX).unwrap()
    }

    pub fn select(&self, is_wanted: impl Fn(&Value) -> bool) -> Vec<Value> {
        let (reader, records) = &mut *self.0.lock();
        records.extend(
            reader
                .poll(usize::MAX)
                .unwrap()
                .iter()
                .map(|record| serde_json::from_slice::<Value>(record.bytes()).unwrap()),
        );
        records.iter().filter(|record| is_wanted(record)).cloned().collect()
    }

    pub async fn wait_for_count(
        &self,
        what: &str,
        count: usize,
        is_wanted: impl Fn(&Value) -> bool,
    ) -> Vec<Value> {
        eventually(what, async || Some(self.select(&is_wanted)).filter(|found| found.len() >= count)).await
    }

    pub async fn wait_for(&self, what: &str, is_wanted: impl Fn(&Value) -> bool) -> Value {
        self.wait_for_count(what, 1, is_wanted).await.remove(0)
    }

    pub async fn event(&self, correlation_id: &str, event: &str) -> Value {
        self.wait_for(event, |record| record["correlation_id"] == correlation_id && record["event"] == event)
            .await
    }

    /// The names of a request's events so far.
    pub fn story(&self, correlation_id: &str) -> Vec<String> {
        let records = self.select(|record| record["correlation_id"] == correlation_id);
        records.iter().map(|record| record["event"].as_str().unwrap().to_owned()).collect()
    }

    /// `sent`, or the reason that the request failed.
    pub async fn outcome(&self, correlation_id: &str) -> String {
        let is_outcome = |record: &Value| {
            record["correlation_id"] == correlation_id && OUTCOMES.iter().any(|name| record["event"] == *name)
        };
        let outcomes = self.wait_for_count("the request's outcome", 1, is_outcome).await;
        assert_eq!(outcomes.len(), 1, "{outcomes:?}");
        outcomes[0]["reason"].as_str().unwrap_or("sent").to_owned()
    }
}
