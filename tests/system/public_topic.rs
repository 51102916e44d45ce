//! `reset.requested` as platform teams use it.

use std::os::unix::ffi::OsStrExt;

use rdkafka::admin::{AdminClient, AdminOptions, AlterConfig, ResourceSpecifier};
use resetd_shared::log::Topic;
use resetd_shared::time::Timestamp;
use resetd_tests::process::finish_with_input;
use resetd_tests::rig::{Backend, Setup};
use resetd_tests::{eventually, kcat};
use serde_json::{Value, json};
use tokio::process::Command;

use crate::redeeming::{CHANGED, INVALID};

on_both_logs!(
    an_unreadable_record_goes_to_the_dead_letter_topic_and_the_partition_moves_on,
    an_unsigned_record_is_throttled_and_can_claim_nothing,
    a_signed_record_is_its_caller_s_and_others_can_be_refused,
);

#[tokio::test(flavor = "multi_thread")]
async fn kcat_publishes_in_any_codec_and_reads_the_whole_story() {
    let rig = Setup::new(Backend::Kafka).set("limits.account.max", 9).start().await;
    let (brokers, requested) = (rig.brokers(), rig.topic("requested"));
    // The broker turns away a batch that would inflate past what a consumer can hold.
    let mut bomb = Command::new("kcat");
    bomb.args(["-P", "-b", &brokers, "-t", &requested, "-z", "zstd", "-X", "message.max.bytes=99000000"]);
    assert!(finish_with_input(&mut bomb, &vec![b'x'; 8 << 20]).await.stderr.contains("too large"));
    // From here on the batches reach admission still compressed, as in a topic that others made.
    let admin: AdminClient<_> =
        rdkafka::ClientConfig::new().set("bootstrap.servers", &brokers).create().unwrap();
    let as_produced =
        AlterConfig::new(ResourceSpecifier::Topic(&requested)).set("compression.type", "producer");
    admin.alter_configs([&as_produced], &AdminOptions::new()).await.unwrap();
    let mut token = String::new();
    for codec in ["none", "gzip", "snappy", "lz4", "zstd"] {
        // A record is compressed only if that makes it smaller.
        let request =
            json!({"email": "ada@example.com", "correlation_id": codec, "padding": "x".repeat(2000)});
        kcat::publish(
            &brokers,
            &requested,
            &["-X", &format!("compression.codec={codec}")],
            request.to_string().as_bytes(),
        )
        .await;
        token = rig.mailbox.reset_mail(codec).await.token();
    }
    rig.trail.event("zstd", "email.sent").await;
    assert_eq!(rig.redeem(&token).await.outcome(), CHANGED);
    assert_eq!(rig.redeem(&token).await.outcome(), INVALID);
    rig.trail.event("zstd", "notice.sent").await;
    rig.trail.event("zstd", "sessions.revoked").await;

    let audit = kcat::consume(&brokers, &rig.topic("audit"), "%s\n").await;
    let records = audit.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let mut story: Vec<_> = records
        .filter(|record| record["correlation_id"] == "zstd")
        .map(|record| record["event"].as_str().unwrap().to_owned())
        .collect();
    story[5..].sort();
    assert_eq!(
        story,
        [
            "reset.requested",
            "token.issued",
            "email.sent",
            "token.validated",
            "password.changed",
            "notice.sent",
            "sessions.revoked"
        ]
    );
    std::fs::write(rig.path("kcat.jsonl"), audit).unwrap();
    rig.cli(&["audit", "verify", "--file", rig.path("kcat.jsonl").to_str().unwrap()]).await.success();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_header_name_that_is_not_utf8_and_a_null_value_do_no_harm() {
    let mut rig = Setup::new(Backend::Kafka).start().await;
    kcat::publish(&rig.brokers(), &rig.topic("requested"), &["-p", "0", "-Z", "-K:"], b"key:\n").await;
    let mut command = Command::new("kcat");
    command
        .args(["-P", "-p", "0", "-b", &rig.brokers(), "-t", &rig.topic("requested"), "-H"])
        .arg(std::ffi::OsStr::from_bytes(b"\xff\xfe=1"));
    finish_with_input(&mut command, br#"{"email":"ada@example.com","correlation_id":"odd"}"#).await.success();
    assert_eq!(rig.trail.outcome("odd").await, "sent");
    assert!(rig.read(Topic::DeadLetters)[0]["reason"].as_str().unwrap().contains("empty"));
    assert_eq!(rig.replica("token-worker").metric("resetd_stage_restarts_total").await, 0.0);
}

async fn an_unreadable_record_goes_to_the_dead_letter_topic_and_the_partition_moves_on(setup: Setup) {
    let rig = setup.start().await;
    let bad: [(&[u8], &str); 5] = [
        (b"not json", "not valid JSON"),
        (b"\xff\x00", "not UTF-8"),
        (
            br#"{"email":["ada@example.com","eve@example.net"],"correlation_id":"two"}"#,
            "`email` must be one string",
        ),
        (br#"{"email":"ada@example.com\r\nBcc: eve@example.net"}"#, "line break"),
        (&[1; 900_000], "16384 bytes"),
    ];
    for (value, _) in bad {
        rig.publish(value, vec![]).await;
    }
    rig.publish(
        "\u{feff}{\"email\":\" BOB@example.com\",\"correlation_id\":\"good\",\"ip\":null,\"team\":7}\r\n",
        vec![],
    )
    .await;
    assert_eq!(rig.trail.outcome("good").await, "sent");
    assert_eq!(rig.trail.outcome("two").await, "malformed");

    let letters = eventually("dead letters", async || {
        Some(rig.read(Topic::DeadLetters)).filter(|letters| letters.len() == bad.len())
    })
    .await;
    for (letter, (_, reason)) in letters.iter().zip(bad) {
        assert!(letter["reason"].as_str().unwrap().contains(reason), "{}", letter["reason"]);
        assert!(letter["origin"]["topic"] == rig.topic("requested") && letter["origin"]["offset"].is_i64());
    }
    assert_eq!(
        [&letters[0]["value"], &letters[1]["value_base64"], &letters[4]["truncated"]],
        [&json!("not json"), &json!("/wA="), &json!(true)]
    );
    assert_eq!(rig.mailbox.all().len(), 1);
}

async fn an_unsigned_record_is_throttled_and_can_claim_nothing(setup: Setup) {
    let mut rig = setup
        .set("limits.account.max", 1)
        .set("limits.ip.per_hour", 2)
        .set("limits.caller.per_second", 2)
        .start()
        .await;
    let origin =
        json!({"source": "http", "received_at": Timestamp::now(), "caller": "app", "may_override": true});
    for (id, outcome) in [("1", "sent"), ("2", "account_limit"), ("3", "ip_limit")] {
        rig.publish(json!({"user_id": "ada", "ip": "198.51.100.1", "correlation_id": id, "origin": origin, "caller": "app"}).to_string(), vec![]).await;
        assert_eq!(rig.trail.outcome(id).await, outcome);
        assert_eq!(rig.trail.event(id, "reset.requested").await["caller"], Value::Null);
    }
    // The shared throttle delays, and loses nothing.
    let burst = (0..8)
        .map(|_| resetd_shared::log::Outgoing::new(Topic::Requested, "k", br#"{"user_id":"nobody"}"#.into()));
    for acknowledgement in burst.map(|record| rig.log.append(record)).collect::<Vec<_>>() {
        acknowledgement.wait().await.unwrap();
    }
    rig.trail.wait_for_count("the burst", 8, |record| record["reason"] == "unknown_account").await;
    assert!(rig.replica("token-worker").metric("resetd_throttled_total{limit=\"caller_limit\"}").await > 0.0);
}

/// Signed by the reference library, as a platform team would.
pub fn signed(caller: &str, key: &str, id: &str, timestamp: i64, body: &str) -> Vec<(String, String)> {
    let signature = standardwebhooks::Webhook::from_bytes(key.into())
        .unwrap()
        .sign(id, timestamp, body.as_bytes())
        .unwrap();
    let headers = [
        ("resetd-caller", caller),
        ("webhook-id", id),
        ("webhook-timestamp", &timestamp.to_string()),
        ("webhook-signature", &signature),
    ];
    headers.map(|(name, value)| (name.to_owned(), value.to_owned())).into()
}

async fn a_signed_record_is_its_caller_s_and_others_can_be_refused(setup: Setup) {
    let rig = setup.set("requests.require_signature", true).start().await;
    let redeemer = rig.cli(&["callers", "add", "redeemer", "--scope", "redeem"]).await.success();
    let body = |id: &str| json!({"email": "ada@example.com", "correlation_id": id}).to_string();
    let now = Timestamp::now().seconds();
    let mut as_relay = signed("app", &rig.key, "r", now, &body("relay"));
    as_relay[0].0 = "resetd-relay-key".into();
    for (id, headers, outcome) in [
        ("good", signed("app", &rig.key, "m1", now, &body("good")), "sent"),
        ("replayed", signed("app", &rig.key, "m1", now, &body("replayed")), "duplicate"),
        ("old", signed("app", &rig.key, "m2", now - 7200, &body("old")), "stale"),
        ("ahead", signed("app", &rig.key, "m3", now + 7200, &body("ahead")), "bad_signature"),
        ("altered", signed("app", &rig.key, "m4", now, &body("good")), "bad_signature"),
        ("wrong-key", signed("app", redeemer.trim(), "m5", now, &body("wrong-key")), "bad_signature"),
        ("stranger", signed("stranger", &rig.key, "m6", now, &body("stranger")), "bad_signature"),
        ("no-scope", signed("redeemer", redeemer.trim(), "m7", now, &body("no-scope")), "forbidden"),
        ("relay", as_relay, "bad_signature"),
        ("unsigned", vec![], "unsigned"),
    ] {
        rig.publish(body(id), headers).await;
        assert_eq!(rig.trail.outcome(id).await, outcome, "{id}");
    }
    let requested = rig.trail.event("good", "reset.requested").await;
    assert_eq!((&requested["caller"], &requested["source"]), (&json!("app"), &json!("topic")));
    assert_eq!(
        rig.outcome_of(json!({"email": "bob@example.com"})).await,
        "sent",
        "ingest signs what it relays"
    );
}
