//! `resetd explain`, and what `trace` and `status` say of work that waits.

use resetd_tests::directory::Fault;
use resetd_tests::process::finish;
use resetd_tests::rig::{Backend, Setup};
use resetd_tests::{eventually, http};
use serde_json::{Value, json};

use super::{bounce, explain, explained};
use crate::incidents::{admin_url, new_key};

on_both_logs!(each_outcome_is_told_from_an_address, a_request_that_waits_says_what_for);

async fn each_outcome_is_told_from_an_address(setup: Setup) {
    setup.directory.records().add("gone", "gone@example.com");
    let rig = setup.set("limits.account.max", 1).start().await;
    let ask = async |email: &str| {
        let id = rig.request(json!({"email": email})).await;
        rig.trail.outcome(&id).await;
        id
    };
    let (mailed, limited) = (ask("ada@example.com").await, ask("Ada@Example.com").await);
    let brief = |lines: Vec<Value>| {
        Value::from_iter(lines.iter().map(|it| json!([it["correlation_id"], it["outcome"], it["reason"]])))
    };
    let expected = json!([[limited, "failed", "account_limit"], [mailed, "mailed", null]]);
    assert_eq!(brief(explain(&rig, "ADA@example.com").await), expected);
    assert_eq!(brief(explain(&rig, "ada").await), expected);

    // Two people under one correlation id.
    for email in ["nobody@example.com", "other@example.com"] {
        rig.request(json!({"email": email, "correlation_id": "shared"})).await;
    }
    explained(&rig, "other@example.com", "shared", ("outcome", "failed")).await;
    explained(&rig, "nobody@example.com", "shared", ("outcome", "failed")).await;
    assert_eq!(
        brief(explain(&rig, "nobody@example.com").await),
        json!([["shared", "failed", "unknown_account"]])
    );
    let text = rig.cli(&["explain", "never@example.com"]).await.success();
    assert!(text.contains("No account has") && text.contains("No request was found"), "{text}");

    let refused = ask("gone@example.com").await;
    let line = explained(&rig, "gone@example.com", &refused, ("reason", "recipient_refused")).await;
    assert!(line["reply"].as_str().unwrap().contains("no such user"), "{line}");
    let bounced = ask("bob@example.com").await;
    bounce(&rig, &bounced).await;
    explained(&rig, "bob@example.com", &bounced, ("reason", "hard")).await;
    eventually("the suppression", async || {
        rig.cli(&["explain", "bob"]).await.success().contains("is suppressed").then_some(())
    })
    .await;
    rig.cli(&["accounts", "send-link", "bob"]).await.fails_with("has bounced");

    let said = rig.cli(&["accounts", "send-link", "ada@example.com"]).await.success();
    let sent = said.split_whitespace().last().unwrap();
    assert_eq!(rig.redeem(&rig.mailbox.reset_mail(sent).await.token()).await.status, 200);
    explained(&rig, "ada@example.com", sent, ("outcome", "changed")).await;

    rig.cli(&["mail", "unsuppress", "bob"]).await.success();
    let said = rig.cli(&["accounts", "send-link", "bob"]).await.success();
    rig.trail.event(said.split_whitespace().last().unwrap(), "email.sent").await;
    rig.cli(&["accounts", "suspend", "bob"]).await.success();
    assert!(explain(&rig, "bob").await[0]["explanation"].as_str().unwrap().contains("revoked its link"));

    let export = rig.cli(&["audit", "export"]).await.success();
    assert!(["ada@", "nobody@", "never@", "gone@"].iter().all(|name| !export.contains(name)));
    for who in ["ada", "never@example.com"] {
        let looks =
            rig.cli(&["audit", "search", "--account", who, "--event", "person.looked_up"]).await.success();
        assert!(looks.contains("operator="), "{who}");
    }
    assert!(export.lines().all(|line| !line.contains("person.looked_up") || !line.contains("\"personal\"")));
}

async fn a_request_that_waits_says_what_for(setup: Setup) {
    setup.directory.records().add("later", "later@example.com");
    let mut rig = setup.start().await;
    let (key, url) = (new_key(&rig, "desk", "support").await, admin_url(&mut rig));
    let deferred = rig.request(json!({"email": "later@example.com"})).await;
    let line = explained(&rig, "later@example.com", &deferred, ("waiting_for", "relay")).await;
    assert!(line["outcome"] == "waiting" && line["reply"].as_str().unwrap().starts_with("451"), "{line}");
    let text = rig.cli(&["trace", &deferred]).await.success();
    assert!(text.contains("waiting for the mail server") && text.contains("greylisted"), "{text}");

    let batch = new_key(&rig, "batch", "request").await;
    rig.cli(&["incident", "pause-caller", "batch"]).await.success();
    rig.restart("token-worker", |_| {}).await;
    let asking = json!({"email": "bob@example.com", "correlation_id": "held"});
    http::send(rig.anonymous("/v1/resets").bearer_auth(&batch).json(&asking)).await;
    assert_eq!(
        explained(&rig, "bob@example.com", "held", ("waiting_for", "quarantine")).await["held_under"],
        "batch"
    );

    rig.directory.fail("lookup", Fault::Answer(503, ""));
    let stuck = rig.request(json!({"email": "ada@example.com"})).await;
    explained(&rig, "ada@example.com", &stuck, ("waiting_for", "directory")).await;
    assert!(rig.cli(&["trace", &stuck]).await.success().contains("waiting for the directory"));
    rig.cli(&["trace", "never-sent"]).await.fails_with("no record");
    let question = rig
        .client
        .post(format!("{url}/v1/explain"))
        .bearer_auth(&key)
        .json(&json!({"who": "ada@example.com"}));
    let answer = http::send(question).await.json;
    assert_eq!(answer["requests"][0]["waiting_for"], "directory", "{answer}");
    // Her earlier requests are found by her address alone.
    explained(&rig, "later@example.com", &deferred, ("waiting_for", "relay")).await;
    rig.directory.recover();
    explained(&rig, "ada@example.com", &stuck, ("outcome", "mailed")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn status_says_when_nothing_runs_and_reading_needs_no_secret_of_the_directory() {
    let mut rig = Setup::new(Backend::Embedded).start().await;
    assert_eq!(rig.outcome_of(json!({"email": "ada@example.com"})).await, "sent");
    assert!(rig.cli(&["status"]).await.success().contains("minting          on"));
    rig.replicas[0].daemon.terminate().await;
    let settings = std::fs::read_to_string(rig.path("resetd.toml")).unwrap();
    let without: Vec<&str> = settings.lines().filter(|line| !line.contains(&rig.directory.secret)).collect();
    std::fs::write(rig.path("resetd.toml"), without.join("\n")).unwrap();

    let status = rig.cli(&["status"]).await.success();
    assert!(status.contains("not running") && !status.contains("minting          on"), "{status}");
    assert!(
        rig.cli(&["audit", "search", "--account", "ada@example.com"])
            .await
            .success()
            .contains("token.issued")
    );
    assert_eq!(explain(&rig, "ada@example.com").await[0]["outcome"], "mailed");
    finish(&mut rig.command("resetd", &["run"])).await.fails_with("needs `directory.secret`");
}
