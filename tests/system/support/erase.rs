//! `resetd erase`.

use std::collections::BTreeMap;
use std::path::Path;

use resetd_audit_sink::trail::fields::Fields;
use resetd_audit_sink::trail::personal::{Opener, secret_of};
use resetd_shared::keys::{KeyRing, Purpose};
use resetd_shared::log::{self, Topic};
use resetd_tests::rig::{Backend, Rig, Setup};
use serde_json::{Value, json};

use super::{explain, import};
use crate::audit::Auditor;

on_both_logs!(an_erased_person_s_data_cannot_be_opened_and_the_chain_verifies);

/// What compaction leaves, by id.
fn secrets(rig: &Rig) -> BTreeMap<String, String> {
    let mut secrets = BTreeMap::new();
    log::read_topic(&*rig.log, Topic::Secrets, |record| {
        let id = String::from_utf8(record.key.clone())?;
        match serde_json::from_slice::<Value>(record.bytes()) {
            Ok(stored) => secrets.insert(id, stored["secret"].as_str().unwrap().to_owned()),
            Err(_) => secrets.remove(&id),
        };
        Ok(())
    })
    .unwrap();
    secrets
}

fn holds(folder: &Path, file_prefix: &str, text: &str) -> bool {
    let files = folder.read_dir().unwrap().map(|entry| entry.unwrap());
    let files = files
        .filter(|file| file.file_name().to_str().unwrap().starts_with(file_prefix))
        .map(|file| file.path());
    // In another process, since closing a file here would drop this one's SQLite locks on it.
    let status = std::process::Command::new("grep").args(["-qaF", text]).args(files).status().unwrap();
    assert!(status.code() < Some(2));
    status.success()
}

async fn reveal(rig: &Rig, id: &str) -> resetd_tests::process::Finished {
    rig.cli(&["audit", "reveal", id, "--reason", "a test"]).await
}

async fn an_erased_person_s_data_cannot_be_opened_and_the_chain_verifies(setup: Setup) {
    let rig =
        setup.set("directory.url", Value::Null).set("directory.file", "data/accounts.sqlite").start().await;
    import(&rig).await;
    let mut ids = Vec::new();
    for email in ["ada@example.com", "bob@example.com", "stranger@example.com"] {
        ids.push(rig.request(json!({"email": email, "ip": "198.51.100.23"})).await);
        rig.trail.outcome(ids.last().unwrap()).await;
        assert!(reveal(&rig, ids.last().unwrap()).await.success().contains(email));
    }
    let (token, before) = (rig.mailbox.reset_mail(&ids[0]).await.token(), secrets(&rig));
    rig.cli(&["keys", "rotate", "pseudonym", "--after", "0s"]).await.success();
    rig.cli(&["erase", "adda@example.com", "--reason", "ticket 1"]).await.fails_with("nobody was erased");
    rig.cli(&["erase", "ada-4711", "--reason", "for Ada@example.com"]).await.fails_with("has their address");
    let said = rig.cli(&["erase", "ada@example.com", "--reason", "ticket 1"]).await.success();
    assert!(["Backups", "SIEMs", "7days", "has forgotten"].iter().all(|it| said.contains(it)), "{said}");
    rig.cli(&["erase", "stranger@example.com", "--reason", "ticket 2"]).await.success();
    rig.cli(&["erase", "ada@example.com", "--reason", "ticket 1, again"]).await.success();

    let (export, left) = (rig.cli(&["audit", "export"]).await.success(), secrets(&rig));
    let ring = KeyRing::load(&rig.path("keys/audit-personal.key"), Purpose::AuditPersonal).unwrap();
    let (mut opener, mut closed) = (Opener::new(&*rig.log, &ring), 0);
    for record in export.lines().filter_map(|line| Fields::read(line.as_bytes())) {
        let Some((_, secret)) = secret_of(&record) else { continue };
        let id = record.text("correlation_id").unwrap();
        if id == ids[0] || id == ids[2] {
            assert!(!left.contains_key(secret));
            closed += 1;
            if rig.backend == Backend::Embedded {
                assert!(
                    opener.open(&record).unwrap().is_err()
                        && !holds(&rig.config.data_dir, "", &before[secret])
                );
            }
        } else if id == ids[1] {
            assert!(left.contains_key(secret));
            assert!(rig.backend == Backend::Kafka || holds(&rig.config.data_dir, "", &before[secret]));
        }
    }
    assert_eq!(closed, 5);
    for id in [&ids[0], &ids[2]] {
        reveal(&rig, id).await.fails_with("erased");
    }
    assert!(reveal(&rig, &ids[1]).await.success().contains("bob@example.com"));
    assert!(explain(&rig, "ada@example.com").await.is_empty());
    let accounts = rig.config.directory_file();
    let holds = |text: &str| holds(accounts.parent().unwrap(), "accounts.sqlite", text);
    assert!(holds("bob@example.com") && !holds("ada@example.com") && !holds("ada-4711"));
    assert_eq!(rig.redeem(&token).await.outcome(), (400, "invalid_token"));
    assert_eq!(rig.outcome_of(json!({"email": "ada@example.com"})).await, "unknown_account");

    rig.cli(&["audit", "verify"]).await.success();
    let auditor = Auditor::of(&rig);
    auditor.write("trail.jsonl", &export);
    auditor.verify_in_python("trail.jsonl").await.success();
}

/// With erasure off, the sink seals as earlier releases did.
#[tokio::test(flavor = "multi_thread")]
async fn what_was_sealed_with_the_key_alone_is_named_and_no_longer_revealed() {
    let rig = Setup::new(Backend::Embedded).set("audit.erasable", false).start().await;
    let mut ids = Vec::new();
    for email in ["ada@example.com", "stranger@example.com", "bob@example.com"] {
        ids.push(rig.request(json!({"email": email, "ip": "198.51.100.23"})).await);
        rig.trail.outcome(ids.last().unwrap()).await;
    }
    let refusal = rig.trail.event(&ids[1], "reset.failed").await;
    // She has left the directory before anyone asks to erase her.
    rig.directory.records().accounts.remove("ada");
    rig.directory.records().addresses.remove("ada@example.com");
    for who in ["ada@example.com", "stranger@example.com"] {
        let said = rig.cli(&["erase", who, "--reason", "ticket 3"]).await.success();
        assert!(said.contains("audit-personal.key still opens them"), "{said}");
    }
    let sent = rig.trail.event(&ids[0], "email.sent").await;
    for id in [&ids[0], &ids[1], sent["id"].as_str().unwrap(), refusal["id"].as_str().unwrap()] {
        reveal(&rig, id).await.fails_with("erased");
    }
    reveal(&rig, &ids[2]).await.success();
    rig.directory.fail("lookup", resetd_tests::directory::Fault::Answer(503, ""));
    rig.cli(&["erase", "bob@example.com", "--reason", "ticket 4"]).await.fails_with("nobody was erased");
}

#[tokio::test(flavor = "multi_thread")]
async fn waiting_mail_is_dropped_and_its_end_does_not_name_the_person_again() {
    let mut rig = Setup::new(Backend::Embedded).start().await;
    rig.mailbox.stop().await;
    let id = rig.request(json!({"email": "ada@example.com"})).await;
    rig.trail.event(&id, "email.deferred").await;
    let erase = ["erase", "ada", "--reason", "ticket 5"];
    assert!(rig.cli(&erase).await.success().contains("is erased"));
    rig.replicas[0].daemon.terminate().await;
    rig.cli(&erase).await.fails_with("no audit sink is running");
    rig.mailbox.start().await;
    rig.replicas[0].revive();
    rig.ready().await;
    assert_eq!(rig.trail.outcome(&id).await, "revoked");
    reveal(&rig, &id).await.fails_with("erased");
    assert!(rig.cli(&erase).await.success().contains("already erased") && rig.mailbox.all().is_empty());

    let again = rig.link_for("ada").await.0;
    assert_eq!(rig.trail.event(&again, "email.sent").await["personal"], Value::Null);
    assert!(reveal(&rig, &again).await.success().contains("user_id=ada"));
}
