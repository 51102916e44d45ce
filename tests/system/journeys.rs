//! Whole resets in Chromium.

use resetd_tests::browser::Browser;
use resetd_tests::rig::{Backend, PASSWORD, Rig, Setup};
use resetd_tests::{eventually, solve};
use serde_json::{Value, json};

use crate::step_up::enrol;

const DONE: &str = "Your password has been changed";

/// On `localhost`, because a passkey cannot belong to an IP address.
fn site() -> Setup {
    let setup = Setup::new(Backend::Embedded);
    let url = format!("http://localhost:{}", setup.port);
    setup
        .set("public_url", url)
        .set("brand.name", "Example")
        .set("limits.account.max", 10)
        .set("captcha.cost", 100)
}

async fn built_in() -> Rig {
    let rig = site().set("directory.url", Value::Null).start().await;
    std::fs::write(rig.path("accounts.csv"), "user_id,email\nada,ada@example.com\n").unwrap();
    rig.cli(&["accounts", "import", rig.path("accounts.csv").to_str().unwrap()]).await.success();
    rig
}

/// Does something that sends a link, and returns that link.
async fn next_link(rig: &Rig, action: impl Future<Output = ()>) -> String {
    let links =
        || rig.mailbox.all().iter().filter_map(|mail| mail.link().map(str::to_owned)).collect::<Vec<_>>();
    let before = links().len();
    action.await;
    eventually("the link", async || links().get(before).cloned()).await
}

/// Asks for a link and opens it.
async fn ask(rig: &Rig, browser: &Browser) -> String {
    let asking = async {
        browser.go(&format!("http://localhost:{}/forgot", rig.port)).await;
        browser.fill("Email address", "ada@example.com").await;
        browser.click("Send the link").await;
        browser.wait_for_text("Check your mail").await;
    };
    let link = next_link(rig, asking).await;
    browser.inspect("sent").await;
    browser.go(&link).await;
    link
}

pub async fn choose(browser: &Browser, password: &str) {
    browser.fill("New password", password).await;
    browser.fill("New password again", password).await;
    browser.click("Change the password").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn plain_and_without_javascript() {
    let rig = site().start().await;
    let browser = Browser::open(rig.dir.path()).await;
    browser.devtools("Emulation.setScriptExecutionDisabled", json!({"value": true})).await;
    let link = ask(&rig, &browser).await;
    choose(&browser, "passwordpassword1").await;
    browser.wait_for_text("easy to guess").await;
    browser.inspect("new-password").await;
    choose(&browser, PASSWORD).await;
    browser.wait_for_text(DONE).await;
    browser.click("Sign out everywhere").await;
    browser.wait_for_text("is being signed out").await;
    rig.trail.wait_for("the request", |record| record["event"] == "sessions.revocation_requested").await;
    eventually("the directory to be told", async || {
        (rig.directory.account("ada").session_revocations > 0).then_some(())
    })
    .await;
    assert_eq!(rig.directory.account("ada").passwords, [PASSWORD]);
    assert!(rig.read(resetd_shared::log::Topic::Captchas).is_empty(), "the script ran");

    browser.go(&link).await;
    browser.wait_for_text("This link no longer works").await;
    browser.inspect("expired").await;
    browser.go(rig.mailbox.all()[0].report_link()).await;
    browser.inspect("report").await;
    browser.click("This was not me").await;
    browser.wait_for_text("Thank you").await;
    browser.inspect("reported").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn with_proof_of_work_and_in_each_language() {
    let rig = site().set("captcha.always", true).start().await;
    let browser = Browser::open(rig.dir.path()).await;
    ask(&rig, &browser).await;
    browser.fill("New password", PASSWORD).await;
    browser.fill("New password again", PASSWORD).await;
    browser.run("const button = document.querySelector('button'); button.click(); setTimeout(() => button.click(), 20)").await;
    browser.wait_for_text(DONE).await;
    assert_eq!(rig.directory.account("ada").passwords, [PASSWORD]);

    let mut titles = std::collections::HashSet::new();
    for language in ["en", "de", "es", "fr", "ja"] {
        browser
            .devtools(
                "Emulation.setUserAgentOverride",
                json!({"userAgent": "test", "acceptLanguage": language}),
            )
            .await;
        browser.go(&format!("http://localhost:{}/forgot", rig.port)).await;
        assert_eq!(browser.run("return document.documentElement.lang").await, language);
        assert!(titles.insert(browser.run("return document.title").await.to_string()));
        browser.inspect(&format!("forgot-{language}")).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn with_totp_enrolled_after_an_earlier_reset() {
    let rig = built_in().await;
    let browser = Browser::open(rig.dir.path()).await;
    ask(&rig, &browser).await;
    choose(&browser, PASSWORD).await;
    browser.wait_for_text(DONE).await;
    browser.inspect("done").await;
    browser.click("Set up an authenticator app").await;
    browser.wait_for_text("Scan this").await;
    browser.inspect("enrol-totp").await;
    let secret = browser.run("return document.querySelector('.key code').textContent").await;
    let [first, _] = solve::totp(secret.as_str().unwrap()).await;
    browser.fill("Code from your authenticator app", &first).await;
    browser.click("Finish").await;
    browser.wait_for_text("authenticator app is set up").await;

    ask(&rig, &browser).await;
    browser.fill("Code from your authenticator app", &first).await;
    choose(&browser, "plum kettle orbit").await;
    browser.wait_for_text("a code works only once").await;
    browser.inspect("totp").await;
    let [_, next] = solve::totp(secret.as_str().unwrap()).await;
    browser.fill("Code from your authenticator app", &next).await;
    choose(&browser, "plum kettle orbit").await;
    browser.wait_for_text(DONE).await;
    let login = json!({"user_id": "ada", "password": "plum kettle orbit"});
    assert_eq!(rig.post("/v1/passwords/verify", login).await.json["valid"], true);
}

#[tokio::test(flavor = "multi_thread")]
async fn with_a_passkey_enrolled_after_an_earlier_reset() {
    let rig = built_in().await;
    let browser = Browser::open(rig.dir.path()).await;
    let authenticator = json!({"protocol": "ctap2", "transport": "internal", "hasResidentKey": true, "hasUserVerification": true, "isUserVerified": true});
    browser.post("webauthn/authenticator", authenticator).await;
    ask(&rig, &browser).await;
    choose(&browser, PASSWORD).await;
    browser.click("Add a passkey").await;
    browser.wait_for_text("Your passkey has been added").await;
    assert_eq!(
        rig.trail.wait_for("it", |record| record["event"] == "factor.enrolled").await["factor"],
        "webauthn"
    );

    let link = ask(&rig, &browser).await;
    assert_eq!(
        rig.redeem(link.split_once('=').unwrap().1).await.json["factors"],
        json!(["webauthn", "recovery_code"])
    );
    browser.inspect("passkey").await;
    // The key signs some other challenge, as it would for an attacker who had recorded an earlier one.
    browser
        .run("const d = document.forms[0].dataset; d.options = JSON.stringify({...JSON.parse(d.options), challenge: 'A'.repeat(43)})")
        .await;
    choose(&browser, "plum kettle orbit").await;
    browser.wait_for_text("We could not confirm").await;
    choose(&browser, "plum kettle orbit").await;
    browser.wait_for_text(DONE).await;
    let login = json!({"user_id": "ada", "password": "plum kettle orbit"});
    assert_eq!(rig.post("/v1/passwords/verify", login).await.json["valid"], true);

    rig.cli(&["accounts", "clear-factors", "adda"]).await.fails_with("there is no such account");
    rig.cli(&["accounts", "clear-factors", "ada"]).await.success();
    let (id, token) = rig.link_for("ada").await;
    assert_eq!(rig.redeem(&token).await.status, 200);
    rig.trail.event(&id, "password.changed").await;
    let trail = rig.cli(&["audit", "export"]).await.success();
    assert_eq!(trail.matches("factors.cleared").count(), 1, "a mistyped id was audited as cleared");
}

#[tokio::test(flavor = "multi_thread")]
async fn with_push() {
    let rig = site().start().await;
    enrol(&rig, "ada", &["totp", "push"]);
    let browser = Browser::open(rig.dir.path()).await;
    ask(&rig, &browser).await;
    browser.wait_for_text("Use my authenticator app instead").await;
    assert!(rig.directory.account("ada").pushes.is_empty());
    browser.inspect("push").await;
    browser.click("Send the request").await;
    choose(&browser, PASSWORD).await;
    browser.wait_for_text("has not been approved yet").await;
    browser.inspect("push-number").await;
    let number = browser.run("return Number(document.querySelector('.number').textContent)").await;
    rig.directory.answer_push("ada", json!({"status": "approved", "number": number}));
    choose(&browser, PASSWORD).await;
    browser.wait_for_text(DONE).await;
    assert_eq!(rig.directory.account("ada").passwords, [PASSWORD]);
}

#[tokio::test(flavor = "multi_thread")]
async fn from_another_device() {
    let rig = site().start().await;
    let id = rig.request(json!({"user_id": "ada", "ip": "198.51.100.23", "device": "laptop"})).await;
    let phone = Browser::open(rig.dir.path()).await;
    phone.go(rig.mailbox.reset_mail(&id).await.link().unwrap()).await;
    phone.wait_for_text("This link was asked for elsewhere").await;
    phone.inspect("other-device").await;
    let fresh = next_link(&rig, phone.click("Send a link for this device")).await;
    phone.wait_for_text("A fresh link is on its way").await;
    phone.go(&fresh).await;
    choose(&phone, PASSWORD).await;
    phone.wait_for_text(DONE).await;
    assert_eq!(rig.directory.account("ada").passwords, [PASSWORD]);
}
