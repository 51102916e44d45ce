//! The topics' names, settings and partitions. Those tests that need brokers of their own are in `tests/heavy`.

use resetd_shared::log::{Outgoing, Topic};
use resetd_tests::admin::Admin;
use resetd_tests::process::{Finished, finish};
use resetd_tests::rig::{Backend, Rig, STAGES, Setup};
use resetd_tests::{eventually, kcat};
use serde_json::json;

use crate::redeeming::{CHANGED, INVALID};

/// For a stage that is expected to refuse to start.
async fn start(setup: &Setup, stage: &str, variables: &[(&str, &str)]) -> Finished {
    let mut command = setup.command(&format!("resetd-{stage}"), &[]);
    command.envs([("RESETD_ADMIN__LISTEN", "127.0.0.1:0"), ("RESETD_HTTP__LISTEN", "127.0.0.1:0")]);
    finish(command.envs(variables.iter().copied())).await
}

async fn to_fix(rig: &Rig) -> String {
    let report = rig.cli(&["doctor"]).await.stdout;
    report.lines().filter(|line| line.starts_with("FIX")).collect::<Vec<_>>().join("\n")
}

#[tokio::test(flavor = "multi_thread")]
async fn topics_with_names_of_their_own_carry_a_reset_and_a_dead_letter() {
    let team = resetd_shared::id::random_id();
    let name = |topic: Topic| format!("Identity_{}.{}-x.v1", &team[..8], topic.suffix());
    let named =
        |setup: Setup, topic: Topic| setup.set(&format!("kafka.topics.{}", topic.suffix()), name(topic));
    let rig = Topic::every().fold(Setup::new(Backend::Kafka), named).start().await;
    let lines = b"not json\n{\"user_id\": \"ada\", \"correlation_id\": \"named\"}\n";
    kcat::publish(&rig.brokers(), &name(Topic::Requested), &[], lines).await;
    assert_eq!(rig.redeem(&rig.mailbox.reset_mail("named").await.token()).await.outcome(), CHANGED);
    let mut letter = eventually("the dead letter", async || rig.read(Topic::DeadLetters).pop()).await;
    assert_eq!(letter["origin"]["topic"], name(Topic::Requested));
    letter["origin"]["topic"] = "its.earlier.name".into();
    let earlier = Outgoing::new(Topic::DeadLetters, "earlier", letter.to_string().into());
    rig.log.append(earlier).wait().await.unwrap();
    assert_eq!(rig.cli(&["dlq", "replay"]).await.success(), "replayed 2\n");
    let listed =
        finish(tokio::process::Command::new("kcat").args(["-L", "-b", &rig.brokers()])).await.success();
    assert!(Topic::every().all(|topic| listed.contains(&name(topic))));
    assert!(!listed.contains(&format!("\"{}.", rig.config.kafka.topic_prefix)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cleanup_policy_that_loses_state_stops_the_stages_that_use_it_until_it_is_mended() {
    let mut rig = Setup::new(Backend::Kafka).prepare().await;
    let (admin, control) = (Admin::new(&rig.brokers()), rig.topic("control"));
    admin.configure(&control, &[("cleanup.policy", "delete"), ("retention.ms", "604800000")]).await;
    assert!(to_fix(&rig).await.contains(&format!("{control} has cleanup.policy=delete")));
    for stage in STAGES {
        start(&rig, stage, &[]).await.fails_with("a pause would lift itself");
    }
    rig.cli(&["incident", "pause"]).await.success();

    admin.configure(&control, &[("cleanup.policy", "delete,compact")]).await;
    start(&rig, "ingest", &[]).await.fails_with("retention.ms=604800000, and `delete` in its cleanup.policy");
    admin.configure(&rig.topic("commands"), &[("cleanup.policy", "compact,delete")]).await;
    let printed = rig.cli(&["topics", "create"]).await.success();
    assert!(
        printed.contains(&format!("mended {control}\n  set retention.ms=-1, which was 604800000")),
        "{printed}"
    );
    assert_eq!(admin.settings(&rig.topic("commands")).await["cleanup.policy"], "delete");
    assert!(admin.settings(&control).await["cleanup.policy"].starts_with("delete"));

    // Only a stage that uses the topic minds it.
    admin.configure(&rig.topic("outbox"), &[("cleanup.policy", "delete")]).await;
    start(&rig, "mailer-worker", &[]).await.fails_with("waiting mail would be lost");
    rig.add_replica("ingest", &[]).ready().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn either_order_of_a_cleanup_policy_is_accepted() {
    let rig = Setup::new(Backend::Kafka).prepare().await;
    let admin = Admin::new(&rig.brokers());
    for topic in ["quota", "control"] {
        admin.configure(&rig.topic(topic), &[("cleanup.policy", "delete,compact")]).await;
    }
    let printed = rig.cli(&["topics", "create"]).await.success();
    assert!(printed.lines().all(|line| line.starts_with("checked ")), "{printed}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_size_limit_on_the_trail_is_found_and_lifted_and_an_operators_choices_stay() {
    let mut rig = Setup::new(Backend::Kafka).prepare().await;
    let (admin, audit, events) = (Admin::new(&rig.brokers()), rig.topic("audit"), rig.topic("events"));
    admin.configure(&audit, &[("retention.bytes", "1073741824"), ("segment.jitter.ms", "7")]).await;
    admin.configure(&events, &[("retention.ms", "-1"), ("message.timestamp.type", "LogAppendTime")]).await;
    let (mut expected, chosen) = (admin.settings(&audit).await, admin.settings(&events).await);
    let fault = format!("{audit} has retention.bytes=1073741824");
    assert!(to_fix(&rig).await.contains(&fault));
    let sink = rig.add_replica("audit-sink", &[]);
    sink.ready().await;
    assert!(sink.daemon.log().contains(&fault));

    rig.cli(&["topics", "create"]).await.success();
    expected.insert("retention.bytes".into(), "-1".into());
    assert_eq!((admin.settings(&audit).await, admin.settings(&events).await), (expected, chosen));
    assert_eq!(to_fix(&rig).await, "");

    let give = async |key: &str, value: &str| {
        let mut command = rig.command("resetd", &["topics", "create"]);
        finish(command.env(format!("RESETD_KAFKA__TOPIC_SETTINGS__{key}"), value)).await
    };
    give("EVENTS__RETENTION_MS", "864000000").await.success();
    assert_eq!(admin.settings(&events).await["retention.ms"], "864000000");
    give("AUDIT__RETENTION_MS", "1000").await.fails_with("Nothing was changed");
    assert_eq!(admin.settings(&audit).await["retention.ms"], "-1");
    give("MAIL__SEGMENT_BITES", "1").await.fails_with("Unknown topic config name: segment.bites");
}

#[tokio::test(flavor = "multi_thread")]
async fn added_partitions_are_left_alone_and_what_was_written_there_is_moved_once() {
    const USERS: usize = 8;
    let mut rig = Setup::new(Backend::Kafka).with_users(USERS).start().await;
    let admin = Admin::new(&rig.brokers());
    let mut ids = Vec::new();
    for user in 0..USERS {
        ids.push(rig.request(json!({"user_id": format!("user{user}")})).await);
    }
    for id in &ids {
        assert_eq!(rig.trail.outcome(id).await, "sent");
    }
    // Java's hash, as kcat has it and as older releases used it, put each account in the same partition.
    let placed = kcat::consume(&rig.brokers(), &rig.topic("commands"), "%k %p\n").await;
    let keys: String = (0..USERS).map(|user| format!("user{user}:x\n")).collect();
    let options = ["-K", ":", "-X", "partitioner=murmur2_random"];
    kcat::publish(&rig.brokers(), &rig.topic("replies"), &options, keys.as_bytes()).await;
    let expected = kcat::consume(&rig.brokers(), &rig.topic("replies"), "%k %p\n").await;
    assert!(
        placed.lines().count() == USERS && placed.lines().all(|it| expected.lines().any(|line| line == it))
    );

    for replica in &mut rig.replicas {
        replica.daemon.terminate().await;
    }
    for topic in Topic::ALL {
        admin.add_partitions(&rig.topic(topic.suffix()), 5).await;
    }
    // What an older release writes before it notices.
    let mut issue = rig.read(Topic::Commands).remove(0);
    for (field, value) in [("id", "stray"), ("correlation_id", "stray"), ("user_id", "ada"), ("jti", "stray")]
    {
        issue[field] = value.into();
    }
    let strays = [
        Outgoing::new(Topic::Commands, "ada", issue.to_string().into()),
        Outgoing::tombstone(Topic::Control, "caller/late"),
    ];
    let late = rig.cli(&["callers", "add", "late"]).await.success();
    for stray in strays {
        // A new client, which has not cached the old number of partitions.
        let log = resetd_shared::log::open(&rig.config).unwrap();
        log.append(stray.in_partition(4)).wait().await.unwrap();
    }
    rig.replicas.iter_mut().for_each(|replica| replica.revive());
    rig.ready().await;
    assert!(rig.replica("token-worker").daemon.log().contains("resetd uses only the first 3"));
    for id in &ids {
        assert_eq!(rig.redeem(&rig.mailbox.reset_mail(id).await.token()).await.outcome(), CHANGED);
        rig.trail.event(id, "password.changed").await;
    }
    assert_eq!(rig.redeem(&rig.mailbox.reset_mail(&ids[0]).await.token()).await.outcome(), INVALID);

    assert_eq!(to_fix(&rig).await.matches("1 record(s) wait in the added partitions").count(), 2);
    assert_eq!(rig.cli(&["topics", "create"]).await.success().matches("moved 1 record(s)").count(), 2);
    assert_eq!(rig.trail.outcome("stray").await, "sent");
    eventually("the revocation", async || {
        let request =
            rig.anonymous("/v1/resets").bearer_auth(late.trim()).json(&json!({"user_id": "nobody"}));
        (resetd_tests::http::send(request).await.status == 401).then_some(())
    })
    .await;
    assert!(!rig.cli(&["topics", "create"]).await.success().contains("moved"));
    assert_eq!(to_fix(&rig).await, "");
    rig.cli(&["audit", "verify"]).await.success();

    // A number that is set too low looks the same at first, but would move accounts.
    let low = [("RESETD_KAFKA__PARTITIONS", "2")];
    start(&rig, "ingest", &low).await.fails_with("stages have used more than that");
}
