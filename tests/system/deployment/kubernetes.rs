//! The rendered workloads, run with the real binaries.

use std::collections::BTreeMap;

use rdkafka::admin::{AdminClient, AdminOptions, ConfigSource, ResourceSpecifier};
use resetd_shared::log::Topic;
use resetd_tests::certificate::Certificate;
use resetd_tests::cluster::Cluster;
use resetd_tests::process::{finish, program};
use resetd_tests::rig::{Backend, STAGES, Setup};
use resetd_tests::{PATIENCE, eventually, file};
use serde_json::Value;
use tokio::process::Command;

use super::container::{Container, Peers};
use super::pod::Namespace;
use super::{complete_a_reset, text};

/// A namespace with the Secrets that both logs need, and the servers around it.
async fn site(kustomization: &str, options: &[&str]) -> (Setup, Namespace) {
    let (mut setup, mut namespace) = (Setup::new(Backend::Embedded), Namespace::apply(kustomization).await);
    finish(program("resetd").arg("init").arg(setup.dir.path())).await.success();
    namespace.add_keys(options, &setup.path("keys")).await;
    namespace.add_secret("resetd-smtp", "password", "relay-secret");
    setup.mailbox.options = vec!["--login".into(), "resetd:relay-secret".into()];
    setup.mailbox.start().await;
    (setup, namespace)
}

fn peers(setup: &Setup, brokers: String) -> Peers {
    Peers { brokers, directory: setup.directory.url.clone(), smtp_port: setup.mailbox.port }
}

async fn wait_for_trail(cli: &Container, id: &str) {
    let is_told = |record: &str| record.contains(id) && record.contains("notice.sent");
    eventually("the trail", async || {
        cli.exec("resetd audit export").await.lines().any(is_told).then_some(())
    })
    .await;
    cli.exec("resetd audit verify").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_one_pod_completes_a_reset_and_keeps_its_log_on_its_volume() {
    let (setup, namespace) = site("k8s/overlays/embedded", &["--embedded"]).await;
    let mut pod = namespace.pod("resetd");
    pod.connect(&peers(&setup, String::new()));
    pod.mount_shared("/srv/accounts.csv", &file("../examples/accounts.csv"));
    pod.start();
    pod.ready().await;
    pod.exec("resetd accounts import /srv/accounts.csv").await;
    wait_for_trail(&pod, &complete_a_reset(pod.http_port, &setup.mailbox, "ada@example.com").await).await;
    pod.stop().await;
    assert!(pod.path("/var/lib/resetd/log.sqlite").exists());

    std::fs::remove_file(setup.path("keys/mail.key")).unwrap();
    let refused = finish(Command::new(file("../k8s/key-secrets")).arg(setup.path("keys"))).await;
    refused.fails_with("mail.key");
    assert_eq!(refused.stdout, "");
}

/// A secured broker, and the Secrets that Strimzi would make for it.
async fn strimzi_cluster(setup: &Setup, namespace: &mut Namespace) -> Cluster {
    let tls = Certificate::create(setup.dir.path(), "broker").await;
    let cluster = Cluster::secured(&tls).await;
    let certificate = std::fs::read_to_string(&tls.certificate).unwrap();
    namespace.add_secret("kafka-cluster-ca-cert", "ca.crt", &certificate);
    let users: Vec<_> = namespace.all("KafkaUser").map(|user| text(&user["metadata"]["name"])).collect();
    for user in users {
        namespace.add_secret(&user, "password", &format!("{user}-secret"));
    }
    cluster
}

async fn assert_topics_match(namespace: &Namespace, brokers: &str) {
    let admin: AdminClient<_> =
        rdkafka::ClientConfig::new().set("bootstrap.servers", brokers).create().unwrap();
    let mut made = BTreeMap::new();
    for name in Topic::every().map(|topic| topic.name("reset")) {
        let partitions =
            admin.inner().fetch_metadata(Some(&name), PATIENCE).unwrap().topics()[0].partitions().len();
        let described =
            admin.describe_configs([&ResourceSpecifier::Topic(&name)], &AdminOptions::new()).await;
        let entries = described.unwrap().remove(0).unwrap().entries.into_iter();
        let own = entries.filter(|entry| entry.source == ConfigSource::DynamicTopic);
        made.insert(name, (partitions, own.map(|entry| (entry.name, entry.value.unwrap())).collect()));
    }
    let declared = namespace.all("KafkaTopic").map(|topic| {
        let spec = &topic["spec"];
        let mut settings: BTreeMap<_, _> = spec["config"]
            .as_object()
            .unwrap()
            .iter()
            .map(|(key, value)| (key.clone(), text(value)))
            .collect();
        // Both ask for a majority, which of this one broker is 1.
        let in_sync = settings.insert("min.insync.replicas".into(), "1".into());
        assert_eq!((&spec["replicas"], in_sync.as_deref()), (&Value::from(3), Some("2")));
        (text(&topic["metadata"]["name"]), (spec["partitions"].as_u64().unwrap() as usize, settings))
    });
    assert_eq!(declared.collect::<BTreeMap<_, _>>(), made);
}

/// Which stages are given each secret, whether as a file or in a variable.
fn assert_secrets_are_confined(setup: &Setup, pods: &[Container]) {
    let holders = |has: &dyn Fn(&Container) -> bool| {
        STAGES
            .iter()
            .zip(pods)
            .filter(|(_, pod)| has(pod))
            .map(|(stage, _)| *stage)
            .collect::<Vec<_>>()
            .join(" ")
    };
    for (files, expected) in [
        ("keys/token.key keys/relay.key", "ingest token-worker"),
        ("keys/captcha.key keys/state.key", "ingest"),
        ("keys/token-ed25519.key keys/callers.key", "token-worker"),
        ("keys/mail.key", "token-worker mailer-worker"),
        ("keys/report.key", "ingest mailer-worker"),
        ("smtp/password", "mailer-worker"),
        ("keys/pseudonym.key keys/audit-personal.key keys/audit-checkpoint.key", "audit-sink"),
        ("keys/factors.key", ""),
    ] {
        for file in files.split(' ') {
            assert_eq!(holders(&|pod| pod.path("/etc/resetd").join(file).exists()), expected, "{file}");
        }
    }
    let knows = |secret: &str| holders(&|pod| pod.variables.values().any(|value| value == secret));
    assert_eq!(knows(&setup.directory.secret), "ingest token-worker");
    for stage in STAGES {
        assert_eq!(knows(&format!("resetd-{stage}-secret")), stage);
    }
}

async fn start(pods: &mut [Container], peers: &Peers) {
    for pod in &mut *pods {
        pod.connect(peers);
        pod.start();
    }
    for pod in pods {
        pod.ready().await;
    }
}

/// The Strimzi overlay's pods are the base's and the other overlays'; `test_manifests.py` holds them to it.
#[tokio::test(flavor = "multi_thread")]
async fn each_stage_does_its_job_with_only_its_own_secrets_on_the_strimzi_topics() {
    let (setup, mut namespace) = site("k8s/overlays/strimzi", &[]).await;
    namespace.add_secret("resetd-directory", "RESETD_DIRECTORY__SECRET", &setup.directory.secret);
    let cluster = strimzi_cluster(&setup, &mut namespace).await;
    let peers = peers(&setup, cluster.secured_broker());

    let mut cli = namespace.pod("resetd-cli");
    cli.connect(&peers);
    let mut create = cli.process(&["resetd", "topics", "create"]);
    create
        .env("RESETD_KAFKA__BROKERS", &cluster.brokers)
        .env("RESETD_KAFKA__PROPERTIES__SECURITY_PROTOCOL", "PLAINTEXT");
    finish(&mut create).await.success();
    assert_topics_match(&namespace, &cluster.brokers).await;

    let mut pods = STAGES.map(|stage| namespace.pod(&format!("resetd-{stage}")));
    assert_secrets_are_confined(&setup, &pods);
    start(&mut pods, &peers).await;
    cli.exec("resetd callers add app").await;
    wait_for_trail(&cli, &complete_a_reset(pods[0].http_port, &setup.mailbox, "ada@example.com").await).await;
    assert_eq!(setup.directory.records().accounts["ada"].passwords.len(), 1);

    // With Ed25519 and the shared key gone, ingest holds nothing that mints.
    std::fs::remove_file(setup.path("keys/token.key")).unwrap();
    namespace.add_keys(&[], &setup.path("keys")).await;
    for (pod, stage) in pods.iter_mut().zip(&STAGES[..2]) {
        pod.stop().await;
        *pod = namespace.pod(&format!("resetd-{stage}"));
        pod.set("TOKEN__ALGORITHM", "ed25519");
        assert!(!pod.path("/etc/resetd/keys/token.key").exists());
    }
    start(&mut pods[..2], &peers).await;
    complete_a_reset(pods[0].http_port, &setup.mailbox, "bob@example.com").await;

    for pod in &mut pods {
        pod.stop().await;
    }
    for (pod, stage) in pods[1..].iter().zip(["accounts", "mailer", "audit"]) {
        assert!(pod.path(&format!("/var/lib/resetd/{stage}.instance")).exists(), "{stage} keeps no identity");
    }
}
