//! An installation that the last release made, with that release's ACLs and topics, gets the new binaries
//! and nothing else.

use std::path::PathBuf;
use std::time::Instant;

use resetd_shared::log::Topic;
use resetd_tests::certificate::Certificate;
use resetd_tests::cluster::Cluster;
use resetd_tests::process::finish;
use resetd_tests::rig::{Backend, Rig, STAGES, Setup};
use resetd_tests::workload::load::Load;
use resetd_tests::workload::{ACCOUNT_LIMIT, Clients, check};
use resetd_tests::{PATIENCE, file, provided};
use serde_json::json;
use tokio::process::Command;

/// `tests/peers` builds its binaries, and names their folder in `TEST_RELEASE`.
const RELEASE: &str = "6b56f42";
const ACCOUNTS: usize = 400;
const REQUESTS_PER_SECOND: u32 = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Version {
    Old,
    New,
}

struct Installation {
    rig: Rig,
    cluster: Cluster,
    ca: String,
    clients: Clients,
    /// Of the replicas that have been replaced.
    logs: Vec<String>,
}

impl Installation {
    /// The old release makes the keys, the topics and the caller, and runs this many replicas of each stage.
    async fn start(replicas: usize) -> Self {
        let mut setup = Setup::new(Backend::Kafka).with_users(ACCOUNTS);
        let mut git = Command::new("git");
        git.args(["show", &format!("{RELEASE}:docs/kafka.md")]).current_dir(file(""));
        std::fs::write(setup.path("kafka.md"), finish(&mut git).await.success()).unwrap();
        let tls = Certificate::create(setup.dir.path(), "broker").await;
        let cluster = Cluster::secured_by(&tls, &setup.path("kafka.md")).await;
        setup.release = Some(provided("TEST_RELEASE").into());
        setup.mailbox.options.push("--skim".into());
        let rig = setup
            .set("kafka.brokers", cluster.brokers.as_str())
            .set("kafka.topic_prefix", "reset")
            .set("limits.account.max", ACCOUNT_LIMIT)
            .set("logging.level", "info")
            .prepare()
            .await;
        let mut site =
            Self { clients: Clients::new(&rig), rig, cluster, ca: tls.certificate, logs: Vec::new() };
        site.clients.history.lock().has_old_workers = true;
        for stage in STAGES.repeat(replicas) {
            site.add_replica(stage, Version::Old, None);
        }
        for stage in STAGES {
            site.settle(stage).await;
        }
        site
    }

    /// Also for the commands that follow.
    fn choose(&mut self, version: Version) {
        self.rig.release = (version == Version::Old).then(|| provided("TEST_RELEASE").into());
    }

    /// It logs in as its stage's principal.
    fn add_replica(&mut self, stage: &'static str, version: Version, data_dir: Option<PathBuf>) {
        self.choose(version);
        let (broker, user) = (self.cluster.secured_broker(), format!("resetd-{stage}"));
        let password = format!("{user}-secret");
        let mut variables = vec![
            ("RESETD_KAFKA__BROKERS", &*broker),
            ("RESETD_KAFKA__PROPERTIES__SECURITY_PROTOCOL", "SASL_SSL"),
            ("RESETD_KAFKA__PROPERTIES__SASL_MECHANISM", "SCRAM-SHA-512"),
            ("RESETD_KAFKA__PROPERTIES__SASL_USERNAME", &user),
            ("RESETD_KAFKA__PROPERTIES__SASL_PASSWORD", &password),
            ("RESETD_KAFKA__PROPERTIES__SSL_CA_LOCATION", &self.ca),
        ];
        variables.extend(data_dir.as_ref().map(|path| ("RESETD_DATA_DIR", path.to_str().unwrap())));
        let replica = self.rig.add_replica(stage, &variables);
        if let Some(data_dir) = data_dir {
            replica.data_dir = data_dir;
        }
    }

    /// Waits until each replica of the stage has a share of the work.
    async fn settle(&mut self, stage: &str) {
        self.rig.ready().await;
        if stage != "ingest" {
            self.rig.balanced(stage).await;
        }
        let ingests = self.rig.replicas.iter().filter(|replica| replica.stage == "ingest");
        *self.clients.ports.lock() = ingests.map(|replica| replica.port).collect();
    }

    /// Stops the stage's oldest process, and starts this version in its place.
    async fn replace(&mut self, stage: &'static str, version: Version) {
        let index = self.rig.replicas.iter().position(|replica| replica.stage == stage).unwrap();
        let mut replica = self.rig.replicas.remove(index);
        if stage == "ingest" {
            self.clients.ports.lock().retain(|port| *port != replica.port);
        }
        replica.daemon.terminate().await;
        self.logs.push(replica.daemon.log());
        // The last release refuses a file that this one has migrated, so it comes with a disk of its own.
        self.add_replica(stage, version, matches!(version, Version::New).then_some(replica.data_dir));
        self.settle(stage).await;
    }

    fn start_load(&self) -> Load {
        Load::start(&self.rig, &self.clients, 1, REQUESTS_PER_SECOND, ACCOUNTS, ACCOUNTS * 4)
    }

    /// Every partition is served, over HTTP and Kafka, and links work.
    async fn work(&self, load: &Load) {
        for is_published in [false, true] {
            load.serve_probes(&self.rig, is_published).await;
        }
        load.await_redemption(&self.rig).await;
    }

    async fn assert_nothing_lost(mut self, load: Load) {
        let history = load.finish(&self.rig, PATIENCE).await;
        self.choose(Version::New);
        let evidence = self.clients.evidence(&mut self.rig).await;
        let report = check::check(&history, &evidence);
        println!("{report}");
        assert!(report.violations.is_empty(), "{report}");

        // The checker allows a crash's repeats and any refusal, but nothing crashed or was down here.
        let mut ids: Vec<_> = evidence.mails.iter().map(|mail| &mail.message_id).collect();
        ids.sort();
        assert_eq!(ids.windows(2).find(|pair| pair[0] == pair[1]), None, "a mail was repeated");
        // A mail is `revoked` if another of the account's links is used before it leaves.
        let expected = ["revoked", "unknown_account", "account_limit", "duplicate", "invalid_token"];
        let is_odd = |reason: &str| !expected.contains(&reason);
        let failures = evidence.audit.iter().filter(|record| record.event.ends_with(".failed"));
        let odd: Vec<_> = failures.filter(|record| record.reason.as_deref().is_none_or(is_odd)).collect();
        assert!(odd.is_empty(), "{odd:#?}");
        assert_eq!(self.rig.read(Topic::DeadLetters), [json!(null); 0]);

        self.logs.extend(self.rig.replicas.iter().map(|replica| replica.daemon.log()));
        let is_refusal =
            |line: &&str| line.to_lowercase().contains("authorization") || line.contains("ACLs deny");
        // These need a further right, so they stay off, and say so.
        let optional =
            ["not checking a topic's settings; see `resetd doctor`", "`resetd erase` will not be able"];
        let is_needed = |line: &&str| optional.iter().all(|words| !line.contains(words));
        assert_eq!(self.logs.iter().flat_map(|log| log.lines()).filter(is_needed).find(is_refusal), None);
        // The security team may upgrade its own copy of the command later.
        self.choose(Version::Old);
        self.rig.cli(&["audit", "verify"]).await.success();
    }
}

async fn upgrade(order: impl Iterator<Item = &'static str>) {
    let mut site = Installation::start(2).await;
    let load = site.start_load();
    site.work(&load).await;
    for stage in order {
        // After the first, an old and a new replica share the stage.
        for _ in 0..2 {
            site.replace(stage, Version::New).await;
            site.work(&load).await;
        }
    }
    site.assert_nothing_lost(load).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "run tests/peers"]
async fn upgrading_under_load_from_ingest_onwards_loses_nothing() {
    upgrade(STAGES.into_iter()).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "run tests/peers"]
async fn upgrading_under_load_from_the_audit_sink_backwards_loses_nothing() {
    upgrade(STAGES.into_iter().rev()).await;
}

/// The open transaction keeps the group's position behind requests that the new worker has served.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "run tests/peers"]
async fn an_old_worker_mints_nothing_for_what_a_new_one_served_out_of_turn() {
    let mut site = Installation::start(1).await;
    let load = site.start_load();
    site.work(&load).await;
    site.replace("token-worker", Version::New).await;
    site.work(&load).await;

    let value = json!({"user_id": "ada"}).to_string();
    let transaction = site.rig.admin().open_transaction("reset.requested", &value).await;
    let mut served = load.send_probes(&site.rig, false).await;
    // The load's requests all have a `request_id`, which alone would stop a second token.
    served.push(load.request_without_id(&load.new_account(&site.rig)).await);
    assert!(load.await_outcomes(&site.rig, &served, Instant::now() + PATIENCE).await, "HTTP requests wait");
    site.replace("token-worker", Version::Old).await;
    transaction.abort();
    site.work(&load).await;

    site.replace("token-worker", Version::New).await;
    site.work(&load).await;
    site.assert_nothing_lost(load).await;
}
