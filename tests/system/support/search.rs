//! Searching through the index.

use resetd_audit_sink::trail::index::Finder;
use resetd_tests::eventually;
use resetd_tests::process::finish;
use resetd_tests::rig::{Backend, Setup};
use serde_json::json;

on_both_logs!(every_sink_s_index_gives_what_reading_the_whole_trail_gives);

async fn every_sink_s_index_gives_what_reading_the_whole_trail_gives(setup: Setup) {
    let mut rig = setup.with_users(24).start().await;
    if rig.backend == Backend::Kafka {
        rig.add_replica("audit-sink", &[]);
        rig.balanced("audit-sink").await;
    }
    let mut ids = Vec::new();
    for user in 0..24 {
        let body = json!({"email": format!("user{user}@example.com"), "ip": format!("198.51.{user}.7")});
        ids.push(rig.request(body).await);
    }
    for id in &ids {
        assert_eq!(rig.trail.outcome(id).await, "sent");
    }
    let sinks = rig.replicas.iter().filter(|replica| ["audit-sink", "all"].contains(&replica.stage));
    let mut folders: Vec<_> = sinks.map(|replica| replica.data_dir.clone()).collect();
    for folder in &folders {
        eventually("the index", async || {
            let finder = Finder::open(&*rig.log, Some(folder)).unwrap();
            // On Kafka, each chain ends in its transaction's marker.
            (finder.has_index() && finder.unindexed() <= rig.config.kafka.partitions.get().into())
                .then_some(())
        })
        .await;
    }
    rig.cli(&["audit", "search", "--event", "password.change"])
        .await
        .fails_with("did you mean password.changed?");
    rig.cli(&["audit", "search", "--event", "password.changed"]).await.success();
    std::fs::write(rig.path("trail.jsonl"), rig.cli(&["audit", "export"]).await.success()).unwrap();
    let export = rig.path("trail.jsonl").display().to_string();
    folders.dedup();
    for (condition, lines) in [
        (["--account", "User7@example.com"], 3),
        (["--network", "198.51.3.9"], 2),
        (["--network", "198.51.16.0/20"], 16),
        (["--network", "198.0.0.0/8"], 48),
        (["--caller", "app"], 49),
        (["--event", "email.sent"], 24),
        (["--since", "1h"], 73),
    ] {
        let search = [&["audit", "search", "--json"], &condition[..]].concat();
        let whole = rig.cli(&[&search[..], &["--file", &export]].concat()).await.success();
        assert_eq!(whole.lines().count(), lines, "{condition:?}");
        for folder in &folders {
            assert_eq!(
                finish(rig.command("resetd", &search).env("RESETD_DATA_DIR", folder)).await.success(),
                whole
            );
        }
    }
    for id in &ids[..4] {
        let mut trace = rig.command("resetd", &["trace", id]);
        assert_eq!(
            finish(trace.env("RESETD_DATA_DIR", folders.last().unwrap())).await.success().lines().count(),
            3
        );
    }
}
