//! From a request to its one outcome.

use resetd_tests::http;
use resetd_tests::rig::Setup;
use serde_json::{Value, json};

on_both_logs!(
    every_request_gets_the_same_answer_and_its_own_outcome,
    mail_goes_only_to_the_directory_s_address,
    the_account_limit_holds_across_spellings_a_restart_and_a_rebuild,
    a_repeated_request_id_mints_nothing_new,
    the_gap_between_mails_yields_only_to_the_override_scope,
);

async fn every_request_gets_the_same_answer_and_its_own_outcome(setup: Setup) {
    setup.directory.records().add("gone", "gone@example.com").extra.insert("disabled".into(), true.into());
    let mut rig = setup.set("limits.account.max", 1).start().await;
    let mut answers = Vec::new();
    for (email, outcome) in [
        ("\u{feff} ADA@Example.com ", "sent"),
        ("ada@example.com", "account_limit"),
        ("nobody@example.com", "unknown_account"),
        ("gone@example.com", "disabled_account"),
    ] {
        let mut answer =
            http::send(rig.anonymous("/v1/resets").body(format!("\u{feff}{}", json!({"email": email}))))
                .await;
        let id = answer.json["correlation_id"].as_str().unwrap();
        assert_eq!(rig.trail.outcome(id).await, outcome);
        assert_eq!(rig.trail.story(id)[0], "reset.requested");
        answer.headers.remove("date");
        answers.push((answer.status, answer.headers, answer.text.replace(id, "ID")));
    }
    // The same again with the mail server gone and the directory hanging: an answer that waits for
    // neither cannot be timed to tell accounts apart.
    rig.mailbox.stop().await;
    rig.directory.fail("lookup", resetd_tests::directory::Fault::Hang);
    for email in ["bob@example.com", "bob@example.com", "nobody@example.com", "nobody@example.com"] {
        let mut answer = http::send(rig.anonymous("/v1/resets").json(&json!({"email": email}))).await;
        answer.headers.remove("date");
        answers.push((
            answer.status,
            answer.headers,
            answer.text.replace(answer.json["correlation_id"].as_str().unwrap(), "ID"),
        ));
    }
    assert!(answers.iter().all(|answer| answer.0 == 202 && *answer == answers[0]), "{answers:#?}");
    assert_eq!(rig.mailbox.all().len(), 1);
}

/// A sloppy directory folds a dotless i onto a real account (as in Django's CVE-2019-19844).
async fn mail_goes_only_to_the_directory_s_address(setup: Setup) {
    setup.directory.records().add("mike", "Mike@example.org");
    setup.directory.records().addresses.insert("mıke@example.org".into(), "mike".into());
    setup.directory.records().add("split", "split@example.org\r\nRCPT TO:<eve@example.net>");
    let rig = setup.start().await;
    let mail = rig.mailbox.reset_mail(&rig.request(json!({"email": "mıke@example.org"})).await).await;
    assert_eq!(
        (mail.recipients, mail.headers["to"].as_str()),
        (vec!["Mike@example.org".to_owned()], "Mike@example.org")
    );
    assert_eq!(rig.outcome_of(json!({"user_id": "split"})).await, "invalid_address");
}

async fn the_account_limit_holds_across_spellings_a_restart_and_a_rebuild(setup: Setup) {
    let mut rig = setup.start().await;
    let mut outcomes = Vec::new();
    for numbers in [0..2, 2..50, 50..100] {
        let mut ids = Vec::new();
        for number in numbers.clone() {
            let upper =
                |(at, c): (usize, char)| if number >> (at % 7) & 1 == 1 { c.to_ascii_uppercase() } else { c };
            ids.push(
                rig.request(
                    json!({"email": "ada@example.com".char_indices().map(upper).collect::<String>()}),
                )
                .await,
            );
        }
        for id in ids {
            outcomes.push(rig.trail.outcome(&id).await);
        }
        match numbers.end {
            2 => rig.restart("token-worker", |_| {}).await,
            50 => {
                rig.restart("token-worker", |data| std::fs::remove_file(data.join("tokens.sqlite")).unwrap())
                    .await
            }
            _ => {}
        }
    }
    let count = |name: &str| outcomes.iter().filter(|outcome| *outcome == name).count();
    assert_eq!((count("sent"), count("account_limit"), rig.mailbox.all().len()), (3, 97, 3));
}

async fn a_repeated_request_id_mints_nothing_new(setup: Setup) {
    let mut rig = setup.start().await;
    let request = json!({"email": "ada@example.com", "request_id": "r-1"});
    assert_eq!(rig.outcome_of(request.clone()).await, "sent");
    assert_eq!(rig.outcome_of(request.clone()).await, "duplicate");
    rig.restart("token-worker", |data| std::fs::remove_file(data.join("tokens.sqlite")).unwrap()).await;
    rig.publish(
        json!({"user_id": "ada", "request_id": "r-1", "correlation_id": "again"}).to_string(),
        vec![],
    )
    .await;
    assert_eq!(rig.trail.outcome("again").await, "duplicate");
    assert_eq!(rig.outcome_of(json!({"email": "bob@example.com", "request_id": "r-1"})).await, "sent");
}

async fn the_gap_between_mails_yields_only_to_the_override_scope(setup: Setup) {
    let mut rig = setup.set("limits.account.cooldown", Value::Null).start().await;
    let request = json!({"email": "ada@example.com", "origin": {"source": "http", "received_at": 0, "may_override": true}});
    assert_eq!(rig.outcome_of(request.clone()).await, "sent");
    assert_eq!(rig.outcome_of(request.clone()).await, "account_limit");
    rig.key = rig.cli(&["callers", "add", "support", "--scope", "override"]).await.success().trim().into();
    let id = rig.request(request).await;
    let issued = rig.trail.event(&id, "token.issued").await;
    assert_eq!((&issued["overridden"], &issued["caller"]), (&json!(true), &json!("support")));
}
