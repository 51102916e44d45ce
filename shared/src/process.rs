//! A process's life: start its services, watch them, and stop them in order on a signal.

use std::pin::Pin;
use std::process::ExitCode;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use clap::{Args, FromArgMatches};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::config::{Config, ConfigArg};
use crate::control::Control;
use crate::log::{self, Log};
use crate::reputation::Reputation;
use crate::server;
use crate::telemetry::{self, Health};
use crate::wake::Wake;

/// For each of the two phases of a shutdown. Work cut short is taken up again from the log.
const STOP_DEADLINE: Duration = Duration::from_secs(40);

pub type Task = Pin<Box<dyn Future<Output = anyhow::Result<()>> + Send>>;

/// What the services in one process share.
#[derive(Clone)]
pub struct App {
    pub config: Arc<Config>,
    pub log: Arc<dyn Log>,
    pub control: Control,
    pub health: Health,
    pub stop: CancellationToken,
    pub reputation: Arc<OnceLock<Reputation>>,
    /// What a service adds to the admin listener while it starts.
    pub admin_routes: Arc<OnceLock<axum::Router>>,
    /// Set only where stages must not run.
    pub parked: Option<crate::stage::Parked>,
}

/// One of the four stages, as a process runs it.
pub struct Service {
    /// An edge stops first, because its requests in flight need the workers.
    pub is_edge: bool,
    /// Loads keys, binds ports and checks settings; the tasks then run until `App::stop`.
    pub start: fn(&App) -> anyhow::Result<Vec<Task>>,
}

impl App {
    /// Loaded only by a process that asks, and then once for all its services.
    pub fn reputation(&self) -> anyhow::Result<Reputation> {
        if let Some(loaded) = self.reputation.get() {
            return Ok(loaded.clone());
        }
        let started = Reputation::start(self)?;
        Ok(self.reputation.get_or_init(|| started).clone())
    }

    /// Runs a blocking loop on its own thread, waking it when it is time to stop.
    pub fn on_thread(
        &self,
        name: &'static str,
        wake: &Wake,
        run: impl FnOnce() -> anyhow::Result<()> + Send + 'static,
    ) -> Task {
        let (stop, wake) = (self.stop.clone(), wake.clone());
        Box::pin(async move {
            let (done, mut result) = tokio::sync::oneshot::channel();
            let runtime = tokio::runtime::Handle::current();
            std::thread::Builder::new().name(name.into()).spawn(move || {
                let _context = runtime.enter();
                let _ = done.send(run());
            })?;
            let result = match stop.run_until_cancelled(&mut result).await {
                Some(result) => result,
                None => {
                    wake.wake();
                    result.await
                }
            };
            result.map_err(|_| anyhow!("the {name} thread panicked"))?
        })
    }

    /// Blocks for `duration`, or until it is time to stop.
    pub fn pause(&self, wake: &Wake, duration: Duration) {
        let until = Instant::now() + duration;
        while !self.stop.is_cancelled() && Instant::now() < until {
            wake.wait(until.saturating_duration_since(Instant::now()));
        }
    }
}

/// Services that have started.
pub struct Running {
    pub app: App,
    edge_stop: CancellationToken,
    edges: JoinSet<anyhow::Result<()>>,
    workers: JoinSet<anyhow::Result<()>>,
    signals: [tokio::signal::unix::Signal; 2],
}

impl Running {
    pub fn start(config: Config, services: &[Service]) -> anyhow::Result<Self> {
        let signals = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
        let admin = server::bind(config.admin.listen, "`admin.listen` (RESETD_ADMIN__LISTEN)")?;
        let app = App {
            log: log::open(&config)?,
            config: Arc::new(config),
            control: Control::default(),
            health: Health::default(),
            stop: CancellationToken::new(),
            reputation: Arc::default(),
            admin_routes: Arc::default(),
            parked: None,
        };
        let edge_stop = app.stop.child_token();
        let (mut edge_tasks, mut tasks) = (Vec::new(), vec![Control::follow(&app)]);
        for service in services {
            if service.is_edge {
                edge_tasks.extend((service.start)(&App { stop: edge_stop.clone(), ..app.clone() })?);
            } else {
                tasks.extend((service.start)(&app)?);
            }
        }
        tracing::info!(version = env!("CARGO_PKG_VERSION"), admin = %admin.local_addr()?, "started");
        tasks.push(Box::pin(server::serve(
            admin,
            telemetry::admin_routes(app.health.clone())
                .merge(app.admin_routes.get().cloned().unwrap_or_default()),
            app.stop.clone(),
        )));
        Ok(Self {
            app,
            edge_stop,
            edges: edge_tasks.into_iter().collect(),
            workers: tasks.into_iter().collect(),
            signals,
        })
    }

    /// Returns after SIGTERM or SIGINT, or with the error of the first task that fails.
    pub async fn until_stopped(mut self) -> anyhow::Result<()> {
        let [terminate, interrupt] = &mut self.signals;
        let ended = tokio::select! {
            _ = terminate.recv() => None,
            _ = interrupt.recv() => None,
            Some(ended) = self.edges.join_next() => Some(ended),
            Some(ended) = self.workers.join_next() => Some(ended),
        };
        tracing::info!("stopping");
        let mut outcomes = Vec::from_iter(ended);
        for (stop, tasks) in [(&self.edge_stop, &mut self.edges), (&self.app.stop, &mut self.workers)] {
            stop.cancel();
            let finish = async {
                while let Some(outcome) = tasks.join_next().await {
                    outcomes.push(outcome);
                }
            };
            if tokio::time::timeout(STOP_DEADLINE, finish).await.is_err() {
                tracing::warn!("leaving unfinished work in the log for the next start");
            }
        }
        outcomes.into_iter().try_for_each(|outcome| outcome.context("a task panicked")?)?;
        tracing::info!("stopped");
        Ok(())
    }
}

pub async fn run(config: Config, services: &[Service]) -> anyhow::Result<()> {
    telemetry::init_logging(&config.logging)?;
    Running::start(config, services)?.until_stopped().await
}

/// Runs a program's work and turns its error into a message and an exit code.
pub fn block_on(program: &str, work: impl Future<Output = anyhow::Result<()>>) -> ExitCode {
    let result = tokio::runtime::Runtime::new().map_err(anyhow::Error::from).and_then(|runtime| {
        let result = runtime.block_on(work);
        runtime.shutdown_background();
        result
    });
    let Err(error) = result else { return ExitCode::SUCCESS };
    eprintln!("{program}: {error:#}");
    ExitCode::FAILURE
}

/// The whole `main` of a stage's own binary.
pub fn stage_main(program: &'static str, about: &'static str, service: Service) -> ExitCode {
    let command = ConfigArg::augment_args(clap::Command::new(program));
    let matches = command.version(env!("CARGO_PKG_VERSION")).about(about).long_about(None).get_matches();
    block_on(program, async { run(ConfigArg::from_arg_matches(&matches)?.load()?, &[service]).await })
}
