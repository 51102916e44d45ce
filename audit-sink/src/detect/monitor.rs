//! Following the events into the traffic tables and the metrics, as every replica does.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;
use resetd_base::telemetry::Readiness;
use resetd_base::telemetry::metrics::{self, Counter, Gauge};
use resetd_base::work_signal::WorkSignal;
use resetd_log::Mark;
use resetd_model::reason::Reason;
use resetd_model::records::event::{Event, Fact};
use resetd_model::records::look_up::Findings;
use resetd_model::time::Timestamp;
use resetd_model::topic::Topic;
use resetd_runtime::app::App;
use resetd_runtime::follower::TopicFollower;
use resetd_runtime::threads::Task;
use tokio::sync::oneshot;

use super::baseline::{self, ALL};
use super::finding::Signal;
use super::observe::Stamp;
use super::traffic::Traffic;

const GAUGE_EVERY: Duration = Duration::from_secs(1);

static ALERTS: Counter =
    LazyLock::new(|| metrics::counter("resetd_alerts_total", "Alerts raised", &["reason"]));
static ACTIVE: Gauge =
    LazyLock::new(|| metrics::gauge("resetd_detector_active", "1 in the replica whose detector acts", &[]));
static RATES: [Gauge; 3] = [
    LazyLock::new(|| {
        metrics::gauge(
            "resetd_detector_requests_per_minute",
            "Requests in the last minute, refused ones included",
            &[],
        )
    }),
    LazyLock::new(|| {
        metrics::gauge("resetd_detector_baseline_per_minute", "The usual requests a minute at this hour", &[])
    }),
    LazyLock::new(|| {
        metrics::gauge(
            "resetd_detector_threshold_per_minute",
            "The requests a minute that raise an alert",
            &[],
        )
    }),
];

/// This replica's view of the traffic. It is kept even with the detector off, for the dashboard.
#[derive(Clone)]
pub struct Monitor {
    pub traffic: Arc<Mutex<Traffic>>,
    /// It has read the events up to its start.
    pub is_current: Readiness,
    pub is_active: Readiness,
    /// The console's look-ups that await the token worker's answer, by correlation id.
    pub look_ups: Arc<Mutex<HashMap<String, oneshot::Sender<Findings>>>>,
}

impl Monitor {
    pub(super) fn watch(&self, app: &App, since: Timestamp) -> Task {
        for reason in Signal::ALL.map(Signal::name).into_iter().chain([Reason::HoneyAccount.name()]) {
            ALERTS.with_label_values(&[reason]);
        }
        let tail = TopicFollower {
            topic: Topic::Events,
            from: Mark::Time(since),
            written: &[],
            readiness: self.is_current.clone(),
        };
        let (monitor, shared, wake) = (self.clone(), app.clone(), WorkSignal::default());
        tail.follow(app, move |record| {
            // What an event counts for depends on whom operators have spared.
            while !shared.control.is_loaded() && !shared.stop.is_cancelled() {
                shared.pause(&wake, Duration::from_millis(10));
            }
            // The audit stage deals with an event that cannot be read.
            let Ok(event) = Event::decode(record.bytes()) else { return };
            if let Fact::Answered { findings } = event.body {
                let asker = monitor.look_ups.lock().remove(&event.correlation_id);
                return drop(asker.map(|asker| asker.send(*findings)));
            }
            if let (Fact::AlertRaised { reason, .. }, true) = (&event.body, monitor.is_active.get()) {
                ALERTS.with_label_values(&[reason]).inc();
            }
            let mut traffic = monitor.traffic.lock();
            traffic.pardons.follow(&shared.control.state());
            traffic.observe(&event, Stamp::of(record), Timestamp::now());
        })
    }

    pub(super) async fn gauge(self, app: App) -> anyhow::Result<()> {
        loop {
            self.set_gauges(&app, Timestamp::now());
            if app.stop.run_until_cancelled(tokio::time::sleep(GAUGE_EVERY)).await.is_none() {
                return Ok(());
            }
        }
    }

    fn set_gauges(&self, app: &App, now: Timestamp) {
        let usual = baseline::of(&app.control.state().baselines, ALL, now);
        let mut traffic = self.traffic.lock();
        traffic.forget_old(now);
        let requests = traffic.attempts(now);
        let values = [requests, usual.round() as u64, baseline::threshold(&app.config.detect, usual, 1.0)];
        for (gauge, value) in RATES.iter().zip(values).chain([(&ACTIVE, self.is_active.get().into())]) {
            gauge.with_label_values::<&str>(&[]).set(i64::try_from(value).unwrap_or(i64::MAX));
        }
    }
}
