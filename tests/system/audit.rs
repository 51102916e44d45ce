//! The trail, as security reads and checks it.

use resetd_shared::log::{Outgoing, Topic};
use resetd_tests::process::{finish, program};
use resetd_tests::rig::{Backend, Rig, Setup};
use serde_json::{Value, json};

on_both_logs!(
    an_edited_removed_or_reordered_record_fails_verification,
    the_chain_goes_on_unforked_after_the_store_is_lost,
    tampering_with_the_live_trail_or_its_copy_fails_verification,
);

async fn with_a_story(setup: Setup) -> (Rig, String) {
    let rig = setup.start().await;
    let id = rig
        .request(
            json!({"email": "ada@example.com", "ip": "198.51.100.23", "user_agent": "\"},\n\u{1b}[2J ü"}),
        )
        .await;
    rig.trail.event(&id, "email.sent").await;
    (rig, id)
}

async fn an_edited_removed_or_reordered_record_fails_verification(setup: Setup) {
    let (rig, id) = with_a_story(setup).await;
    let export = rig.cli(&["audit", "export", "--format", "json"]).await.success();
    let lines: Vec<String> = export.lines().map(String::from).collect();
    let at = lines.iter().position(|line| line.contains("\"token.issued\"")).unwrap();
    let issued: Value = serde_json::from_str(&lines[at]).unwrap();
    assert!(
        issued["correlation_id"] == id && issued["ip"] == "198.51.100.0/24" && issued["personal"].is_string(),
        "{issued}"
    );
    assert!(!export.contains("198.51.100.23") && !export.contains('\u{1b}'));

    // With nothing but the public key, in a folder with no configuration.
    let elsewhere = tempfile::tempdir().unwrap();
    std::fs::copy(rig.path("keys/audit-checkpoint.pub"), elsewhere.path().join("key.pub")).unwrap();
    let verify = async |change: &dyn Fn(&mut Vec<String>)| {
        let mut lines = lines.clone();
        change(&mut lines);
        std::fs::write(elsewhere.path().join("export"), format!("\u{feff}{}\r\n\r\n", lines.join("\r\n")))
            .unwrap();
        finish(
            program("resetd")
                .args(["audit", "verify", "--file", "export", "--public-key", "key.pub"])
                .current_dir(&elsewhere),
        )
        .await
    };
    assert!(verify(&|_| {}).await.success().starts_with(&format!("intact: {} records", lines.len())));
    let place = format!("record {} (partition {}", at + 1, issued["partition"]);
    verify(&|lines| lines[at] = lines[at].replace("198.51.100.0", "198.51.101.0"))
        .await
        .fails_with(&format!("{place}, seq {}): its hash", issued["seq"]));
    verify(&|lines| drop(lines.remove(at))).await.fails_with(&place);
    verify(&|lines| lines.swap(at, at + 1)).await.fails_with(&place);
    verify(&|lines| drop(lines.remove(0))).await.fails_with("does not verify");
    verify(&|lines| drop(lines.pop())).await.fails_with("does not verify");
    verify(&|lines| lines.clear()).await.fails_with("does not verify");
}

async fn the_chain_goes_on_unforked_after_the_store_is_lost(setup: Setup) {
    let (mut rig, _) = with_a_story(setup).await;
    rig.restart("audit-sink", |data| std::fs::remove_file(data.join("audit.sqlite")).unwrap()).await;
    assert_eq!(rig.outcome_of(json!({"user_id": "ada"})).await, "sent");
    rig.replica("audit-sink").daemon.terminate().await;
    rig.cli(&["audit", "verify"]).await.success();

    let db = rusqlite::Connection::open(rig.replica("audit-sink").data_dir.join("audit.sqlite")).unwrap();
    let sql = "SELECT group_concat(record || char(10), '' ORDER BY partition, seq) FROM audit_log";
    assert_eq!(
        db.query_row(sql, [], |row| row.get::<_, String>(0)).unwrap(),
        rig.cli(&["audit", "export"]).await.success()
    );
}

async fn tampering_with_the_live_trail_or_its_copy_fails_verification(setup: Setup) {
    let (mut rig, _) = with_a_story(setup).await;
    rig.replica("audit-sink").daemon.terminate().await;
    let data = rig.replica("audit-sink").data_dir.clone();
    let verify =
        async || finish(rig.command("resetd", &["audit", "verify"]).env("RESETD_DATA_DIR", &data)).await;
    verify().await.success();

    let copy = rusqlite::Connection::open(data.join("audit.sqlite")).unwrap();
    copy.execute_batch(
        "DROP TRIGGER no_update; UPDATE audit_log SET record = replace(record, 'email.sent', 'email.lost')",
    )
    .unwrap();
    verify().await.fails_with("audit.sqlite: record");
    copy.execute_batch("UPDATE audit_log SET record = replace(record, 'email.lost', 'email.sent')").unwrap();
    verify().await.success();

    if rig.backend == Backend::Embedded {
        // Cut off cleanly at a checkpoint: only the copy can show it.
        let log = rusqlite::Connection::open(data.join("log.sqlite")).unwrap();
        log.execute("DELETE FROM audit WHERE offset > (SELECT min(offset) FROM audit WHERE instr(value, 'signature'))", []).unwrap();
        verify().await.fails_with("it is missing, though a copy kept elsewhere goes further");
    } else {
        let repeat = rig.cli(&["audit", "export"]).await.success().lines().next().unwrap().to_owned();
        rig.log.append(Outgoing::new(Topic::Audit, "k", repeat.into()).in_partition(0)).wait().await.unwrap();
        verify().await.fails_with("(partition 0, seq 1)");
    }
}
