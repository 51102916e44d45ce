//! Running a stage's restore by itself: it joins no group, decides nothing and writes no record.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::restore::Restores;
use super::{Spec, Stage, Start};
use crate::config::Config;
use crate::control::Control;
use crate::log::Log;
use crate::process::{App, Service};
use crate::reputation::Reputation;
use crate::telemetry::Health;
use crate::wake::Wake;

const CONTROL_DEADLINE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub records: u64,
    /// In offsets.
    pub remaining: u64,
}

type Job = Box<dyn FnOnce(&dyn Log, &mut dyn FnMut(Progress)) -> anyhow::Result<u64> + Send>;

/// Where [`super::spawn`] leaves each stage's restore, in place of starting the stage.
#[derive(Clone, Default)]
pub struct Parked(Arc<Mutex<Vec<(&'static str, Job)>>>);

impl Parked {
    pub(super) fn park<S: Stage>(&self, build: impl Fn(&Start) -> anyhow::Result<S> + Send + 'static) {
        let job: Job = Box::new(move |log, report| {
            let wake = Wake::default();
            let mut stage = build(&Start { wake: wake.clone(), found_damage: false })?;
            let mut restores = Restores::new();
            let mut active = restores.begin(&mut stage, log, log.partitions(S::SPEC.input)?, &wake)?;
            while !restores.is_idle() {
                if !restores.advance(&mut stage, &mut active)? {
                    wake.wait(Duration::from_millis(50));
                }
                report(restores.progress());
            }
            Ok(restores.progress().records)
        });
        self.0.lock().push((S::SPEC.name, job));
    }
}

impl App {
    /// One in which no stage runs and no reputation list is fetched.
    pub fn idle(config: Config, log: Arc<dyn Log>) -> Self {
        Self {
            config: Arc::new(config),
            log,
            control: Control::default(),
            health: Health::default(),
            stop: CancellationToken::new(),
            reputation: Arc::new(Reputation::default().into()),
            admin_routes: Arc::default(),
            parked: Some(Parked::default()),
        }
    }
}

/// Brings the files that one of a service's stages has in `config.data_dir` up to date with every
/// partition of its journal. Returns how many records that took.
pub async fn rebuild(
    config: Config,
    log: Arc<dyn Log>,
    service: &Service,
    spec: &Spec,
    mut report: impl FnMut(Progress),
) -> anyhow::Result<u64> {
    let app = App::idle(config, log);
    let _stop = app.stop.clone().drop_guard();
    // A task does nothing until it is polled.
    drop((service.start)(&app)?);
    let parked = std::mem::take(&mut *app.parked.clone().unwrap_or_default().0.lock());
    let (_, job) =
        parked.into_iter().find(|(name, _)| *name == spec.name).context("that service has no such stage")?;

    // As in a start, the stage sees the whole control topic first.
    let (follower, started) = (tokio::spawn(Control::follow(&app)), Instant::now());
    while !app.control.is_loaded() {
        if follower.is_finished() {
            return follower.await?.and(Err(anyhow::anyhow!("cannot read the control topic")));
        }
        ensure!(started.elapsed() < CONTROL_DEADLINE, "cannot read the control topic");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    tokio::task::block_in_place(|| job(&*app.log, &mut report))
}
