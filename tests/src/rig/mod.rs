//! A whole installation: `resetd run` on the embedded log, or the four binaries on Kafka.

mod replica;
mod setup;

use std::path::Path;
use std::sync::Arc;

use reqwest::RequestBuilder;
use resetd_shared::config::Config;
use resetd_shared::log::{self, Log, Outgoing, Topic};
use serde_json::{Value, json};

pub use self::replica::Replica;
pub use self::setup::{Backend, Setup};
use crate::admin::Admin;
use crate::http::{self, Answer};
use crate::process::Daemon;
use crate::trail::Trail;
use crate::{eventually, free_port};

pub const STAGES: [&str; 4] = ["ingest", "token-worker", "mailer-worker", "audit-sink"];
/// The "stage" of the one process on the embedded log.
pub const ALL_STAGES: &str = "all";
pub const PASSWORD: &str = "correct horse battery staple";

pub struct Rig {
    // Before the setup, so that the processes end before their folder is removed.
    pub replicas: Vec<Replica>,
    pub trail: Trail,
    pub log: Arc<dyn Log>,
    pub config: Config,
    /// Of the caller `app`, which has the default scopes.
    pub key: String,
    pub client: reqwest::Client,
    setup: Setup,
}

impl std::ops::Deref for Rig {
    type Target = Setup;

    fn deref(&self) -> &Setup {
        &self.setup
    }
}

impl std::ops::DerefMut for Rig {
    fn deref_mut(&mut self) -> &mut Setup {
        &mut self.setup
    }
}

impl Rig {
    /// The first ingest gets the public port.
    pub fn add_replica(&mut self, stage: &'static str, variables: &[(&str, &str)]) -> &mut Replica {
        let is_first = self.replicas.iter().all(|replica| replica.stage != stage);
        let (port, admin_port) = (if is_first { self.port } else { free_port() }, free_port());
        let (mut command, data_dir) = match stage {
            ALL_STAGES => (self.command("resetd", &["run"]), self.path("data")),
            _ => (
                self.command(&format!("resetd-{stage}"), &[]),
                self.path(&format!("data-{stage}-{admin_port}")),
            ),
        };
        command.env("RESETD_DATA_DIR", &data_dir).env("RESETD_HTTP__LISTEN", format!("127.0.0.1:{port}"));
        command
            .env("RESETD_ADMIN__LISTEN", format!("127.0.0.1:{admin_port}"))
            .envs(variables.iter().copied());
        let log = self.path(&format!("{stage}-{admin_port}.log"));
        self.replicas.push(Replica {
            stage,
            daemon: Daemon::start(&mut command, &log),
            data_dir,
            admin_port,
            port,
            command,
            log,
        });
        self.replicas.last_mut().unwrap()
    }

    /// Waits until every replica of a worker has been given partitions of its own.
    pub async fn balanced(&mut self, stage: &str) {
        for replica in self.replicas.iter_mut().filter(|replica| replica.stage == stage) {
            replica.ready().await;
            let is_working = async || {
                let detecting = replica.metric("resetd_stage_partitions{stage=\"detector\"}").await;
                let serving = replica.metric("resetd_stage_partitions").await - detecting;
                (serving >= if stage == "token-worker" { 2.0 } else { 1.0 }).then_some(())
            };
            eventually("a share of the partitions", is_working).await;
        }
    }

    /// The first process that runs this stage.
    pub fn replica(&mut self, stage: &str) -> &mut Replica {
        self.replicas.iter_mut().find(|replica| [stage, ALL_STAGES].contains(&replica.stage)).unwrap()
    }

    pub async fn ready(&mut self) {
        for replica in &mut self.replicas {
            replica.ready().await;
        }
    }

    /// Stops a stage with SIGTERM, lets `meanwhile` at its folder, and starts it again.
    pub async fn restart(&mut self, stage: &str, meanwhile: impl FnOnce(&Path)) {
        let replica = self.replica(stage);
        replica.daemon.terminate().await;
        meanwhile(&replica.data_dir);
        replica.revive();
        replica.ready().await;
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    pub fn anonymous(&self, path: &str) -> RequestBuilder {
        self.client.post(self.url(path))
    }

    /// As the caller `app`.
    pub async fn post(&self, path: &str, body: Value) -> Answer {
        http::send(self.anonymous(path).bearer_auth(&self.key).json(&body)).await
    }

    /// Returns the correlation id.
    pub async fn request(&self, body: Value) -> String {
        let answer = self.post("/v1/resets", body).await;
        assert_eq!(answer.status, 202, "{}", answer.text);
        answer.json["correlation_id"].as_str().unwrap().to_owned()
    }

    pub async fn outcome_of(&self, body: Value) -> String {
        self.trail.outcome(&self.request(body).await).await
    }

    /// Asks for a link that is bound to no context. Returns the correlation id and the token.
    pub async fn link_for(&self, user_id: &str) -> (String, String) {
        let id = self.request(json!({"user_id": user_id})).await;
        let token = self.mailbox.reset_mail(&id).await.token();
        (id, token)
    }

    pub async fn redeem(&self, token: &str) -> Answer {
        self.post("/v1/tokens/redeem", json!({"token": token, "new_password": PASSWORD})).await
    }

    /// Writes to the public topic, as a platform team does.
    pub async fn publish(&self, value: impl Into<Vec<u8>>, headers: Vec<(String, String)>) {
        let record = Outgoing { headers, ..Outgoing::new(Topic::Requested, "any", value.into()) };
        self.log.append(record).wait().await.unwrap();
    }

    pub fn topic(&self, suffix: &str) -> String {
        let kafka = &self.config.kafka;
        let known = Topic::every().find(|topic| topic.suffix() == suffix);
        known.map_or_else(|| format!("{}.{suffix}", kafka.topic_prefix), |topic| kafka.topic_name(topic))
    }

    pub fn brokers(&self) -> String {
        self.config.kafka.brokers.join(",")
    }

    pub fn admin(&self) -> Admin {
        Admin::new(&self.brokers())
    }

    /// The values of all committed records.
    pub fn read(&self, topic: Topic) -> Vec<Value> {
        let mut values = Vec::new();
        log::read_topic(&*self.log, topic, |record| {
            values.extend(serde_json::from_slice::<Value>(record.bytes()));
            Ok(())
        })
        .unwrap();
        values
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for replica in &self.replicas {
                let log = replica.daemon.log();
                let lines: Vec<&str> = log.lines().collect();
                eprintln!(
                    "--- the end of the log of {}\n{}",
                    replica.stage,
                    lines[lines.len().saturating_sub(25)..].join("\n")
                );
            }
            if std::env::var_os("TEST_KEEP").is_some() {
                self.setup.dir.disable_cleanup(true);
                eprintln!("the installation's files and logs are kept in {}", self.dir.path().display());
            }
        }
    }
}
