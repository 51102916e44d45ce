//! The trail over time: kept checkpoints, new keys, retention and the archive.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use rdkafka::admin::{AdminClient, AdminOptions, ResourceSpecifier};
use rdkafka::{Offset, TopicPartitionList};
use resetd_shared::log::{Mark, Offsets, Topic};
use resetd_tests::eventually;
use resetd_tests::process::finish;
use resetd_tests::rig::{ALL_STAGES, Backend, Rig, Setup};
use serde_json::{Value, json};

use crate::audit::{Auditor, json_lines};

on_both_logs!(the_trail_verifies_after_rotation_and_retention_and_its_segments_stay_whole);

/// Does at once what the broker's retention does every few minutes.
async fn expire_on_kafka(rig: &Rig, before: &Offsets) {
    let admin: AdminClient<_> =
        rdkafka::ClientConfig::new().set("bootstrap.servers", rig.brokers()).create().unwrap();
    let (topic, options, mut list) = (rig.topic("audit"), AdminOptions::new(), TopicPartitionList::new());
    let described =
        admin.describe_configs([&ResourceSpecifier::Topic(&topic)], &options).await.unwrap().remove(0);
    assert_eq!(described.unwrap().get("retention.ms").unwrap().value.as_deref(), Some("602000"));
    let mut longer = rig.command("resetd", &["topics", "create"]);
    finish(longer.env("RESETD_AUDIT__RETENTION", "30d")).await.fails_with("sooner than `audit.retention`");
    for (partition, offset) in before {
        list.add_partition_offset(&topic, *partition, Offset::Offset(*offset)).unwrap();
    }
    admin.delete_records(&list, &options).await.unwrap();
}

fn has_lost_every_start(report: &str) -> bool {
    let report: Value = serde_json::from_str(report).unwrap();
    report["chains"].as_array().is_some_and(|chains| chains.iter().all(|chain| chain["first_seq"] != 1))
}

async fn the_trail_verifies_after_rotation_and_retention_and_its_segments_stay_whole(setup: Setup) {
    // A file where the folder should be: the archive is away at first.
    std::fs::write(setup.path("worm"), "").unwrap();
    let mut rig = setup
        .set("audit.retention", "2s")
        .set("audit.checkpoint_interval", "400ms")
        .set("audit.segments.dir", "worm")
        .set("audit.segments.interval", "1s")
        .start()
        .await;
    let worm = rig.path("worm").display().to_string();
    let sink = rig.replica("audit-sink");
    let failures = "resetd_audit_segments_total{result=\"failed\"}";
    eventually("a failed seal", async || (sink.metric(failures).await > 0.0).then_some(())).await;
    sink.ready().await;
    assert_eq!(rig.outcome_of(json!({"user_id": "ada"})).await, "sent");
    std::fs::remove_file(&worm).unwrap();

    let early = rig.cli(&["audit", "checkpoints"]).await.success();
    rig.cli(&["keys", "rotate", "audit-checkpoint", "--after", "1s"]).await.success();
    // Only idle checkpoints can bring the new key to every chain.
    eventually("the new key", async || {
        let latest = json_lines(&rig.cli(&["audit", "checkpoints"]).await.success());
        latest.iter().all(|checkpoint| checkpoint["kid"] != json_lines(&early)[0]["kid"]).then_some(())
    })
    .await;
    let old =
        rig.log.offsets(Topic::Audit, &rig.log.partitions(Topic::Audit).unwrap(), Mark::Committed).unwrap();
    let auditor = Auditor::of(&rig);
    auditor.write("early", &early);
    auditor.write("kept", &(early + &rig.cli(&["audit", "checkpoints"]).await.success()));
    let archive = async || auditor.verify(&["--file", &worm, "--checkpoints", "kept"]).await;
    eventually("the segments", async || (archive().await.code == Some(0)).then_some(())).await;
    if rig.backend == Backend::Kafka {
        expire_on_kafka(&rig, &old).await;
    }

    let copy = rig.replica("audit-sink").data_dir.join("audit.sqlite").display().to_string();
    let early = auditor.path("early");
    eventually("the start to expire", async || {
        let compared = rig.cli(&["audit", "verify", "--checkpoints", &early]).await;
        (compared.stderr.contains("cannot be compared")
            && has_lost_every_start(&rig.cli(&["audit", "verify", "--json"]).await.stdout)
            && has_lost_every_start(&auditor.verify(&["--file", &copy, "--json"]).await.stdout))
        .then_some(())
    })
    .await;
    rig.restart("audit-sink", |data| std::fs::remove_file(data.join("audit.sqlite")).unwrap()).await;
    assert_eq!(rig.outcome_of(json!({"user_id": "bob"})).await, "sent");
    let sink = rig.replica("audit-sink");
    assert_eq!(sink.metric("resetd_audit_breaks_total").await, 0.0);
    sink.daemon.terminate().await;
    let data = sink.data_dir.clone();
    let live =
        finish(rig.command("resetd", &["audit", "verify"]).env("RESETD_DATA_DIR", data)).await.success();
    assert!(live.contains("note: partition 0 starts at seq"), "{live}");
    rig.cli(&["audit", "verify", "--since", "1h"]).await.fails_with("are required");
    auditor.write("export", &rig.cli(&["audit", "export"]).await.success());
    auditor.verify_in_python("export").await.success();

    assert!(archive().await.success().contains("is not the current key"));
    let mut segments: Vec<PathBuf> =
        std::fs::read_dir(&worm).unwrap().map(|entry| entry.unwrap().path()).collect();
    segments.sort();
    assert!(segments.iter().all(|path| path.metadata().unwrap().permissions().mode() & 0o222 == 0));
    let first = segments[0].display().to_string();
    auditor.verify(&["--file", &first, "--partial"]).await.success();
    std::fs::remove_file(first).unwrap();
    archive().await.fails_with("an archive must be whole");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_kept_checkpoint_catches_a_clean_cut_a_rewrite_with_the_key_and_a_leaked_key() {
    let mut rig = Setup::new(Backend::Embedded).set("audit.retention", "30d").start().await;
    assert_eq!(rig.outcome_of(json!({"user_id": "ada"})).await, "sent");
    let auditor = Auditor::of(&rig);
    let kept = rig.cli(&["audit", "checkpoints"]).await.success();
    auditor.write("kept", &kept);
    auditor.write("status", &rig.cli(&["status", "--json"]).await.success());
    auditor.write("empty", "");
    let export = rig.cli(&["audit", "export"]).await.success();
    let first_commit = export.find("\"signature\"").and_then(|at| Some(at + export[at..].find('\n')? + 1));
    let (start, rest) = export.split_at(first_commit.unwrap());

    auditor.write("cut", start);
    auditor.verify(&["--file", "cut"]).await.success();
    for kept in ["kept", "status"] {
        auditor.verify(&["--file", "cut", "--checkpoints", kept]).await.fails_with("it is missing");
    }
    auditor.verify(&["--file", "cut", "--checkpoints", "empty"]).await.fails_with("holds no checkpoint");
    auditor.write("headless", rest);
    let refused = auditor.verify(&["--file", "headless", "--json"]).await;
    refused.fails_with("the retention of 30days has not run out");
    assert_eq!(json_lines(&refused.stdout)[0]["intact"], false);
    auditor.verify_in_python("headless").await.fails_with("the start was cut off");

    rig.cli(&["incident", "resume"]).await.success();
    rig.trail.wait_for("the command", |record| record["event"] == "incident.resumed").await;
    let leaked = json_lines(&kept)[0]["kid"].as_str().unwrap().to_owned();
    let log = rig.path("data/log.sqlite").display().to_string();
    let distrusting =
        async |id: &str| auditor.verify(&["--file", &log, "--checkpoints", "kept", "--distrust", id]).await;
    distrusting("typo").await.fails_with("has no key typo");
    distrusting(&leaked).await.fails_with("signed by a distrusted key");
    auditor.write("kept", &(kept + &rig.cli(&["audit", "checkpoints"]).await.success()));
    distrusting(&leaked).await.success();

    // Another history under the same keys, grown until it is as long.
    rig.replicas.pop().unwrap().daemon.terminate().await;
    let other = rig.path("other").display().to_string();
    rig.add_replica(ALL_STAGES, &[("RESETD_DATA_DIR", &other)]).ready().await;
    let log = format!("{other}/log.sqlite");
    eventually("the rewrite to show", async || {
        finish(rig.command("resetd", &["incident", "resume"]).env("RESETD_DATA_DIR", &other)).await.success();
        let compared = auditor.verify(&["--file", &log, "--checkpoints", "kept"]).await;
        compared.stderr.contains("history was rewritten").then_some(())
    })
    .await;
    auditor.verify(&["--file", &log]).await.success();
}
