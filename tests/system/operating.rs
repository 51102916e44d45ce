//! `resetd status`, `dlq` and `incident`, and what the logs keep.

use resetd_shared::log::{Mark, Topic};
use resetd_tests::eventually;
use resetd_tests::rig::{Backend, Rig, Setup};
use serde_json::{Value, json};

use crate::redeeming::{CHANGED, INVALID};

on_both_logs!(
    status_shows_a_backlog_and_then_none,
    a_dead_letter_is_listed_and_replayed_once,
    a_pause_and_a_revocation_hold_across_a_restart
);

async fn status(rig: &Rig) -> Value {
    serde_json::from_str(&rig.cli(&["status", "--json"]).await.success()).unwrap()
}

async fn status_shows_a_backlog_and_then_none(setup: Setup) {
    let mut rig = setup.start().await;
    rig.mailbox.stop().await;
    rig.replica("token-worker").daemon.terminate().await;
    for _ in 0..2 {
        rig.publish(r#"{"user_id":"ada"}"#, vec![]).await;
    }
    assert_eq!(status(&rig).await["lag"]["admission"], 2);
    rig.replica("token-worker").revive();
    eventually("mail to wait", async || (status(&rig).await["mail_in_outbox"] == 2).then_some(())).await;

    rig.mailbox.start().await;
    rig.trail.wait_for_count("the mails", 2, |record| record["event"] == "email.sent").await;
    let idle = json!({"admission": 0, "accounts": 0, "mailer": 0, "audit": 0});
    let settled =
        eventually("no lag", async || Some(status(&rig).await).filter(|status| status["lag"] == idle)).await;
    assert_eq!(settled["mail_in_outbox"], 0);
    let checkpoints = settled["checkpoints"].as_array().unwrap();
    assert_eq!(checkpoints.len(), if rig.backend == Backend::Kafka { 3 } else { 1 });
    for last in checkpoints {
        assert_eq!(
            rig.trail.select(|record| record["partition"] == last["partition"]).last().unwrap()["hash"],
            last["hash"]
        );
    }
    assert!(rig.cli(&["status"]).await.success().starts_with("minting          on\nadmission lag    0\n"));
}

/// The usual cause: a platform team signs before its caller is set up. Here it has not signed at all.
async fn a_dead_letter_is_listed_and_replayed_once(setup: Setup) {
    let mut rig = setup.set("requests.require_signature", true).start().await;
    rig.publish(r#"{"user_id":"ada","correlation_id":"early"}"#, vec![]).await;
    rig.publish(vec![b' '; 200_000], vec![]).await;
    let list = async |rig: &Rig, args: &[&str]| rig.cli(&[&["dlq", "list"], args].concat()).await.success();
    let listed =
        eventually("both", async || Some(list(&rig, &[]).await).filter(|listed| listed.lines().count() == 2))
            .await;
    assert!(
        listed.contains("unsigned: it is not signed") && listed.contains(&rig.topic("requested")),
        "{listed}"
    );

    let (config, ids) = (rig.path("resetd.toml"), listed.lines().map(|line| &line[..32]).collect::<Vec<_>>());
    let relaxed = std::fs::read_to_string(&config)
        .unwrap()
        .replace("require_signature = true", "require_signature = false");
    rig.restart("token-worker", |_| std::fs::write(config, relaxed).unwrap()).await;
    rig.cli(&["dlq", "replay", ids[0], "nonesuch"]).await.fails_with("no dead letter nonesuch");
    rig.cli(&["dlq", "replay", ids[1]]).await.fails_with("over the size limit");
    assert!(rig.cli(&["dlq", "replay"]).await.success().ends_with("over the size limit\nreplayed 1\n"));
    assert_eq!(rig.cli(&["dlq", "replay"]).await.success(), "replayed 0\n");
    rig.trail.event("early", "email.sent").await;
    rig.trail.event("early", "dlq.replayed").await;
    assert_eq!((list(&rig, &[]).await.as_str(), rig.mailbox.all().len()), ("", 1));
    assert!(list(&rig, &["--all", "--json"]).await.contains(r#"\"correlation_id\":\"early\""#));

    // One that is replayed by its id is not replayed again with the rest.
    rig.publish("still not JSON", vec![]).await;
    let first = eventually("a new letter", async || list(&rig, &[]).await.get(..32).map(str::to_owned)).await;
    assert_eq!(rig.cli(&["dlq", "replay", &first]).await.success(), "replayed 1\n");
    let listed = eventually("its copy's letter", async || {
        Some(list(&rig, &[]).await).filter(|listed| !listed.is_empty())
    })
    .await;
    assert!(listed.lines().count() == 1 && !listed.contains(&first), "{listed}");
}

async fn a_pause_and_a_revocation_hold_across_a_restart(setup: Setup) {
    let mut rig = setup.start().await;
    let ((_, adas), (_, bobs)) = (rig.link_for("ada").await, rig.link_for("bob").await);
    rig.cli(&["incident", "pause"]).await.success();
    rig.restart("token-worker", |_| {}).await;
    assert_eq!(
        (rig.outcome_of(json!({"user_id": "ada"})).await.as_str(), &status(&rig).await["paused"]),
        ("paused", &json!(true))
    );
    assert_eq!(rig.redeem(&bobs).await.outcome(), CHANGED, "a pause leaves existing links alone");

    rig.cli(&["incident", "revoke-all"]).await.success();
    rig.cli(&["incident", "resume"]).await.success();
    rig.restart("token-worker", |_| {}).await;
    assert_eq!(rig.redeem(&adas).await.outcome(), INVALID);
    assert_eq!(rig.redeem(&rig.link_for("ada").await.1).await.outcome(), CHANGED);
    for event in ["incident.paused", "incident.resumed", "incident.revoked_all"] {
        assert!(rig.trail.wait_for(event, |record| record["event"] == event).await["operator"].is_string());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_embedded_log_drops_work_that_is_done() {
    let rig = Setup::new(Backend::Embedded).start().await;
    assert_eq!(rig.outcome_of(json!({"user_id": "ada"})).await, "sent");
    let offset = |topic, mark| rig.log.offsets(topic, &[0].into(), mark).unwrap()[&0];
    for topic in [Topic::Requested, Topic::Commands, Topic::Mail] {
        eventually("the trim", async || (offset(topic, Mark::First) == 2).then_some(())).await;
    }
    assert_eq!([Topic::Events, Topic::Audit].map(|topic| offset(topic, Mark::First)), [1, 1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_kafka_topic_but_the_audit_trail_is_bounded_and_a_short_retention_is_refused() {
    use rdkafka::admin::{AdminClient, AdminOptions, AlterConfig, ResourceSpecifier};

    let setup = Setup::new(Backend::Kafka).set("log.retention", "2d");
    let config = setup.install().await;
    let admin: AdminClient<_> = rdkafka::ClientConfig::new()
        .set("bootstrap.servers", config.kafka.brokers.join(","))
        .create()
        .unwrap();
    for topic in Topic::ALL {
        let name = topic.name(&config.kafka.topic_prefix);
        let described = admin
            .describe_configs([&ResourceSpecifier::Topic(&name)], &AdminOptions::new())
            .await
            .unwrap()
            .remove(0)
            .unwrap();
        let setting = |key| described.get(key).unwrap().value.clone().unwrap();
        match (topic, setting("cleanup.policy").as_str(), setting("retention.ms").parse::<i64>().unwrap()) {
            (Topic::Audit, "delete", -1)
            | (_, "delete", 1..=172_800_000)
            | (_, "compact" | "compact,delete", _) => {}
            other => panic!("{other:?}"),
        }
    }
    let events = Topic::Events.name(&config.kafka.topic_prefix);
    let shortened = AlterConfig::new(ResourceSpecifier::Topic(&events)).set("retention.ms", "3600000");
    admin.alter_configs([&shortened], &AdminOptions::new()).await.unwrap();
    let refused = eventually("the new setting", async || {
        Some(setup.cli(&["topics", "create"]).await).filter(|run| run.code != Some(0))
    })
    .await;
    refused.fails_with("must keep records for at least");
}
