//! A container's command and settings, run as a plain process with a folder for its file system.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use resetd_shared::config::Config;
use resetd_tests::http::{client, try_send};
use resetd_tests::process::{Daemon, finish, program};
use resetd_tests::{eventually, free_port};
use tempfile::TempDir;
use tokio::process::Command;

/// The paths that a setting or an argument may name, and that are therefore moved into the folder.
const MOVED: [&str; 3] = ["/etc/resetd", "/var/lib/resetd", "/srv"];

/// The test's own servers, which stand in for those that a deployment names.
pub struct Peers {
    pub brokers: String,
    pub directory: String,
    pub smtp_port: u16,
}

pub struct Container {
    // Before the folder, so that the process ends first.
    daemon: Option<Daemon>,
    pub command: Vec<String>,
    pub variables: BTreeMap<String, String>,
    pub working_dir: String,
    pub http_port: u16,
    admin_port: u16,
    /// What was mounted, and the mounts below which the process may write.
    given: BTreeSet<PathBuf>,
    writable: Vec<PathBuf>,
    dir: TempDir,
}

impl Container {
    pub fn new(command: Vec<String>, working_dir: String) -> Self {
        Self {
            daemon: None,
            command,
            variables: BTreeMap::new(),
            working_dir,
            http_port: free_port(),
            admin_port: free_port(),
            given: BTreeSet::new(),
            writable: Vec::new(),
            dir: tempfile::tempdir().unwrap(),
        }
    }

    pub fn path(&self, inside: &str) -> PathBuf {
        self.dir.path().join("root").join(inside.trim_start_matches('/'))
    }

    fn relocate(&self, text: &str) -> String {
        MOVED.iter().fold(text.to_owned(), |text, path| text.replace(path, self.path(path).to_str().unwrap()))
    }

    fn prepare(&mut self, inside: &str) -> PathBuf {
        let path = self.path(inside);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        self.given.extend(path.ancestors().map(Path::to_owned));
        path
    }

    pub fn mount_file(&mut self, inside: &str, contents: &str) {
        std::fs::write(self.prepare(inside), self.relocate(contents)).unwrap();
    }

    pub fn mount_empty(&mut self, inside: &str) {
        let path = self.prepare(inside);
        std::fs::create_dir(&path).unwrap();
        self.writable.push(path);
    }

    pub fn mount_shared(&mut self, inside: &str, source: &Path) {
        std::os::unix::fs::symlink(source, self.prepare(inside)).unwrap();
    }

    fn environment(&self) -> impl Iterator<Item = (String, String)> {
        self.variables.iter().map(|(name, value)| (name.clone(), self.relocate(value)))
    }

    pub fn config(&self) -> Config {
        let dir = self.path(&self.working_dir);
        let toml = std::fs::read_to_string(dir.join("resetd.toml")).unwrap_or_default();
        Config::parse(&toml, self.environment(), &dir).unwrap()
    }

    pub fn set(&mut self, name: &str, value: impl Into<String>) {
        self.variables.insert(format!("RESETD_{name}"), value.into());
    }

    /// Replaces each address that it has with one on loopback, and gives it none that it lacks.
    pub fn connect(&mut self, peers: &Peers) {
        let config = self.config();
        assert_eq!(
            [config.http.listen, config.admin.listen].map(|at| at.to_string()),
            ["0.0.0.0:8080", "0.0.0.0:9090"]
        );
        self.set("HTTP__LISTEN", format!("127.0.0.1:{}", self.http_port));
        self.set("ADMIN__LISTEN", format!("127.0.0.1:{}", self.admin_port));
        for (is_set, name, ours) in [
            (!config.kafka.brokers.is_empty(), "KAFKA__BROKERS", peers.brokers.clone()),
            (config.directory.url.is_some(), "DIRECTORY__URL", peers.directory.clone()),
            (config.smtp.url.is_some(), "SMTP__URL", format!("smtp://127.0.0.1:{}", peers.smtp_port)),
        ] {
            if is_set {
                self.set(name, ours);
            }
        }
    }

    pub fn process(&self, words: &[impl AsRef<str>]) -> Command {
        let resetd = program("resetd");
        let programs = Path::new(resetd.as_std().get_program()).parent().unwrap();
        let mut command = Command::new(words[0].as_ref());
        command.args(words[1..].iter().map(|word| self.relocate(word.as_ref())));
        command.env_clear().env("PATH", format!("{}:/usr/bin:/bin", programs.display()));
        command.envs(self.environment()).current_dir(self.path(&self.working_dir));
        command
    }

    pub async fn exec(&self, line: &str) -> String {
        finish(&mut self.process(&line.split(' ').collect::<Vec<_>>())).await.success()
    }

    pub fn start(&mut self) {
        self.daemon = Some(Daemon::start(&mut self.process(&self.command), &self.dir.path().join("log")));
    }

    pub async fn ready(&mut self) {
        let (daemon, url) =
            (self.daemon.as_mut().unwrap(), format!("http://127.0.0.1:{}/readyz", self.admin_port));
        eventually(&format!("{:?} to be ready", self.command), async || {
            assert!(daemon.exit_status().is_none(), "{}", daemon.log());
            try_send(client().get(&url)).await.ok().filter(|answer| answer.status == 200)
        })
        .await;
    }

    /// Also asserts that it made nothing where a read-only root would have stopped it.
    pub async fn stop(&mut self) {
        self.daemon.take().unwrap().terminate().await;
        let mut pending = vec![self.path("/")];
        while let Some(path) = pending.pop() {
            assert!(self.given.contains(&path), "{:?} made {}", self.command, path.display());
            if path.is_dir() && !path.is_symlink() && !self.writable.contains(&path) {
                pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            }
        }
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        if let Some(daemon) = self.daemon.as_ref().filter(|_| std::thread::panicking()) {
            eprintln!("--- the log of {:?}\n{}", self.command, daemon.log());
        }
    }
}
