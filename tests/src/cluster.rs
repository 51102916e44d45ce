//! A Kafka cluster of a test's own, for it to break or lock down.

use std::path::PathBuf;

use tempfile::TempDir;
use tokio::process::Command;

use crate::file;
use crate::process::finish;

/// A further listener, on 127.0.0.2 but advertised on 127.0.0.1, where a proxy can stand.
pub const PROXIED_LISTENER: &str = "
listeners=PLAINTEXT://127.0.0.1:@PORT@,CONTROLLER://127.0.0.1:@CONTROLLER@,PROXIED://127.0.0.2:@SPARE@
advertised.listeners=PLAINTEXT://127.0.0.1:@PORT@,PROXIED://127.0.0.1:@SPARE@
listener.security.protocol.map=PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,PROXIED:PLAINTEXT
";

pub struct Cluster {
    /// The plain listeners, comma-separated.
    pub brokers: String,
    pub size: usize,
    dir: TempDir,
}

impl Cluster {
    /// `properties` are added to each broker's; `tests/kafka` lists their placeholders.
    pub async fn create(size: usize, properties: &str) -> Self {
        let mut cluster = Self { brokers: String::new(), size, dir: tempfile::tempdir().unwrap() };
        std::fs::write(cluster.dir.path().join("extra"), properties).unwrap();
        cluster.brokers = cluster.run(&["start"]).await.lines().last().unwrap().to_owned();
        cluster
    }

    fn state(&self) -> PathBuf {
        self.dir.path().join("state")
    }

    async fn run(&self, args: &[&str]) -> String {
        let mut command = Command::new(file("kafka"));
        command.args(args).env("KAFKA_DIR", self.state()).env("KAFKA_BROKERS", self.size.to_string());
        finish(command.env("KAFKA_EXTRA", self.dir.path().join("extra"))).await.success()
    }

    /// Brokers are numbered from 1.
    pub async fn kill(&self, broker: usize) {
        self.run(&["kill", &broker.to_string()]).await;
    }

    /// Starts every broker that is down.
    pub async fn revive(&self) {
        self.run(&["start"]).await;
    }

    /// What `@SPARE@` stood for.
    pub fn spare_port(&self, broker: usize) -> u16 {
        std::fs::read_to_string(self.state().join(format!("node{broker}/spare")))
            .unwrap()
            .trim()
            .parse()
            .unwrap()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let _ = std::process::Command::new(file("kafka")).arg("stop").env("KAFKA_DIR", self.state()).status();
    }
}
