//! `resetd backup`, `restore` and `rebuild`.

use std::path::Path;

use resetd_shared::config::Config;
use resetd_shared::directory::Directory;
use resetd_shared::id::random_id;
use resetd_shared::log::{self, Outgoing, Topic};
use resetd_shared::records::Envelope;
use resetd_shared::request::Subject;
use resetd_shared::time::Timestamp;
use resetd_tests::process::{Finished, finish};
use resetd_tests::rig::{ALL_STAGES, Backend, PASSWORD, Rig, Setup};
use resetd_tests::trail::Trail;
use rusqlite::Connection;
use serde_json::{Value, json};

on_both_logs!(a_rebuild_gives_the_same_rows_writes_no_record_and_destroys_no_evidence);

async fn built_in() -> Rig {
    let setup =
        Setup::new(Backend::Embedded).set("directory.url", Value::Null).set("limits.account.max", 1000);
    let rig = setup.start().await;
    std::fs::write(rig.path("a.csv"), "user_id,email\nada,ada@example.com\nbob,bob@example.com\n").unwrap();
    here(&rig, &["accounts", "import", "a.csv"]).await.success();
    rig
}

async fn here(rig: &Rig, args: &[&str]) -> Finished {
    finish(rig.command("resetd", args).current_dir(&rig.dir)).await
}

/// The rig has the log open too, and a restore rightly refuses while anything has.
pub fn open_log_in(rig: &mut Rig, folder: &str) {
    rig.log = log::open(&Config { data_dir: rig.path(folder), ..rig.config.clone() }).unwrap();
    rig.trail = Trail::follow(&rig.log);
}

async fn start_again(rig: &mut Rig) {
    open_log_in(rig, "data");
    rig.replica(ALL_STAGES).revive();
    rig.ready().await;
}

async fn has_password(rig: &Rig, user_id: &str) -> bool {
    rig.post("/v1/passwords/verify", json!({"user_id": user_id, "password": PASSWORD})).await.json["valid"]
        == true
}

fn files_named(folder: &Path, part: &str) -> usize {
    folder
        .read_dir()
        .unwrap()
        .flatten()
        .filter(|entry| entry.file_name().to_string_lossy().contains(part))
        .count()
}

/// A request that admission has passed on and the accounts stage has yet to read.
async fn admit(rig: &Rig, user_id: &str, correlation_id: &str) {
    let account = Directory::open(&rig.config).unwrap().look_up(&Subject::UserId(user_id.into())).await;
    let order = json!({
        "command": "issue", "jti": random_id(), "received_at": Timestamp::now(),
        "account": account.unwrap().unwrap().snapshot().unwrap(), "ctx": {},
        "may_override": false, "has_captcha": false, "signals": [], "client": {},
    });
    let command = Envelope::new(correlation_id, Some(user_id), Timestamp::now(), order);
    rig.log.append(Outgoing::new(Topic::Commands, user_id, command.encode())).wait().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn after_a_restore_no_spent_token_works_and_the_audit_chain_loses_nothing() {
    let mut rig = built_in().await;
    let (before, issued_before) = rig.link_for("ada").await;
    rig.trail.outcome(&before).await;
    rig.replica(ALL_STAGES).daemon.terminate().await;
    admit(&rig, "bob", "waiting").await;
    rig.cli(&["incident", "resume"]).await.success();
    here(&rig, &["backup", "copy"]).await.success();

    start_again(&mut rig).await;
    let was_waiting = rig.mailbox.reset_mail("waiting").await.token();
    assert_eq!([rig.redeem(&issued_before).await.status, rig.redeem(&was_waiting).await.status], [200; 2]);
    let (after, issued_after) = rig.link_for("ada").await;
    assert_eq!(rig.redeem(&issued_after).await.status, 200);
    rig.trail.event(&after, "notice.sent").await;
    here(&rig, &["restore", "copy", "--replace"]).await.fails_with("stop resetd first");
    rig.replica(ALL_STAGES).daemon.terminate().await;
    let old_trail = rig.cli(&["audit", "export"]).await.success();
    here(&rig, &["restore", "copy"]).await.fails_with("log.sqlite exists; pass --replace");
    here(&rig, &["restore", "copy", "--replace"]).await.fails_with("log.sqlite is in use");
    open_log_in(&mut rig, "elsewhere");
    // The second finds the audit file where the first has put it.
    for _ in 0..2 {
        here(&rig, &["restore", "copy", "--replace"]).await.success();
    }
    for name in ["log", "accounts", "tokens", "audit"] {
        assert!(files_named(&rig.path("data"), &format!("{name}.sqlite.replaced-")) > 0, "{name}");
    }

    start_again(&mut rig).await;
    let is_new_link = |mail: &resetd_tests::mailbox::Mail| {
        mail.correlation_id() == "waiting" && mail.link().is_some() && mail.token() != was_waiting
    };
    let new_link = rig.mailbox.wait_for("a new link for the waiting request", is_new_link).await.token();
    for spent in [&issued_before, &was_waiting, &issued_after] {
        assert_eq!(rig.redeem(spent).await.outcome(), (400, "invalid_token"));
    }
    assert!(!has_password(&rig, "bob").await, "the directory is as it was in the backup");
    assert_eq!(rig.redeem(&new_link).await.status, 200);

    let restored = rig.trail.wait_for("the restore", |record| record["event"] == "log.restored").await;
    assert!(restored["detail"].as_str().unwrap().contains("later records"), "{restored}");
    rig.trail.wait_for("the revocation", |record| record["event"] == "incident.revoked_all").await;
    assert_eq!(rig.trail.select(|record| record["event"] == "incident.resumed").len(), 1);
    assert!(rig.cli(&["audit", "export"]).await.success().starts_with(&old_trail));
    rig.cli(&["audit", "verify"]).await.success();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_made_under_load_replaces_a_lost_disk_and_a_damaged_one_changes_nothing() {
    let mut rig = built_in().await;
    assert_eq!(rig.redeem(&rig.link_for("ada").await.1).await.status, 200);
    let load = async {
        for _ in 0..500 {
            rig.request(json!({"user_id": "bob"})).await;
        }
        std::future::pending().await
    };
    tokio::select! { made = here(&rig, &["backup", "copy"]) => drop(made.success()), () = load => {} }
    here(&rig, &["backup", "copy"]).await.fails_with("copy exists already");
    assert!(here(&rig, &["restore", "copy", "--check"]).await.success().starts_with("intact"));
    rig.replica(ALL_STAGES).daemon.terminate().await;
    open_log_in(&mut rig, "elsewhere");
    std::fs::rename(rig.path("data"), rig.path("lost")).unwrap();
    here(&rig, &["backup", "empty"]).await.fails_with("there is no embedded log");

    let public_key = std::fs::read(rig.path("keys/token-ed25519.pub")).unwrap();
    let cut = |file: &str| std::fs::read(rig.path(file)).unwrap()[..4096].to_vec();
    for (file, content, cause) in [
        ("copy/log.sqlite", cut("copy/log.sqlite"), "log.sqlite was changed or cut short"),
        ("copy/accounts.sqlite", cut("copy/accounts.sqlite"), "accounts.sqlite was changed or cut short"),
        ("copy/manifest.json", b"{\"v\": 99}".to_vec(), "format version 99"),
        ("keys/audit-checkpoint.pub", public_key, "audit trail does not verify"),
    ] {
        let original = std::fs::read(rig.path(file)).unwrap();
        std::fs::write(rig.path(file), content).unwrap();
        here(&rig, &["restore", "copy"]).await.fails_with(cause);
        std::fs::write(rig.path(file), original).unwrap();
    }
    assert_eq!(files_named(&rig.path("data"), "sqlite") + files_named(&rig.path("data"), "partial"), 0);

    std::fs::write(rig.path("a.csv"), "user_id,email\ncy,cy@example.com\n").unwrap();
    assert!(here(&rig, &["restore", "copy"]).await.success().contains("any later records are lost"));
    here(&rig, &["accounts", "import", "a.csv"]).await.success();
    here(&rig, &["restore", "copy", "--replace", "--keep-directory"]).await.success();
    start_again(&mut rig).await;
    assert!(has_password(&rig, "ada").await);
    let (id, token) = rig.link_for("cy").await;
    assert_eq!(rig.redeem(&token).await.status, 200);
    rig.trail.event(&id, "notice.sent").await;
    rig.cli(&["audit", "verify"]).await.success();
}

fn rows(file: &Path, sql: &str) -> Vec<String> {
    let db = Connection::open(file).unwrap();
    db.prepare(sql).unwrap().query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
}

async fn a_rebuild_gives_the_same_rows_writes_no_record_and_destroys_no_evidence(setup: Setup) {
    let mut rig = setup.prepare().await;
    rig.add_replica(ALL_STAGES, &[]).ready().await;
    let (id, token) = rig.link_for("ada").await;
    assert_eq!(rig.redeem(&token).await.status, 200);
    rig.trail.event(&id, "notice.sent").await;
    rig.trail.event(&id, "sessions.revoked").await;
    rig.cli(&["rebuild"]).await.fails_with("stop resetd first");
    rig.replica(ALL_STAGES).daemon.terminate().await;

    let [tokens, audit] = ["data/tokens.sqlite", "data/audit.sqlite"].map(|name| rig.path(name));
    let state = || {
        [
            rows(&tokens, "SELECT concat(jti, used, expires_at) FROM password_resets"),
            rows(&tokens, "SELECT state FROM accounts"),
            rows(&audit, "SELECT record FROM audit_log ORDER BY partition, seq"),
        ]
    };
    // A request that waits would be decided by a stage that did more than restore.
    rig.publish(json!({"user_id": "bob"}).to_string(), Vec::new()).await;
    rig.cli(&["incident", "resume"]).await.success();
    let written = || [Topic::Events, Topic::Audit].map(|topic| rig.read(topic).len());
    let before = (state(), written());
    assert!(before.0.iter().all(|rows| !rows.is_empty()));
    Connection::open(&tokens)
        .unwrap()
        .execute_batch("UPDATE password_resets SET used = 0; DELETE FROM accounts")
        .unwrap();
    std::fs::write(&audit, [7; 5000]).unwrap();
    rig.cli(&["rebuild"]).await.success();
    assert_eq!((state(), written()), before);
    assert_eq!(files_named(&rig.path("data"), "audit.sqlite.corrupt-"), 1);

    rig.cli(&["rebuild", "--stage", "audit-sink"]).await.success();
    Connection::open(&audit)
        .unwrap()
        .execute("INSERT INTO audit_log VALUES (0, 9999, 'only here')", [])
        .unwrap();
    rig.cli(&["rebuild", "--stage", "audit-sink"])
        .await
        .fails_with("records that the log lacks, such as seq 9999");
    assert!(state()[2].contains(&"only here".to_owned()));
}
