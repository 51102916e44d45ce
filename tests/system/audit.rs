//! The trail, as security reads and checks it.

use resetd_shared::id::sha256_hex;
use resetd_shared::log::{Outgoing, Topic};
use resetd_tests::process::{Finished, finish, program};
use resetd_tests::rig::{Backend, Rig, Setup};
use resetd_tests::{file, provided};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::Command;

on_both_logs!(
    an_edited_removed_or_reordered_record_fails_verification,
    the_chain_goes_on_unforked_after_the_store_is_lost,
    tampering_with_the_live_trail_or_its_copy_fails_verification,
);

/// Someone with nothing but the public key, in a folder whose configuration is not even valid.
pub struct Auditor(TempDir);

impl Auditor {
    pub fn of(rig: &Rig) -> Self {
        let auditor = Self(tempfile::tempdir().unwrap());
        std::fs::copy(rig.path("keys/audit-checkpoint.pub"), auditor.path("key.pub")).unwrap();
        auditor.write("resetd.toml", "not TOML");
        auditor
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    pub fn write(&self, name: &str, text: &str) {
        std::fs::write(self.path(name), text).unwrap();
    }

    fn command(&self, args: &[&str]) -> Command {
        let mut command = program("resetd");
        command.args(["audit", "verify", "--public-key", "key.pub"]).args(args).current_dir(&self.0);
        command
    }

    pub async fn verify(&self, args: &[&str]) -> Finished {
        finish(&mut self.command(args)).await
    }

    pub async fn verify_in_python(&self, export: &str) -> Finished {
        let mut python = Command::new(provided("TEST_PYTHON"));
        finish(python.arg(file("../examples/verify_audit.py")).args([export, "key.pub"]).current_dir(&self.0))
            .await
    }
}

pub fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// With the hash that its content calls for, which anyone can work out.
fn rehashed(line: &str) -> String {
    let (body, _) = line.rsplit_once(",\"hash\":").unwrap();
    format!("{body},\"hash\":\"{}\"}}", sha256_hex(body))
}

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
    let (mut rig, id) = with_a_story(setup).await;
    let export = rig.cli(&["audit", "export", "--format", "json"]).await.success();
    let lines: Vec<String> = export.lines().map(String::from).collect();
    let at = lines.iter().position(|line| line.contains("\"token.issued\"")).unwrap();
    let issued: Value = serde_json::from_str(&lines[at]).unwrap();
    assert!(
        issued["correlation_id"] == id && issued["ip"] == "198.51.100.0/24" && issued["personal"].is_string(),
        "{issued}"
    );
    assert!(!export.contains("198.51.100.23") && !export.contains('\u{1b}'));

    let auditor = Auditor::of(&rig);
    // Ours, and the one that knows only docs/audit.md.
    let verify = async |change: &dyn Fn(&mut Vec<String>)| {
        let mut lines = lines.clone();
        change(&mut lines);
        auditor.write("export", &format!("\u{feff}{}\r\n\r\n", lines.join("\r\n")));
        [auditor.verify(&["--file", "export"]).await, auditor.verify_in_python("export").await]
    };
    for run in verify(&|_| {}).await {
        assert!(run.stderr.is_empty(), "{}", run.stderr);
        assert!(run.success().starts_with(&format!("intact: {} records", lines.len())));
    }
    let both_fail = |[ours, theirs]: [Finished; 2], our_words: &str, their_words: &str| {
        ours.fails_with(our_words);
        theirs.fails_with(their_words);
    };
    let number = format!("record {}", at + 1);
    let place = format!("{number} (partition {}", issued["partition"]);
    let edit = |line: &String| line.replace("198.51.100.0", "198.51.101.0");
    both_fail(
        verify(&|lines| lines[at] = edit(&lines[at])).await,
        &format!("{place}, seq {}): its hash", issued["seq"]),
        &format!("{number}: wrong hash"),
    );
    both_fail(verify(&|lines| lines[at] = rehashed(&edit(&lines[at]))).await, "does not link", "broken link");
    let redate = |lines: &mut Vec<String>| {
        let last = lines.last_mut().unwrap();
        *last = rehashed(&last.replace("\"timestamp\":\"2", "\"timestamp\":\"3"));
    };
    both_fail(verify(&redate).await, "its signature is not valid", "Signature was forged");
    both_fail(verify(&|lines| drop(lines.remove(at))).await, &place, &number);
    both_fail(verify(&|lines| lines.swap(at, at + 1)).await, &place, &number);
    both_fail(verify(&|lines| drop(lines.remove(0))).await, "does not verify", "does not verify");
    both_fail(verify(&|lines| drop(lines.pop())).await, "does not verify", "does not verify");
    both_fail(verify(&|lines| lines.clear()).await, "does not verify", "a chain is missing");

    let sink = rig.replica("audit-sink");
    sink.daemon.terminate().await;
    let copy = sink.data_dir.join("audit.sqlite").display().to_string();
    let report = json_lines(&auditor.verify(&["--file", &copy, "--json"]).await.success()).remove(0);
    assert!(report["intact"] == true && report["records"] == lines.len(), "{report}");
    if rig.backend == Backend::Kafka {
        let mut verify = auditor.command(&[]);
        std::fs::remove_file(auditor.path("resetd.toml")).unwrap();
        verify.env("RESETD_KAFKA__BROKERS", rig.brokers()).env("RESETD_KAFKA__PARTITIONS", "3");
        verify.env("RESETD_KAFKA__TOPIC_PREFIX", &rig.config.kafka.topic_prefix);
        assert!(finish(&mut verify).await.success().starts_with(&format!("intact: {} records", lines.len())));
    }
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
