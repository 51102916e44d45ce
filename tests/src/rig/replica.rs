//! One running process of an installation, and its admin port.

use std::path::PathBuf;

use tokio::process::Command;

use crate::eventually;
use crate::http::{self, Answer};
use crate::process::Daemon;

pub struct Replica {
    pub stage: &'static str,
    pub daemon: Daemon,
    pub data_dir: PathBuf,
    pub admin_port: u16,
    /// Only an ingest listens on it.
    pub port: u16,
    pub(super) command: Command,
    pub(super) log: PathBuf,
}

impl Replica {
    /// Starts it again, with the same ports and files.
    pub fn revive(&mut self) {
        self.daemon = Daemon::start(&mut self.command, &self.log);
    }

    pub async fn admin(&self, path: &str) -> Option<Answer> {
        http::try_send(http::client().get(format!("http://127.0.0.1:{}{path}", self.admin_port))).await.ok()
    }

    pub async fn ready(&mut self) {
        eventually(&format!("{} to be ready", self.stage), async || {
            assert!(self.daemon.exit_status().is_none(), "{} ended: {}", self.stage, self.daemon.log());
            self.admin("/readyz").await.filter(|answer| answer.status == 200)
        })
        .await;
    }

    /// The sum of the series that start with this text.
    pub async fn metric(&self, series: &str) -> f64 {
        let text = self.admin("/metrics").await.unwrap().text;
        text.lines()
            .filter(|line| line.starts_with(series))
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }
}
