//! Kafka over TLS with SCRAM, under the least-privilege ACLs that docs/kafka.md lists.

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use resetd_shared::config::Config;
use resetd_shared::log::{self, Outgoing, Topic};
use resetd_tests::certificate::Certificate;
use resetd_tests::cluster::Cluster;
use resetd_tests::process::finish;
use resetd_tests::rig::{Backend, STAGES, Setup};
use resetd_tests::{PATIENCE, eventually, file, kcat, provided};
use tokio::process::Command;

use crate::redeeming::CHANGED;

struct Secured {
    brokers: String,
    ca: String,
}

impl Secured {
    fn properties(&self, user: &str) -> [(&str, String); 5] {
        [
            ("security.protocol", "SASL_SSL".into()),
            ("sasl.mechanism", "SCRAM-SHA-512".into()),
            ("sasl.username", user.into()),
            ("sasl.password", format!("{user}-secret")),
            ("ssl.ca.location", self.ca.clone()),
        ]
    }

    fn variables(&self, user: &str) -> Vec<(String, String)> {
        let variable = |(name, value): (&str, String)| {
            (format!("RESETD_KAFKA__PROPERTIES__{}", name.replace('.', "_").to_uppercase()), value)
        };
        self.properties(user)
            .into_iter()
            .map(variable)
            .chain([("RESETD_KAFKA__BROKERS".into(), self.brokers.clone())])
            .collect()
    }

    fn client(&self, user: &str) -> ClientConfig {
        let mut config = ClientConfig::new();
        config.extend(self.properties(user).map(|(name, value)| (name.to_owned(), value)));
        config.set("bootstrap.servers", &self.brokers);
        config
    }

    async fn write(&self, user: &str, topic: &str, value: &str) -> Result<(), String> {
        let log =
            log::open(&Config::parse("kafka.partitions = 3", self.variables(user), "".as_ref()).unwrap())
                .unwrap();
        let topic = Topic::every().find(|known| known.name("reset") == topic).unwrap();
        log.append(Outgoing::new(topic, "key", value.into())).wait().await.map_err(|error| error.to_string())
    }

    /// The first record of the first partition.
    fn read(&self, user: &str, topic: &str) -> KafkaResult<String> {
        let consumer: BaseConsumer = self.client(user).set("group.id", "reset.readers").create()?;
        // Without even Describe, a consumer is not refused: it waits for the topic to appear.
        if let Some(error) = consumer.fetch_metadata(Some(topic), PATIENCE)?.topics()[0].error() {
            return Err(KafkaError::MetadataFetch(error.into()));
        }
        let mut start = TopicPartitionList::new();
        start.add_partition_offset(topic, 0, Offset::Offset(0))?;
        consumer.assign(&start)?;
        // A principal with no right to the group hears so too, though it is not asking to join.
        let is_about_group = |error: &KafkaError| error.to_string().contains("GroupAuthorizationFailed");
        std::iter::from_fn(|| consumer.poll(PATIENCE))
            .find(|polled| !polled.as_ref().is_err_and(is_about_group))
            .unwrap_or_else(|| panic!("{user} got neither a record nor a refusal from {topic}"))
            .map(|message| String::from_utf8_lossy(message.payload().unwrap()).into_owned())
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_principal_can_do_its_job_and_nothing_else() {
    let setup = Setup::new(Backend::Kafka);
    let tls = Certificate::create(setup.dir.path(), "broker").await;
    let cluster = Cluster::secured(&tls).await;
    let secured = Secured { brokers: cluster.secured_broker(), ca: tls.certificate };

    let mut rig = setup
        .set("kafka.brokers", cluster.brokers.as_str())
        .set("kafka.topic_prefix", "reset")
        .prepare()
        .await;
    for stage in STAGES {
        let variables = secured.variables(&format!("resetd-{stage}"));
        rig.add_replica(
            stage,
            &variables.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect::<Vec<_>>(),
        );
    }
    rig.ready().await;
    let request = r#"{"email":"ada@example.com","correlation_id":"from-platform"}"#;
    for value in ["not json", request] {
        secured.write("platform", "reset.requested", value).await.unwrap();
    }
    assert_eq!(rig.redeem(&rig.mailbox.reset_mail("from-platform").await.token()).await.outcome(), CHANGED);
    rig.trail.event("from-platform", "notice.sent").await;
    rig.trail.wait_for("the dead letter", |record| record["reason"] == "malformed").await;
    // A new owner's restore needs rights of its own.
    for stage in &STAGES[1..] {
        rig.restart(stage, |data| std::fs::remove_dir_all(data).unwrap()).await;
    }
    assert_eq!(rig.outcome_of(serde_json::json!({"user_id": "bob"})).await, "sent");
    assert!(secured.read("security", "reset.audit").unwrap().contains("\"seq\":1,"));
    for (user, args) in [
        ("security", &["audit", "verify"][..]),
        ("operator", &["status"]),
        ("operator", &["dlq", "replay"]),
        ("operator", &["callers", "add", "x"]),
    ] {
        finish(rig.command("resetd", args).envs(secured.variables(user))).await.success();
    }

    // The table is enough for `doctor`, which names the rights that would let it and the stages check more.
    let doctor = async |stage: Option<&str>| {
        let user = stage.map_or("operator".to_owned(), |stage| format!("resetd-{stage}"));
        let mut command = rig.command("resetd", &["doctor"]);
        command.args(stage.into_iter().flat_map(|stage| ["--stage", stage]));
        finish(command.envs(secured.variables(&user))).await
    };
    let examiners = || std::iter::once(None).chain(STAGES.map(Some));
    for stage in examiners() {
        let report = doctor(stage).await.success();
        assert!(report.contains("grant this login DescribeConfigs"), "{report}");
    }
    let mut provision = Command::new(provided("TEST_PYTHON"));
    provision.arg(file("servers/provision.py")).arg(&cluster.brokers).arg(file("../docs/kafka.md"));
    finish(provision.arg("--optional")).await.success();
    for stage in examiners() {
        eventually("the optional rights", async || {
            (!doctor(stage).await.success().contains("warn  topics")).then_some(())
        })
        .await;
    }

    for (user, mode, topic) in [
        ("platform", "read", "reset.requested"),
        ("platform", "read", "reset.audit"),
        ("platform", "write", "reset.commands"),
        ("security", "write", "reset.audit"),
        ("security", "write", "reset.requested"),
        ("security", "read", "reset.events"),
        ("resetd-ingest", "read", "reset.mail"),
        ("resetd-ingest", "write", "reset.control"),
        ("resetd-token-worker", "write", "reset.audit"),
        ("resetd-mailer-worker", "read", "reset.events"),
        ("resetd-audit-sink", "write", "reset.mail"),
        ("operator", "write", "reset.audit"),
    ] {
        if mode == "write" {
            assert!(secured.write(user, topic, "intruder").await.is_err(), "{user} wrote to {topic}");
            assert!(!kcat::consume(&cluster.brokers, topic, "%s").await.contains("intruder"));
        } else {
            assert!(
                secured
                    .read(user, topic)
                    .is_err_and(|error| error.to_string().contains("TopicAuthorizationFailed")),
                "{user} read {topic}"
            );
        }
    }

    // A stage under the wrong name stops with the cause; with a wrong password or CA it is never ready.
    let mut misnamed = rig.command("resetd-audit-sink", &[]);
    finish(misnamed.envs(secured.variables("platform")).env("RESETD_ADMIN__LISTEN", "127.0.0.1:0"))
        .await
        .fails_with("ACLs deny this process");
    let other = Certificate::create(rig.dir.path(), "other").await.certificate;
    for (name, value, logged) in [
        ("SASL_PASSWORD", "hunter2", "invalid credentials"),
        ("SSL_CA_LOCATION", &other, "certificate verify failed"),
    ] {
        let mut variables = secured.variables("resetd-ingest");
        variables.push((format!("RESETD_KAFKA__PROPERTIES__{name}"), value.into()));
        let replica = rig.add_replica(
            "ingest",
            &variables.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect::<Vec<_>>(),
        );
        eventually(logged, async || replica.daemon.log().contains(logged).then_some(())).await;
        assert!(
            replica.admin("/readyz").await.unwrap().status == 503
                && !replica.daemon.log().contains("hunter2")
        );
    }
}
