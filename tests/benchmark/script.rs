//! The Java servers, which `tests/kafka` and `tests/keycloak` start and stop.

use std::path::PathBuf;
use std::process::Command;

use resetd_tests::file;
use resetd_tests::process::finish;
use tempfile::TempDir;

/// The scripts' own options favour a quick start. These give both servers the optimising compiler,
/// and Keycloak the collector with the best throughput.
const KAFKA_JIT_LEVEL: &str = "4";
const KEYCLOAK_JAVA_OPTS: &str = "-Xms2g -Xmx2g -XX:+UseParallelGC";

pub struct Server {
    /// Kafka's host and port, or Keycloak's URL.
    pub address: String,
    pub pid: u32,
    script: &'static str,
    dir: TempDir,
}

impl Server {
    pub async fn kafka() -> Self {
        Self::start("kafka", "node1/pid").await
    }

    pub async fn keycloak() -> Self {
        Self::start("keycloak", "pid").await
    }

    async fn start(script: &'static str, pid_file: &str) -> Self {
        // Made first, so that a start that fails is also followed by a stop.
        let mut server = Self { address: String::new(), pid: 0, script, dir: tempfile::tempdir().unwrap() };
        let printed = finish(&mut server.command("start").into()).await.success();
        server.address = printed.lines().last().unwrap().to_owned();
        server.pid = std::fs::read_to_string(server.path(pid_file)).unwrap().trim().parse().unwrap();
        server
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    fn command(&self, action: &str) -> Command {
        let mut command = Command::new(file(self.script));
        command.arg(action).env(format!("{}_DIR", self.script.to_uppercase()), self.dir.path());
        command.env("KEYCLOAK_JAVA_OPTS", KEYCLOAK_JAVA_OPTS).env("KAFKA_JIT_LEVEL", KAFKA_JIT_LEVEL);
        command
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.command("stop").status();
    }
}
