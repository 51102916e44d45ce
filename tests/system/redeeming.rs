//! From a link to a changed password, once.

use resetd_tests::directory::BREACHED_PASSWORD;
use resetd_tests::rig::{Backend, PASSWORD, Rig, Setup};
use resetd_tests::{eventually, http, kcat};
use serde_json::{Value, json};

on_both_logs!(
    a_link_changes_the_password_once_and_ends_the_others,
    twenty_redemptions_at_once_change_one_password,
    a_link_dies_when_the_account_changes_elsewhere,
    a_refusal_does_not_burn_the_link,
    a_caller_can_set_the_password_itself,
    an_expired_link_gets_the_same_answer_as_a_forged_one,
    a_spent_link_stays_spent_when_the_projection_is_rebuilt,
    no_log_topic_or_file_holds_a_token_or_a_password,
    the_built_in_directory_takes_the_new_password,
);

pub const CHANGED: (u16, &str) = (200, "password_changed");
pub const INVALID: (u16, &str) = (400, "invalid_token");

async fn a_link_changes_the_password_once_and_ends_the_others(setup: Setup) {
    let rig = setup.start().await;
    let context = json!({"email": "ada@example.com", "ip": "198.51.100.23", "device": "laptop", "user_agent": "Firefox"});
    let id = rig.request(context).await;
    let token = rig.mailbox.reset_mail(&id).await.token();
    let (later_id, later) = rig.link_for("ada").await;
    rig.trail.event(&id, "email.sent").await;

    assert_eq!(
        rig.post("/v1/tokens/check", json!({"token": token, "device": "laptop"})).await.outcome(),
        (200, "valid")
    );
    let redeem = json!({"token": token, "new_password": PASSWORD, "ip": "198.51.100.200", "device": "phone"});
    assert_eq!(
        rig.post("/v1/tokens/redeem", redeem.clone()).await.json,
        json!({"status": "password_changed", "user_id": "ada"})
    );
    assert_eq!(rig.post("/v1/tokens/redeem", redeem).await.outcome(), INVALID);
    assert_eq!(rig.redeem(&later).await.outcome(), INVALID);

    assert_eq!(rig.mailbox.notice(&id).await.recipients, ["ada@example.com"]);
    rig.trail.event(&id, "notice.sent").await;
    rig.trail.event(&id, "sessions.revoked").await;
    assert_eq!(rig.trail.event(&later_id, "token.revoked").await["reason"], "superseded");
    let ada = rig.directory.account("ada");
    assert_eq!((ada.passwords, ada.session_revocations), (vec![PASSWORD.to_owned()], 1));
    let start = [
        "reset.requested",
        "token.issued",
        "email.sent",
        "token.validated",
        "token.validated",
        "password.changed",
    ];
    assert_eq!(rig.trail.story(&id)[..6], start);
    let spent = rig.trail.select(|record| record["used"] == true);
    assert_eq!(spent[0]["context"], json!({"device": "different", "network": "same"}));

    rig.trail.wait_for("the second try", |record| record["detail"] == "used").await;
    let trace = eventually("the trace", async || {
        Some(rig.cli(&["trace", &id]).await.success()).filter(|trace| trace.contains("detail=used"))
    })
    .await;
    assert!(
        trace.contains("ip=198.51.100.0/24") && trace.contains("reply=\"250 2.0.0 Ok: queued\""),
        "{trace}"
    );
    rig.cli(&["trace", "no-such-id"]).await.fails_with("no record with the correlation id");
}

async fn twenty_redemptions_at_once_change_one_password(setup: Setup) {
    let mut rig = setup.start().await;
    if rig.backend == Backend::Kafka {
        rig.add_replica("ingest", &[]).ready().await;
    }
    let ports = [rig.port, rig.replicas.last().unwrap().port];
    let (id, token) = rig.link_for("ada").await;
    let attempts = (0..20).map(|n| {
        let request = rig.client.post(format!("http://127.0.0.1:{}/v1/tokens/redeem", ports[n % 2]));
        http::send(request.json(&json!({"token": token, "new_password": format!("{PASSWORD} {n}")})))
    });
    let answers = attempts.collect::<tokio::task::JoinSet<_>>().join_all().await;
    assert_eq!(answers.iter().filter(|answer| answer.outcome() == CHANGED).count(), 1);
    assert!(
        answers.iter().all(|answer| [CHANGED, INVALID, (409, "in_progress")].contains(&answer.outcome())),
        "{answers:?}"
    );

    // A later mail to the same account shows that nothing more is queued.
    rig.mailbox.notice(&id).await;
    assert_eq!(rig.outcome_of(json!({"user_id": "ada"})).await, "sent");
    assert_eq!(rig.mailbox.all().iter().filter(|mail| mail.link().is_none()).count(), 1);
    assert_eq!(rig.directory.account("ada").passwords.len(), 1);
}

async fn a_link_dies_when_the_account_changes_elsewhere(setup: Setup) {
    let rig = setup.start().await;
    let changes: [fn(&mut resetd_tests::directory::Account); 3] = [
        |account| account.passwords.push("set elsewhere".into()),
        |account| account.email = "new@example.com".into(),
        |account| drop(account.extra.insert("disabled".into(), true.into())),
    ];
    for change in changes {
        let (id, token) = rig.link_for("ada").await;
        rig.directory.change("ada", change);
        assert_eq!(rig.redeem(&token).await.outcome(), INVALID);
        assert_eq!(rig.trail.event(&id, "token.revoked").await["reason"], "account_changed");
    }
    assert_eq!(rig.directory.account("ada").passwords, ["set elsewhere"]);
}

async fn a_refusal_does_not_burn_the_link(setup: Setup) {
    let rig = setup.start().await;
    let id =
        rig.request(json!({"email": "ada@example.com", "ip": "198.51.100.23", "device": "laptop"})).await;
    let token = rig.mailbox.reset_mail(&id).await.token();
    let body = |device: &str, password: Value| json!({"token": token, "ip": "203.0.113.9", "device": device, "new_password": password, "totp": "123456"});

    assert_eq!(
        rig.post("/v1/tokens/check", body("phone", Value::Null)).await.outcome(),
        (200, "context_mismatch")
    );
    assert_eq!(
        rig.post("/v1/tokens/redeem", body("phone", PASSWORD.into())).await.outcome(),
        (403, "context_mismatch")
    );
    // Without a key, the address in the body counts for nothing.
    let spoofed = json!({"token": token, "ip": "198.51.100.23", "new_password": PASSWORD});
    assert_eq!(
        http::send(rig.anonymous("/v1/tokens/redeem").json(&spoofed)).await.outcome(),
        (403, "context_mismatch")
    );

    assert_eq!(
        rig.post("/v1/tokens/redeem", body("laptop", "".into())).await.outcome(),
        (422, "password_rejected")
    );
    let rejected = rig.post("/v1/tokens/redeem", body("laptop", BREACHED_PASSWORD.into())).await;
    assert_eq!(
        (rejected.outcome(), &rejected.json["detail"]),
        ((422, "password_rejected"), &json!("Seen in a <breach>."))
    );

    // Mail alone never resets an account with a second factor, even one enrolled after the request.
    rig.directory.change("ada", |ada| drop(ada.extra.insert("factors".into(), json!(["totp"]))));
    let no_code = json!({"token": token, "device": "laptop", "new_password": PASSWORD});
    for attempt in [no_code, body("laptop", Value::Null)] {
        assert_eq!(rig.post("/v1/tokens/redeem", attempt).await.outcome(), (403, "step_up_required"));
    }
    assert_eq!(
        rig.post("/v1/tokens/check", body("laptop", Value::Null)).await.json["factors"],
        json!(["totp"])
    );
    assert!(rig.directory.account("ada").passwords.is_empty());

    rig.directory.change("ada", |ada| ada.extra.clear());
    assert_eq!(rig.post("/v1/tokens/redeem", body("laptop", PASSWORD.into())).await.outcome(), CHANGED);
}

async fn a_caller_can_set_the_password_itself(setup: Setup) {
    let rig = setup.start().await;
    let other = rig.cli(&["callers", "add", "other"]).await.success();
    for (user_id, completion) in [("ada", "token"), ("bob", "user_id")] {
        let (id, token) = rig.link_for(user_id).await;
        let redeem = json!({"token": token});
        let complete = json!({completion: if completion == "token" { &token } else { user_id }});
        assert_eq!(
            rig.post("/v1/resets/complete", complete.clone()).await.outcome(),
            (409, "nothing_to_complete")
        );
        assert_eq!(
            http::send(rig.anonymous("/v1/tokens/redeem").json(&redeem)).await.json["field"],
            "new_password"
        );

        assert_eq!(
            rig.post("/v1/tokens/redeem", redeem.clone()).await.json,
            json!({"status": "redeemed", "user_id": user_id})
        );
        assert_eq!(rig.post("/v1/tokens/redeem", redeem).await.outcome(), INVALID);
        let completing = || rig.anonymous("/v1/resets/complete").json(&complete);
        assert_eq!(http::send(completing()).await.status, 401);
        assert_eq!(
            http::send(completing().bearer_auth(other.trim())).await.outcome(),
            (409, "nothing_to_complete")
        );
        for _ in 0..2 {
            assert_eq!(rig.post("/v1/resets/complete", complete.clone()).await.outcome(), CHANGED);
        }
        rig.trail.event(&id, "notice.sent").await;
        rig.trail.event(&id, "sessions.revoked").await;
        assert_eq!(rig.trail.story(&id).iter().filter(|event| *event == "password.changed").count(), 1);
        assert!(rig.directory.account(user_id).passwords.is_empty());
    }
}

async fn an_expired_link_gets_the_same_answer_as_a_forged_one(setup: Setup) {
    let rig = setup.set("token.ttl", "8s").start().await;
    let (_, token) = rig.link_for("ada").await;
    let check = async || {
        Some(rig.post("/v1/tokens/check", json!({"token": token})).await)
            .filter(|answer| answer.status != 200)
    };
    assert_eq!(eventually("the link to expire", check).await.outcome(), INVALID);
    let expired = rig.redeem(&token).await;
    for forged in [&token[..token.len() - 2], "v1..", ""] {
        assert_eq!(rig.redeem(forged).await.text, expired.text);
    }
    assert_eq!(expired.outcome(), INVALID);
    rig.trail
        .wait_for("the forgery", |record| {
            record["reason"] == "invalid_token" && record["detail"] == "malformed"
        })
        .await;
}

type Row = (String, String, String, String, String, bool, Option<String>, Option<String>);

fn password_resets(rig: &mut Rig) -> Vec<Row> {
    let db = rusqlite::Connection::open(rig.replica("token-worker").data_dir.join("tokens.sqlite")).unwrap();
    let sql = "SELECT id, user_id, jti, created_at, expires_at, used, request_ip, request_ua FROM password_resets ORDER BY user_id";
    db.prepare(sql).unwrap().query_map([], |row| row.try_into()).unwrap().map(Result::unwrap).collect()
}

/// The directory's password never changes here, so only the log can say that the token is spent.
async fn a_spent_link_stays_spent_when_the_projection_is_rebuilt(setup: Setup) {
    let mut rig = setup.start().await;
    let (id, spent) = rig.link_for("ada").await;
    let bobs = rig.request(json!({"user_id": "bob", "ip": "198.51.100.23", "user_agent": "x'); DROP TABLE accounts; --", "device": "d"})).await;
    let unspent = rig.mailbox.reset_mail(&bobs).await.token();
    assert_eq!(rig.post("/v1/tokens/redeem", json!({"token": spent})).await.status, 200);
    assert_eq!(rig.post("/v1/resets/complete", json!({"token": spent})).await.status, 200);
    rig.trail.event(&id, "sessions.revoked").await;
    rig.trail.event(&id, "notice.sent").await;
    let rows = password_resets(&mut rig);
    assert_eq!((rows[0].5, rows[1].5, rows[1].6.as_deref()), (true, false, Some("198.51.100.23")));

    let damages: [fn(&std::path::Path); 2] =
        [|file| std::fs::remove_file(file).unwrap(), |file| std::fs::write(file, [7; 9000]).unwrap()];
    for damage in damages {
        rig.restart("token-worker", |data| damage(&data.join("tokens.sqlite"))).await;
        assert_eq!(password_resets(&mut rig), rows);
        assert_eq!(rig.redeem(&spent).await.outcome(), INVALID);
        assert!(
            rig.replica("token-worker").metric("resetd_restore_records_total{stage=\"accounts\"}").await
                >= 6.0
        );
    }
    assert!(rig.replica("token-worker").daemon.log().contains("corrupt"));
    assert_eq!(
        (rig.mailbox.all().len(), rig.directory.account("ada").session_revocations),
        (3, 1),
        "a replay has no effects"
    );
    assert_eq!(rig.post("/v1/tokens/redeem", json!({"token": unspent, "device": "d"})).await.status, 200);
}

async fn no_log_topic_or_file_holds_a_token_or_a_password(setup: Setup) {
    let mut rig = setup.set("logging.level", "trace").start().await;
    let (id, token) = rig.link_for("ada").await;
    http::send(rig.client.get(rig.url(&format!("/reset?token={token}")))).await;
    rig.post("/v1/tokens/redeem", json!({"token": token, "new_password": BREACHED_PASSWORD})).await;
    let mut haystacks =
        vec![rig.post("/v1/tokens/redeem", json!({"token": [token], "new_password": [PASSWORD]})).await.text];
    assert_eq!(rig.redeem(&token).await.outcome(), CHANGED);
    haystacks.push(rig.redeem(&token).await.text);
    rig.trail.event(&id, "notice.sent").await;

    let mut logs = String::new();
    for replica in &rig.replicas {
        logs += &(replica.daemon.log() + &replica.admin("/metrics").await.unwrap().text);
        for file in replica.data_dir.read_dir().into_iter().flatten() {
            haystacks
                .push(String::from_utf8_lossy(&std::fs::read(file.unwrap().path()).unwrap()).into_owned());
        }
    }
    if rig.backend == Backend::Kafka {
        for topic in resetd_shared::log::Topic::ALL {
            haystacks.push(kcat::consume(&rig.brokers(), &rig.topic(topic.suffix()), "%k %h %s\n").await);
        }
    }
    let export = rig.cli(&["audit", "export"]).await.success();
    assert!(!(logs.clone() + &export).contains("ada@example.com") && !export.contains("\"ada\""));
    assert!(
        haystacks.iter().filter(|haystack| haystack.contains(&id)).count() >= 3,
        "the search covers real data"
    );
    haystacks.extend([logs, export]);
    for secret in [
        token.rsplit('.').next().unwrap(),
        rig.mailbox.all()[0].report_link().rsplit('.').next().unwrap(),
        PASSWORD,
        BREACHED_PASSWORD,
        &rig.key.clone(),
        &rig.directory.secret,
    ] {
        assert!(haystacks.iter().all(|haystack| !haystack.contains(secret)), "{secret} leaked");
    }
    for replica in &mut rig.replicas {
        replica.daemon.terminate().await;
        assert!(
            replica
                .daemon
                .log()
                .lines()
                .all(|line| serde_json::from_str::<Value>(line).is_ok_and(|line| line["level"].is_string()))
        );
    }
}

async fn the_built_in_directory_takes_the_new_password(setup: Setup) {
    let rig = setup.set("directory.url", Value::Null).set("directory.file", "accounts.sqlite").start().await;
    std::fs::write(rig.path("accounts.csv"), "user_id,email\n007,Eve@Example.com\n").unwrap();
    assert_eq!(
        rig.cli(&["accounts", "import", rig.path("accounts.csv").to_str().unwrap()]).await.success(),
        "imported 1 account\n"
    );
    let id = rig.request(json!({"email": "eve@example.com"})).await;
    let token = rig.mailbox.reset_mail(&id).await.token();
    assert_eq!(
        rig.post("/v1/tokens/redeem", json!({"token": token, "new_password": "short"})).await.outcome(),
        (422, "password_rejected")
    );
    assert_eq!(rig.redeem(&token).await.json["user_id"], "007");
    rig.trail.event(&id, "sessions.revoked").await;

    let verify = async |email: &str, password: &str| {
        rig.post("/v1/passwords/verify", json!({"email": email, "password": password})).await.json
    };
    let login = verify("EVE@example.com", PASSWORD).await;
    assert!(
        login["valid"] == true && login["user_id"] == "007" && login["sessions_revoked_at"].is_string(),
        "{login}"
    );
    assert_eq!(
        [verify("eve@example.com", "wrong").await, verify("nobody@example.com", PASSWORD).await],
        [json!({"valid": false}), json!({"valid": false})]
    );
    assert_eq!(
        http::send(
            rig.anonymous("/v1/passwords/verify").json(&json!({"user_id": "007", "password": PASSWORD}))
        )
        .await
        .status,
        401
    );
}
