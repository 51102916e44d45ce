//! One of resetd's processes. Unlike the harness's replica, it has no mailbox or trail follower
//! beside it to take CPU time.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use resetd_tests::process::Daemon;
use resetd_tests::rig::{ALL_STAGES, Setup};
use resetd_tests::{PATIENCE, free_port};

use crate::wire::Connection;

pub struct Process {
    pub stage: &'static str,
    pub data_dir: PathBuf,
    admin_port: u16,
    daemon: Option<Daemon>,
}

impl Process {
    pub fn new(setup: &Setup, stage: &'static str) -> Self {
        let admin_port = free_port();
        let folder = if stage == ALL_STAGES { "data".to_owned() } else { format!("data-{admin_port}") };
        Self { stage, data_dir: setup.path(&folder), admin_port, daemon: None }
    }

    pub fn name(&self) -> &'static str {
        if self.stage == ALL_STAGES { "resetd run" } else { self.stage }
    }

    pub fn runs(&self, stage: &str) -> bool {
        [stage, ALL_STAGES].contains(&self.stage)
    }

    pub fn pid(&self) -> u32 {
        self.daemon.as_ref().and_then(Daemon::pid).expect("it is not running")
    }

    pub fn start(&mut self, setup: &Setup) {
        let mut command = match self.stage {
            ALL_STAGES => setup.command("resetd", &["run"]),
            stage => setup.command(&format!("resetd-{stage}"), &[]),
        };
        command
            .env("RESETD_DATA_DIR", &self.data_dir)
            .env("RESETD_HTTP__LISTEN", format!("127.0.0.1:{}", setup.port))
            .env("RESETD_ADMIN__LISTEN", format!("127.0.0.1:{}", self.admin_port));
        self.daemon = Some(Daemon::start(&mut command, &setup.path(&format!("{}.log", self.admin_port))));
    }

    /// Asks often, since a rebuild is timed by it, and waits as long as a large one may take.
    pub async fn ready(&mut self) {
        let (deadline, mut admin) = (Instant::now() + PATIENCE * 10, Connection::new(self.admin_port));
        while !admin.get("/readyz").await.is_ok_and(|reply| reply.status == 200) {
            assert!(self.daemon.as_mut().unwrap().exit_status().is_none(), "{} ended", self.name());
            assert!(Instant::now() < deadline, "{} did not become ready", self.name());
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    pub async fn stop(&mut self) {
        if let Some(mut daemon) = self.daemon.take() {
            daemon.terminate().await;
        }
    }

    /// The sum of the series that start with this text.
    pub async fn metric(&self, series: &str) -> f64 {
        let reply = Connection::new(self.admin_port).get("/metrics").await.unwrap();
        let value = |line: &str| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap();
        reply.text().lines().filter(|line| line.starts_with(series)).map(value).sum()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Trouble during a run may explain its figure, so it is shown whether or not the run failed.
        let log = self.daemon.as_ref().map(Daemon::log).unwrap_or_default();
        let trouble: Vec<&str> = log.lines().filter(|line| !line.contains(r#""level":"INFO""#)).collect();
        for line in &trouble[trouble.len().saturating_sub(5)..] {
            eprintln!("({} logged: {line})", self.name());
        }
    }
}
