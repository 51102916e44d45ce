//! Processes and brokers that die without warning.

use std::collections::HashSet;
use std::time::Duration;

use resetd_shared::id::random_id;
use resetd_shared::log::Topic;
use resetd_tests::cluster::{Cluster, PROXIED_LISTENER};
use resetd_tests::directory::Fault;
use resetd_tests::process::finish;
use resetd_tests::proxy::Proxy;
use resetd_tests::rig::{Backend, PASSWORD, Setup};
use resetd_tests::{eventually, http};
use serde_json::json;
use tokio::process::Command;

use crate::log_conformance::{append, open, read, record, values};
use crate::redeeming::{CHANGED, INVALID};

on_both_logs!(
    a_crash_between_claim_and_completion_is_settled,
    a_mail_cut_off_by_a_crash_is_repeated_unchanged
);

/// Ingest dies in the middle of two password calls, of which the directory has carried out one.
async fn a_crash_between_claim_and_completion_is_settled(setup: Setup) {
    let mut rig = setup.set("token.claim_ttl", "17s").start().await;
    let ((adas_id, adas), (bobs_id, bobs)) = (rig.link_for("ada").await, rig.link_for("bob").await);
    for (token, fault) in [(&adas, Fault::Hang), (&bobs, Fault::HangAfterwards)] {
        rig.directory.fail("password", fault);
        let redeeming =
            rig.anonymous("/v1/tokens/redeem").json(&json!({"token": token, "new_password": PASSWORD}));
        tokio::join!(biased; rig.directory.next_fault(), async { drop(tokio::spawn(http::try_send(redeeming))) });
    }
    let ingest = rig.replica("ingest");
    ingest.daemon.kill().await;
    ingest.revive();
    rig.directory.recover();
    rig.ready().await;

    assert_eq!(rig.trail.event(&adas_id, "token.released").await["reason"], "lapsed");
    assert_eq!(rig.trail.event(&bobs_id, "password.changed").await["settled"], true);
    rig.mailbox.notice(&bobs_id).await;
    rig.trail.event(&bobs_id, "sessions.revoked").await;
    assert_eq!([rig.redeem(&adas).await.outcome(), rig.redeem(&bobs).await.outcome()], [CHANGED, INVALID]);
    assert_eq!(["ada", "bob"].map(|user_id| rig.directory.account(user_id).passwords.len()), [1, 1]);
}

async fn a_mail_cut_off_by_a_crash_is_repeated_unchanged(mut setup: Setup) {
    setup.mailbox.options = vec!["--never-confirm".into()];
    let mut rig = setup.start().await;
    let (id, _) = rig.link_for("ada").await;
    rig.replica("mailer-worker").daemon.kill().await;
    rig.mailbox.stop().await;
    rig.mailbox.options.clear();
    rig.mailbox.start().await;
    rig.replica("mailer-worker").revive();

    assert_eq!(rig.trail.outcome(&id).await, "sent");
    let mails =
        eventually("the repeat", async || Some(rig.mailbox.all()).filter(|mails| mails.len() == 2)).await;
    assert_eq!(
        (&mails[0].headers["message-id"], &mails[0].text),
        (&mails[1].headers["message-id"], &mails[1].text)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn with_kafka_down_ingest_answers_503_and_everything_recovers_unaided() {
    let cluster = Cluster::create(1, "").await;
    let mut rig = Setup::new(Backend::Kafka).set("kafka.brokers", cluster.brokers.as_str()).start().await;
    let (_, token) = rig.link_for("ada").await;
    cluster.kill(1).await;

    // A replica that starts during the outage waits for its end, too.
    let late = rig.add_replica("ingest", &[]);
    let late_url = format!("http://127.0.0.1:{}/v1/resets", late.port);
    eventually("the late replica", async || late.admin("/healthz").await).await;
    for url in [rig.url("/v1/resets"), late_url] {
        let refused = http::send(rig.client.post(url).json(&json!({"email": "bob@example.com"}))).await;
        assert_eq!((refused.outcome(), refused.header("retry-after")), ((503, "unavailable"), "2"));
    }
    assert_eq!(rig.redeem(&token).await.outcome(), (503, "unavailable"));
    for replica in &rig.replicas {
        eventually("unreadiness", async || {
            replica.admin("/readyz").await.filter(|answer| answer.status == 503)
        })
        .await;
        assert_eq!(replica.admin("/healthz").await.unwrap().status, 200);
    }

    cluster.revive().await;
    rig.ready().await;
    let redeemed = eventually("a redemption", async || {
        Some(rig.redeem(&token).await).filter(|answer| ![409, 503].contains(&answer.status))
    })
    .await;
    assert_eq!(redeemed.outcome(), CHANGED);
    assert_eq!(rig.outcome_of(json!({"user_id": "bob"})).await, "sent");

    cluster.kill(1).await;
    let stops = rig.replicas.drain(..).map(|mut replica| async move { replica.daemon.terminate().await });
    stops.collect::<tokio::task::JoinSet<()>>().join_all().await;
}

/// Its answers are lost for longer than an append may take, though the broker has the records.
#[tokio::test(flavor = "multi_thread")]
async fn an_append_is_never_stored_twice_when_acknowledgements_are_lost() {
    let cluster = Cluster::create(1, PROXIED_LISTENER).await;
    let proxy = Proxy::start(cluster.spare_port(1), ([127, 0, 0, 2], cluster.spare_port(1)).into());
    let log = open(&Setup::new(Backend::Kafka).set("kafka.brokers", proxy.address.to_string())).await;
    append(&log, Topic::Events, &["connected"]).await;
    proxy.lose_answers();
    let mut appends = tokio::task::JoinSet::new();
    // Spread out, so that some are still young when the first is overdue.
    while appends.try_join_next().is_none() {
        appends.spawn(log.append(record(Topic::Events, &random_id())).wait());
        tokio::time::sleep(Duration::from_millis(700)).await;
    }
    proxy.cut();
    proxy.mend();
    appends.join_all().await;
    eventually("the log", async || log.append(record(Topic::Events, &random_id())).wait().await.ok()).await;

    let stored = read(&log, Topic::Events);
    assert!(stored.len() > 2, "none was stored without being acknowledged");
    assert_eq!(values(&stored).into_iter().collect::<HashSet<_>>().len(), stored.len());
}

#[tokio::test(flavor = "multi_thread")]
async fn offsets_can_be_asked_for_soon_after_their_leader_is_lost() {
    let cluster = Cluster::create(3, "").await;
    let config = Setup::new(Backend::Kafka).set("kafka.brokers", cluster.brokers.as_str()).install().await;
    let log = resetd_shared::log::open(&config).unwrap();
    let partitions = log.partitions(Topic::Outbox).unwrap();
    let ask = async || log.offsets(Topic::Outbox, &partitions, resetd_shared::log::Mark::Written).ok();
    let before = eventually("the leaders", ask).await;
    cluster.kill(3).await;
    assert_eq!(eventually("the new leader", ask).await, before);
}

/// librdkafka's threads may still be using it, which would now and then turn a clean stop into a crash.
#[tokio::test(flavor = "multi_thread")]
async fn openssl_is_not_torn_down_when_a_kafka_client_exits() {
    const PROBE: &str = r#"
        #include <openssl/crypto.h>
        #include <stdio.h>
        __attribute__((destructor)) static void probe(void) {
            puts(OPENSSL_init_crypto(0, NULL) ? "OpenSSL is up" : "OpenSSL is gone");
        }"#;
    let setup = Setup::new(Backend::Kafka);
    setup.install().await;
    std::fs::write(setup.path("probe.c"), PROBE).unwrap();
    let arguments = ["-shared", "-fPIC", "probe.c", "-o", "probe.so", "-lcrypto"];
    finish(Command::new("cc").args(arguments).current_dir(setup.dir.path())).await.success();
    let mut command = setup.command("resetd", &["topics", "create"]);
    let printed = finish(command.env("LD_PRELOAD", setup.path("probe.so"))).await.success();
    assert!(printed.ends_with("OpenSSL is up\n"), "{printed}");
}
