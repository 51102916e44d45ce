//! The detector. Every replica watches the events; the one that Kafka's group assignment has
//! chosen acts on them, in fenced transactions. docs/detection.md describes its signals and steps.

mod alerts;
pub mod baseline;
mod counts;
mod decide;
mod finding;
mod habits;
mod judge;
mod limits;
mod monitor;
mod notify;
mod observe;
mod pardons;
mod passes;
mod playbook;
pub mod quarantine;
mod requesters;
mod signals;
#[cfg(test)]
mod tests;
pub mod traffic;
mod unredeemed;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use resetd_base::telemetry::Readiness;
use resetd_base::work_signal::WorkSignal;
use resetd_log::Partitions;
use resetd_model::records::event::Event;
use resetd_model::time::Timestamp;
use resetd_model::topic::Record;
use resetd_runtime::app::App;
use resetd_runtime::stage::{self, Spec, Stage, Step};
use resetd_runtime::threads::Task;

use self::decide::Decider;
pub use self::monitor::Monitor;
use self::notify::{Notifier, Webhook};
use self::traffic::Traffic;

const JUDGE_EVERY: Duration = Duration::from_millis(150);

pub fn start(app: &App) -> anyhow::Result<(Monitor, Vec<Task>)> {
    decide::start_metrics();
    let since = Timestamp::now() - Traffic::reach(&app.config);
    let traffic = Arc::new(Mutex::new(Traffic::new(&app.config, since)));
    let monitor = Monitor {
        traffic,
        is_current: app.health.register("traffic"),
        is_active: Readiness::default(),
        look_ups: Arc::default(),
    };
    let mut tasks = vec![monitor.watch(app, since), Box::pin(monitor.clone().gauge(app.clone()))];
    if app.config.detect.enabled {
        let (webhook, shared, watched) =
            (Webhook::new(&app.config.detect.webhook)?, app.clone(), monitor.clone());
        tasks.push(stage::spawn(app, move |start| {
            let (app, monitor, webhook, wake) =
                (shared.clone(), watched.clone(), webhook.clone(), start.wake.clone());
            Ok(Detector { app, monitor, webhook, wake, acting: None })
        })?);
    }
    Ok((monitor, tasks))
}

struct Detector {
    app: App,
    monitor: Monitor,
    webhook: Option<Arc<Webhook>>,
    wake: WorkSignal,
    /// Only while this replica is the active one.
    acting: Option<ActiveDetector>,
}

struct ActiveDetector {
    decider: Decider,
    notifier: Option<Notifier>,
    judge_at: Timestamp,
}

impl Stage for Detector {
    const SPEC: Spec = stage::DETECTOR;

    fn step(&mut self, input: Vec<Record>, active: &Partitions, now: Timestamp) -> anyhow::Result<Step> {
        let mut step = Step::default();
        input.iter().for_each(|record| step.consume(record));
        self.monitor.is_active.set(!active.is_empty() && self.monitor.is_current.get());
        if !self.monitor.is_active.get() {
            self.acting = None;
            return Ok(step);
        }
        let mut traffic = self.monitor.traffic.lock();
        let acting = self.acting.get_or_insert_with(|| ActiveDetector {
            decider: Decider::new(&traffic),
            notifier: self.webhook.clone().map(|webhook| Notifier::new(webhook, &self.wake)),
            judge_at: now,
        });
        if now >= acting.judge_at {
            acting.judge_at = now + JUDGE_EVERY;
            let (events, settings) =
                acting.decider.decide(&self.app.config, &self.app.control.state(), &mut traffic, now);
            step.outputs.extend(events.iter().map(Event::outgoing));
            step.outputs.extend(settings.into_iter().map(|setting| setting.outgoing(now)));
        }
        if let Some(notifier) = &mut acting.notifier {
            step.outputs.extend(notifier.step(&mut traffic, now)?.iter().map(Event::outgoing));
        }
        Ok(step)
    }

    fn forget(&mut self, _: i32) {
        self.acting = None;
    }
}

impl Drop for Detector {
    fn drop(&mut self) {
        self.monitor.is_active.set(false);
    }
}
