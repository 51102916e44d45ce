//! Second factors and fresh links, through the API and the HTTP directory.

use resetd_tests::directory::{Fault, TOTP_CODE};
use resetd_tests::http::Answer;
use resetd_tests::rig::{Backend, PASSWORD, Rig, Setup};
use serde_json::{Value, json};

use crate::redeeming::CHANGED;

on_both_logs!(
    an_account_with_totp_needs_a_code_and_none_works_twice,
    another_device_gets_a_fresh_link_and_the_first_is_not_spent,
);

const STEP_UP: (u16, &str) = (403, "step_up_required");

pub fn enrol(rig: &Rig, user_id: &str, factors: &[&str]) {
    rig.directory.change(user_id, |account| drop(account.extra.insert("factors".into(), json!(factors))));
}

async fn redeem(rig: &Rig, token: &str, field: &str, value: impl Into<Value>) -> Answer {
    rig.post("/v1/tokens/redeem", json!({"token": token, "new_password": PASSWORD, field: value.into()}))
        .await
}

async fn an_account_with_totp_needs_a_code_and_none_works_twice(setup: Setup) {
    let mut rig = setup.start().await;
    enrol(&rig, "ada", &["totp"]);
    let (id, token) = rig.link_for("ada").await;
    for code in [Value::Null, "".into()] {
        let refused = redeem(&rig, &token, "totp", code).await;
        assert_eq!((refused.outcome(), &refused.json["factors"]), (STEP_UP, &json!(["totp"])));
    }
    assert_eq!(rig.post("/v1/tokens/redeem", json!({"token": token})).await.outcome(), STEP_UP);
    assert_eq!(redeem(&rig, &token, "totp", "000000").await.json["result"], "wrong");
    rig.directory.fail("verify-totp", Fault::Answer(500, ""));
    assert_eq!(redeem(&rig, &token, "totp", TOTP_CODE).await.outcome(), (503, "unavailable"));
    rig.directory.recover();
    assert!(rig.directory.account("ada").passwords.is_empty());
    assert_eq!(redeem(&rig, &token, "totp", TOTP_CODE).await.outcome(), CHANGED);
    assert_eq!(rig.trail.event(&id, "step_up.failed").await["factor"], "totp");

    // This directory would take the code again, so it is resetd that remembers.
    rig.cli(&["keys", "rotate", "state", "--after", "0s"]).await.success();
    rig.restart("token-worker", |data| std::fs::remove_file(data.join("tokens.sqlite")).unwrap()).await;
    let (id, token) = rig.link_for("ada").await;
    for code in [TOTP_CODE, &format!("{} {}", &TOTP_CODE[..3], &TOTP_CODE[3..]), "000001", "000002", "000003"]
    {
        assert_eq!(redeem(&rig, &token, "totp", code).await.json["result"], "wrong", "{code}");
    }
    assert_eq!(rig.trail.event(&id, "token.revoked").await["reason"], "too_many_attempts");
    assert_eq!(rig.redeem(&token).await.outcome(), (400, "invalid_token"));
    assert_eq!(rig.directory.account("ada").passwords.len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn guesses_in_parallel_are_all_counted_and_the_account_has_a_daily_total() {
    let rig = Setup::new(Backend::Embedded).set("limits.factors.wrong_per_day", 7).start().await;
    enrol(&rig, "ada", &["totp"]);
    let (_, token) = rig.link_for("ada").await;
    let mut round = 0;
    while rig.redeem(&token).await.status != 400 {
        round += 1;
        let guesses = (0..20).map(|number| {
            let body =
                json!({"token": token, "new_password": PASSWORD, "totp": format!("{round:03}{number:03}")});
            resetd_tests::http::send(rig.anonymous("/v1/tokens/redeem").json(&body))
        });
        guesses.collect::<tokio::task::JoinSet<_>>().join_all().await;
    }
    assert_eq!(rig.directory.account("ada").codes_tried, 5);

    let (_, token) = rig.link_for("ada").await;
    for code in ["900001", "900002"] {
        assert_eq!(redeem(&rig, &token, "totp", code).await.outcome(), STEP_UP);
    }
    assert_eq!(redeem(&rig, &token, "totp", TOTP_CODE).await.outcome(), (429, "too_many_attempts"));
    assert_eq!(rig.directory.account("ada").codes_tried, 7);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_push_passes_only_with_its_number_and_for_its_own_link() {
    let rig = Setup::new(Backend::Embedded).start().await;
    enrol(&rig, "ada", &["totp", "push"]);
    let ((_, token), (_, other)) = (rig.link_for("ada").await, rig.link_for("ada").await);
    assert_eq!(
        rig.post("/v1/tokens/check", json!({"token": token})).await.json["factors"],
        json!(["push", "totp"])
    );
    let start =
        async || rig.post("/v1/tokens/challenge", json!({"token": token, "factor": "push"})).await.json;

    for answer in [json!({"status": "denied"}), json!({"status": "approved", "number": 1})] {
        let push = start().await;
        assert_eq!(redeem(&rig, &token, "push", push["challenge"].clone()).await.json["result"], "pending");
        rig.directory.answer_push("ada", answer);
        assert_eq!(redeem(&rig, &token, "push", push["challenge"].clone()).await.json["result"], "wrong");
    }
    let push = start().await;
    rig.directory.answer_push("ada", json!({"status": "approved", "number": push["number"]}));
    assert_eq!(redeem(&rig, &other, "push", push["challenge"].clone()).await.json["result"], "wrong");
    assert!(rig.directory.account("ada").passwords.is_empty());
    let push = start().await;
    rig.directory.answer_push("ada", json!({"status": "approved", "number": push["number"]}));
    assert_eq!(redeem(&rig, &token, "push", push["challenge"].clone()).await.outcome(), CHANGED);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_factor_that_cannot_be_checked_is_never_waived() {
    let rig = Setup::new(Backend::Embedded).start().await;
    let (_, token) = rig.link_for("ada").await;
    for factor in ["sms", "webauthn"] {
        enrol(&rig, "ada", &[factor]);
        let refused = redeem(&rig, &token, "totp", TOTP_CODE).await;
        assert_eq!((refused.outcome(), &refused.json["factors"]), (STEP_UP, &json!([])));
    }
}

async fn another_device_gets_a_fresh_link_and_the_first_is_not_spent(setup: Setup) {
    let rig = setup.set("limits.account.max", 1).start().await;
    let id = rig.request(json!({"user_id": "ada", "ip": "198.51.100.23", "device": "laptop"})).await;
    let token = rig.mailbox.reset_mail(&id).await.token();
    let phone = |token: &str| json!({"token": token, "ip": "203.0.113.9", "device": "phone", "new_password": PASSWORD});
    let refused = rig.post("/v1/tokens/redeem", phone(&token)).await;
    assert_eq!((refused.outcome(), &refused.json["fresh_link"]), ((403, "context_mismatch"), &json!(true)));

    assert_eq!(rig.post("/v1/tokens/fresh-link", phone(&token)).await.status, 202);
    assert_eq!(rig.post("/v1/tokens/fresh-link", phone(&token)).await.json["fresh_link"], false);
    let fresh = rig.mailbox.wait_for("the fresh link", |mail| mail.correlation_id() != id).await;
    assert_eq!(fresh.recipients, ["ada@example.com"]);
    assert_eq!(rig.trail.event(fresh.correlation_id(), "token.issued").await["exception"], "fresh_link");
    let laptop = json!({"token": token, "device": "laptop"});
    assert_eq!(rig.post("/v1/tokens/check", laptop).await.outcome(), (200, "valid"));
    assert_eq!(rig.post("/v1/tokens/redeem", phone(&fresh.token())).await.outcome(), CHANGED);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_weak_password_is_refused_before_the_claim_with_its_reason() {
    let rig = Setup::new(Backend::Embedded).start().await;
    let (id, token) = rig.link_for("ada").await;
    for (password, reason) in [("fourteen chars", "at least 15"), ("passwordpassword1", "easy to guess")] {
        let refused = redeem(&rig, &token, "new_password", password).await;
        assert!(refused.status == 422 && refused.text.contains(reason), "{}", refused.text);
    }
    assert_eq!(rig.redeem(&token).await.outcome(), CHANGED);
    rig.trail.event(&id, "password.changed").await;
    assert_eq!(rig.trail.story(&id).iter().filter(|event| *event == "token.validated").count(), 1);
}
