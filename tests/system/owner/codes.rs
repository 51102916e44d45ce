//! Typed codes.

use resetd_shared::log::Topic;
use resetd_tests::directory::TOTP_CODE;
use resetd_tests::http::{self, Answer};
use resetd_tests::rig::{Backend, PASSWORD, Rig, Setup};
use resetd_tests::visitor::Visitor;
use serde_json::{Value, json};

use super::{DONE, ask, choosing, count, site};
use crate::step_up::enrol;

on_both_logs!(a_code_works_once_only_for_its_request_and_is_nowhere_in_the_log);

/// The example of RFC 7636.
const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";
const INVALID: (u16, &str) = (400, "invalid_code");

fn mobile(setup: Setup) -> Setup {
    setup.set("apps.mobile.method", "code")
}

/// Returns the verifier.
async fn request(rig: &Rig, body: Value) -> String {
    let answer = http::send(rig.anonymous("/v1/resets").json(&body)).await;
    answer.json["code_verifier"].as_str().unwrap_or_else(|| panic!("{}", answer.text)).to_owned()
}

async fn guess(rig: &Rig, email: &str, verifier: &str, code: &str) -> Answer {
    http::send(
        rig.anonymous("/v1/codes/verify")
            .json(&json!({"email": email, "code_verifier": verifier, "code": code})),
    )
    .await
}

fn other_than(code: &str) -> String {
    format!("{:08}", (code.parse::<u32>().unwrap() + 1) % 100_000_000)
}

async fn a_code_works_once_only_for_its_request_and_is_nowhere_in_the_log(setup: Setup) {
    let mut rig = mobile(setup).start().await;
    let asking = json!({"email": "ada@example.com", "app": "mobile", "request_id": "first"});
    let verifier = request(&rig, asking.clone()).await;
    assert_eq!(request(&rig, asking).await, verifier, "a retry");
    let code = rig.mailbox.nth_secret(0).await;
    let stranger = request(&rig, json!({"email": "ada@example.com", "app": "mobile"})).await;
    rig.mailbox.nth_secret(1).await;
    assert!(
        rig.mailbox
            .all()
            .iter()
            .all(|mail| mail.link().is_none() && mail.html.contains(mail.code().unwrap()))
    );

    // The stranger's guesses use up only the stranger's code.
    let theirs = || guess(&rig, "ada@example.com", &stranger, &code);
    for refused in
        <[Answer; 6]>::from(tokio::join!(theirs(), theirs(), theirs(), theirs(), theirs(), theirs()))
    {
        assert_eq!(refused.outcome(), INVALID);
    }
    assert_eq!(guess(&rig, "bob@example.com", &verifier, &code).await.outcome(), INVALID);
    assert_eq!((count(&rig, "code.failed"), count(&rig, "token.revoked")), (5, 1));

    rig.cli(&["keys", "rotate", "token"]).await.success();
    let wide: String = code.chars().map(|c| char::from_u32(u32::from(c) + 0xfee0).unwrap()).collect();
    let mut tokens = Vec::new();
    for typed in [wide, format!(" {} - {} ", &code[..4], &code[4..])] {
        tokens.push(
            guess(&rig, "Ada@example.com", &verifier, &typed).await.json["token"]
                .as_str()
                .unwrap()
                .to_owned(),
        );
    }
    let redeem = async |token: &str| {
        http::send(
            rig.anonymous("/v1/tokens/redeem").json(&json!({"token": token, "new_password": PASSWORD})),
        )
        .await
        .status
    };
    assert_eq!([redeem(&tokens[0]).await, redeem(&tokens[1]).await], [200, 400]);
    assert_eq!(guess(&rig, "ada@example.com", &verifier, &code).await.outcome(), INVALID);

    rig.trail.wait_for("the notice", |record| record["event"] == "notice.sent").await;
    let mut written: String =
        Topic::ALL.into_iter().flat_map(|topic| rig.read(topic)).map(|record| record.to_string()).collect();
    written.extend(rig.replicas.iter_mut().map(|replica| replica.daemon.log()));
    let words: Vec<&str> = written.split(|c: char| !c.is_alphanumeric() && !"-_".contains(c)).collect();
    for secret in [&code, &verifier, tokens[0].rsplit('.').next().unwrap()] {
        assert!(!words.contains(&secret), "{secret}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn five_wrong_guesses_kill_a_code_across_a_rebuild_and_junk_costs_none() {
    let mut rig = mobile(site()).start().await;
    let verifier = request(&rig, json!({"email": "ada@example.com", "app": "mobile"})).await;
    let code = rig.mailbox.nth_secret(0).await;
    for junk in ["", "1234567", "123456789", "l2345678"] {
        assert_eq!(guess(&rig, "ada@example.com", &verifier, junk).await.json["field"], "code");
    }
    for _ in 0..4 {
        assert_eq!(guess(&rig, "ada@example.com", &verifier, &other_than(&code)).await.outcome(), INVALID);
    }
    assert_eq!(guess(&rig, "ada@example.com", &verifier, &code).await.status, 200);
    rig.restart("token-worker", |dir| std::fs::remove_file(dir.join("tokens.sqlite")).unwrap()).await;
    for typed in [other_than(&code), code] {
        assert_eq!(guess(&rig, "ada@example.com", &verifier, &typed).await.outcome(), INVALID);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unknown_account_gets_the_same_answers_even_while_the_token_worker_is_down() {
    let mut rig = mobile(Setup::new(Backend::Kafka)).set("token.claim_ttl", "14s").start().await;
    let both = async |rig: &Rig| {
        let (known, unknown) = tokio::join!(
            guess(rig, "ada@example.com", VERIFIER, "00000000"),
            guess(rig, "eve@example.com", VERIFIER, "00000000")
        );
        assert_eq!((known.status, &known.text), (unknown.status, &unknown.text));
        known.status
    };
    for email in ["ada@example.com", "eve@example.com"] {
        let accepted = rig
            .post(
                "/v1/resets",
                json!({"email": email, "app": "mobile", "code_challenge": CHALLENGE, "correlation_id": "c"}),
            )
            .await;
        assert_eq!(
            accepted.json,
            json!({"correlation_id": "c", "message": "If that account exists, a reset code is on its way."})
        );
    }
    rig.mailbox.nth_secret(0).await;
    for _ in 0..6 {
        assert_eq!(both(&rig).await, 400);
    }
    rig.replica("token-worker").daemon.terminate().await;
    assert_eq!(both(&rig).await, 503);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_publisher_names_its_request_and_a_factor_still_applies() {
    let rig = mobile(site()).set("token.ttl", "15m").start().await;
    enrol(&rig, "ada", &["totp"]);
    rig.publish(json!({"user_id": "ada", "app": "mobile", "code_challenge": CHALLENGE}).to_string(), vec![])
        .await;
    let token =
        guess(&rig, "ada@example.com", VERIFIER, &rig.mailbox.nth_secret(0).await).await.json["token"]
            .clone();
    assert!(rig.mailbox.all()[0].text.contains("10 minutes"));
    let redeem = async |totp: Option<&str>| {
        rig.post("/v1/tokens/redeem", json!({"token": token, "new_password": PASSWORD, "totp": totp})).await
    };
    assert_eq!(redeem(None).await.outcome(), (403, "step_up_required"));
    assert_eq!(redeem(Some(TOTP_CODE)).await.status, 200);

    rig.publish(json!({"user_id": "bob", "app": "mobile", "correlation_id": "order-7"}).to_string(), vec![])
        .await;
    let body = json!({"email": "bob@example.com", "correlation_id": "order-7", "code": rig.mailbox.nth_secret(1).await});
    assert_eq!(
        http::send(rig.anonymous("/v1/codes/verify").json(&body)).await.json["field"],
        "code_verifier"
    );
    assert_eq!(rig.post("/v1/codes/verify", body).await.status, 200);

    rig.publish(json!({"user_id": "bob", "app": "mobile"}).to_string(), vec![]).await;
    let refused = rig.trail.wait_for("the refusal", |record| record["reason"] == "malformed").await;
    assert!(refused["detail"].as_str().unwrap().contains("`code_challenge`"));
}

#[tokio::test(flavor = "multi_thread")]
async fn on_the_form_a_code_is_for_the_browser_that_asked_even_after_a_resend_or_without_cookies() {
    let rig = mobile(site()).start().await;
    let (url, owner, other) =
        (rig.url("/forgot?app=mobile"), Visitor::default().without_cookies(), Visitor::default());
    let sent = ask(&owner, &url, "ada@example.com").await;
    let code = rig.mailbox.nth_secret(0).await;
    let resent = owner.send(&sent.form("Send it again", &[])).await;
    let elsewhere = ask(&other, &url, "ada@example.com").await;
    other.send(&elsewhere.form("Continue", &[("code", &code)])).await.says("That code is wrong");
    owner.send(&resent.form("Continue", &[("code", "123")])).await.says("Type the 8 digits");
    let page = owner.send(&resent.form("Continue", &[("code", &code)])).await;
    owner.send(&choosing(&page, PASSWORD)).await.says(DONE);
}
