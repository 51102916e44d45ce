//! What an operator can do in an incident, by command and over the admin API.

use resetd_tests::eventually;
use resetd_tests::http::{self, Answer};
use resetd_tests::rig::{Backend, Rig, Setup};
use serde_json::{Value, json};

on_both_logs!(
    quarantine_holds_requests_and_queued_mail_through_a_rebuild_until_a_verdict,
    accounts_and_callers_can_be_revoked_suspended_and_told,
);

pub async fn new_key(rig: &Rig, name: &str, scope: &str) -> String {
    rig.cli(&["callers", "add", name, "--scope", scope]).await.success().trim().to_owned()
}

pub fn admin_url(rig: &mut Rig) -> String {
    format!("http://127.0.0.1:{}", rig.replica("audit-sink").admin_port)
}

async fn ask(rig: &Rig, key: &str, user_id: &str) -> Answer {
    http::send(rig.anonymous("/v1/resets").bearer_auth(key).json(&json!({"user_id": user_id}))).await
}

fn id(answer: Answer) -> String {
    answer.json["correlation_id"].as_str().unwrap_or_else(|| panic!("{}", answer.text)).to_owned()
}

/// Orders take effect a moment after they are given. A restart reads them all before it decides.
async fn catch_up(rig: &mut Rig) {
    rig.restart("token-worker", |_| {}).await;
}

async fn held(rig: &Rig) -> Vec<(String, u64)> {
    let listed = rig.cli(&["quarantine", "list", "--json"]).await.success();
    let list: Vec<Value> = listed.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    list.iter()
        .map(|held| (held["subject"].as_str().unwrap().to_owned(), held["count"].as_u64().unwrap()))
        .collect()
}

async fn quarantine_holds_requests_and_queued_mail_through_a_rebuild_until_a_verdict(setup: Setup) {
    let mut rig = setup.with_users(3).start().await;
    let key = new_key(&rig, "batch", "request").await;
    rig.mailbox.stop().await;
    let queued = id(ask(&rig, &key, "user0").await);
    rig.trail.event(&queued, "token.issued").await;
    rig.cli(&["incident", "pause-caller", "btach"]).await.fails_with("no caller named btach");
    rig.cli(&["incident", "pause-caller", "batch"]).await.success();
    rig.trail.event(&queued, "request.quarantined").await;
    rig.mailbox.start().await;
    let later = id(ask(&rig, &key, "user1").await);
    rig.trail.event(&later, "request.quarantined").await;
    assert_eq!(rig.outcome_of(json!({"user_id": "ada"})).await, "sent");
    assert_eq!((held(&rig).await, rig.mailbox.all().len()), (vec![("batch".to_owned(), 2)], 1));

    rig.restart("token-worker", |dir| std::fs::remove_file(dir.join("tokens.sqlite")).unwrap()).await;
    for _ in 0..2 {
        rig.cli(&["quarantine", "release", "batch"]).await.success();
    }
    for request in [&queued, &later] {
        assert_eq!(rig.trail.outcome(request).await, "sent");
    }
    assert_eq!(rig.redeem(&rig.mailbox.reset_mail(&queued).await.token()).await.status, 200);

    // The release was about what was held then; the caller is still paused.
    let unwanted = id(ask(&rig, &key, "user2").await);
    rig.trail.event(&unwanted, "request.quarantined").await;
    rig.cli(&["quarantine", "discard", "batch"]).await.success();
    assert_eq!(rig.trail.outcome(&unwanted).await, "quarantine_discarded");
    rig.cli(&["incident", "lift", "batch"]).await.success();
    catch_up(&mut rig).await;
    assert_eq!(held(&rig).await, []);
    assert!(!rig.cli(&["incident", "status"]).await.success().contains("pause "));
    for request in [&queued, &later, &unwanted] {
        rig.trail.outcome(request).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_throttle_lets_its_allowance_through_and_what_nobody_releases_lapses() {
    let mut rig = Setup::new(Backend::Embedded).set("detect.playbook.quarantine_for", "1s").start().await;
    rig.cli(&["incident", "throttle", "app", "--per-minute", "1"]).await.success();
    catch_up(&mut rig).await;
    assert_eq!(rig.outcome_of(json!({"user_id": "ada"})).await, "sent");
    assert_eq!(rig.outcome_of(json!({"user_id": "bob"})).await, "quarantine_lapsed");
    // An unknown account uses up a new allowance just as a known one does.
    rig.restart("token-worker", |_| {}).await;
    assert_eq!(rig.outcome_of(json!({"user_id": "nobody"})).await, "unknown_account");
    assert_eq!(rig.outcome_of(json!({"user_id": "bob"})).await, "quarantine_lapsed");
}

async fn accounts_and_callers_can_be_revoked_suspended_and_told(setup: Setup) {
    let mut rig = setup.with_users(3).start().await;
    let (admin, batch, url) = (
        new_key(&rig, "oncall", "admin").await,
        new_key(&rig, "batch", "request").await,
        admin_url(&mut rig),
    );
    let client = rig.client.clone();
    let act = async |key: &str, action: Value| {
        http::send(client.post(format!("{url}/v1/actions")).bearer_auth(key).json(&action)).await
    };
    let by_batch = rig.mailbox.reset_mail(&id(ask(&rig, &batch, "user0").await)).await.token();
    let [(_, ada), (_, bob), (_, bystander)] =
        [rig.link_for("ada").await, rig.link_for("bob").await, rig.link_for("user1").await];

    // An app may say that a password has changed elsewhere, and no more.
    for (key, action, outcome) in [
        ("rsk_wrong", json!({"action": "pause"}), (401, "unauthorized")),
        (&batch, json!({"action": "revoke-account", "user_id": "ada"}), (403, "forbidden")),
        (&rig.key, json!({"action": "suspend", "user_id": "ada"}), (403, "forbidden")),
        (&admin, json!({"action": "restore", "user_id": "ada"}), (400, "invalid_request")),
        (&rig.key, json!({"action": "revoke-account", "user_id": "ada"}), (200, "")),
        (&admin, json!({"action": "revoke-caller", "caller": "batch"}), (200, "")),
        (&admin, json!({"action": "suspend", "user_id": "bob"}), (200, "")),
        (&admin, json!({"action": "add-honey", "account": "CFO@example.com"}), (200, "")),
        (&admin, json!({"action": "add-honey", "account": "user2"}), (200, "")),
    ] {
        assert_eq!(act(key, action.clone()).await.outcome(), outcome, "{action}");
    }
    for path in ["overview", "standing", "quarantine", "trace/x"] {
        assert_eq!(
            http::send(client.get(format!("{url}/v1/{path}")).bearer_auth(&rig.key)).await.status,
            403,
            "{path}"
        );
    }
    let rotated = act(&admin, json!({"action": "rotate-key", "caller": "batch"})).await.json["key"]
        .as_str()
        .unwrap()
        .to_owned();
    assert_eq!(
        [ask(&rig, &rotated, "nobody").await.status, ask(&rig, &batch, "nobody").await.status],
        [202, 401]
    );
    rig.cli(&["callers", "revoke", "batch"]).await.success();
    eventually("the key to be refused", async || {
        (ask(&rig, &rotated, "nobody").await.status == 401).then_some(())
    })
    .await;

    catch_up(&mut rig).await;
    for token in [&by_batch, &ada, &bob] {
        assert_eq!(rig.redeem(token).await.outcome(), (400, "invalid_token"));
    }
    assert_eq!(rig.redeem(&bystander).await.status, 200);
    assert_eq!(rig.outcome_of(json!({"user_id": "bob"})).await, "suspended");
    for decoy in ["cfo@example.com", "user2@example.com"] {
        let request = rig.request(json!({"email": decoy})).await;
        assert_eq!(rig.trail.outcome(&request).await, "honey_account");
        assert_eq!(rig.trail.event(&request, "alert.raised").await["severity"], "critical");
    }
    let suspended =
        rig.trail.wait_for("the suspension", |record| record["event"] == "account.suspended").await;
    assert!(
        suspended["operator"] == "key:oncall" && !suspended.to_string().contains("\"bob\""),
        "{suspended}"
    );
    assert!(rig.cli(&["accounts", "suspended"]).await.success().contains("bob"));
    rig.cli(&["accounts", "restore", "bob"]).await.success();
    assert_eq!(rig.cli(&["accounts", "suspended", "--json"]).await.success(), "");

    let now = resetd_shared::time::Timestamp::now();
    let (from, to) = ((now - std::time::Duration::from_hours(1)).to_string(), now.to_string());
    let notify = ["incident", "notify", "--from", &from, "--to", &to];
    assert!(rig.cli(&notify).await.success().starts_with("4 account(s)"));
    // The second order takes in the first one's account, which must not be told twice.
    for more in [&["--caller", "batch", "--send"][..], &["--send"]] {
        rig.cli(&[&notify[..], more].concat()).await.success();
    }
    let is_notice = |text: &str| text.contains("unusual password-reset activity");
    rig.trail.wait_for_count("the notices", 4, |record| record["event"] == "notice.queued").await;
    let notices = eventually("the notices", async || {
        Some(rig.mailbox.all().into_iter().filter(|mail| is_notice(&mail.text)).collect::<Vec<_>>())
            .filter(|found| found.len() >= 4)
    });
    let mut told: Vec<String> = notices.await.into_iter().flat_map(|mail| mail.recipients).collect();
    told.sort();
    assert_eq!(told, ["ada", "bob", "user0", "user1"].map(|user| format!("{user}@example.com")));
}
