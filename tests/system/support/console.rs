//! The console in Chromium. `tests/heavy/sign_in.rs` signs in through Keycloak.

use resetd_tests::browser::Browser;
use resetd_tests::rig::{Backend, Setup};
use resetd_tests::{eventually, http};
use serde_json::{Value, json};

use super::bounce;
use crate::incidents::{admin_url, new_key};
use crate::step_up::enrol;

const WHO: &str = "Address, user id or user name";
const MARKUP: &str = "<img src=x id=injected>";

async fn sign_in(browser: &Browser, key: &str) {
    browser.wait_for_text("Sign in with a key").await;
    browser.fill("Key", &format!("{key}\n")).await;
}

async fn confirm(browser: &Browser, action: &str, said: &str) {
    browser.click(action).await;
    browser.click("Confirm").await;
    browser.wait_for_text(said).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn support_goes_from_an_address_to_a_new_password() {
    let setup = Setup::new(Backend::Embedded);
    setup.directory.records().add("alice", "alice@example.com");
    setup.directory.records().add(MARKUP, "later@example.com");
    let mut rig = setup.start().await;
    let (key, url) = (new_key(&rig, "desk", "support").await, admin_url(&mut rig));
    let asking = json!({"email": "alice@example.com", "ip": "198.51.100.7", "user_agent": MARKUP});
    bounce(&rig, &rig.request(asking).await).await;
    rig.trail.event(&rig.request(json!({"email": "later@example.com"})).await, "email.deferred").await;

    let browser = Browser::open(rig.dir.path()).await;
    browser.go(&format!("{url}/dashboard")).await;
    browser.wait_for_text("Sign in with a key").await;
    assert_eq!(
        browser
            .run("return ['message', 'refusal'].map((id) => document.getElementById(id).textContent)")
            .await,
        json!(["", ""])
    );
    browser.audit("console-sign-in").await;
    sign_in(&browser, &rig.key).await;
    browser.wait_for_text("none of the scopes").await;
    sign_in(&browser, &key).await;
    browser.wait_for_text("key:desk (support)").await;
    browser.post("refresh", json!({})).await;
    browser.click("Mail").await;
    for text in ["<b>greylisted</b>", "mailbox closed", "None has been started"] {
        browser.wait_for_text(text).await;
    }
    browser.audit("console-mail").await;

    browser.click("People").await;
    browser.fill(WHO, "alice@example.com\n").await;
    browser.wait_for_text("the address does not exist").await;
    browser.screenshot("console-case").await;
    browser.run("document.querySelector('.timeline summary').click()").await;
    browser.wait_for_text(MARKUP).await;
    browser.audit("console-person").await;
    confirm(&browser, "Lift the suppression", "gets reset mail again").await;
    browser.click("Send a link").await;
    browser.audit("console-confirm").await;
    browser.click("Confirm").await;
    let ordered = rig.trail.wait_for("the order", |record| record["event"] == "link.ordered").await;
    assert_eq!(ordered["operator"], "key:desk");
    let mail = rig.mailbox.reset_mail(ordered["correlation_id"].as_str().unwrap()).await;
    assert_eq!(rig.redeem(&mail.token()).await.status, 200);
    rig.trail.event(mail.correlation_id(), "password.changed").await;
    let look_up = async |who: &str, expected: &str| {
        browser.run("document.getElementById('who').value = ''").await;
        browser.fill(WHO, &format!("{who}\n")).await;
        browser.wait_for_text(expected).await;
    };
    look_up("alice", "Password changed").await;
    browser.screenshot("console-changed").await;
    look_up("later@example.com", &format!("The user id is {MARKUP}")).await;
    assert_eq!(browser.run("return document.getElementById('injected')").await, Value::Null);

    enrol(&rig, "bob", &["totp"]);
    look_up("bob@example.com", "an authenticator app").await;
    browser.click("Grant a waiver").await;
    browser.run("document.activeElement.value = 'ticket 4711'").await;
    browser.click("Confirm").await;
    browser.wait_for_text("Its second factor is waived").await;
    confirm(&browser, "Suspend", "It is suspended").await;
    assert!(!browser.text().await.contains("Restore"));
    browser.click("Sign out").await;
    browser.wait_for_text("Sign in with a key").await;
    assert_eq!(
        browser.run("return [sessionStorage.length, document.body.textContent.includes('bob@')]").await,
        json!([0, false])
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn security_sees_an_attack_and_acts_on_it_after_confirmation() {
    let setup = Setup::new(Backend::Embedded)
        .with_users(60)
        .set("detect.enabled", true)
        .set("detect.floor_per_minute", 30);
    let mut rig = setup.start().await;
    let (admin, leaked) =
        (new_key(&rig, "oncall", "admin").await, new_key(&rig, "crm-sync", "request").await);
    let url = admin_url(&mut rig);
    rig.cli(&["incident", "baseline", "3"]).await.success();
    let (done, token) = rig.link_for("ada").await;
    assert_eq!(rig.redeem(&token).await.status, 200);
    let attack = async |user: usize| {
        let body = json!({"user_id": format!("user{user}"), "ip": format!("2001:db8:{:x}::1", user + 1), "correlation_id": format!("attack/{user}")});
        http::send(rig.anonymous("/v1/resets").bearer_auth(&leaked).json(&body)).await.status
    };
    for user in 0..30 {
        attack(user).await;
    }
    rig.trail.wait_for("the pause", |record| record["event"] == "playbook.applied").await;
    attack(30).await;
    rig.trail.event("attack/30", "request.quarantined").await;

    let browser = Browser::open(rig.dir.path()).await;
    browser.go(&format!("{url}/dashboard")).await;
    sign_in(&browser, &admin).await;
    browser.wait_for_text("2001:db8:10::/48").await;
    let figures = "return [...['requested', 'changed'].map((name) => document.getElementById(`funnel-${name}`).textContent), \
                   [...document.querySelectorAll('#chart rect.requests')].some((bar) => bar.getAttribute('height') > 0)]";
    eventually("the funnel and the chart", async || {
        (browser.run(figures).await == json!(["32", "1", true])).then_some(())
    })
    .await;
    browser.audit("console-overview").await;
    browser.click("Requests").await;
    browser.fill("Correlation id", &format!("{done}\n")).await;
    browser.wait_for_text("The password was changed").await;
    browser.go(&format!("{url}/dashboard#request/attack%2F30")).await;
    browser.wait_for_text("held in quarantine").await;
    browser.audit("console-request").await;
    browser.click("Incidents").await;
    browser.wait_for_text("caller burst").await;
    browser.audit("console-incidents").await;

    browser.click("Pause all resets").await;
    browser.click("Cancel").await;
    confirm(&browser, "Discard", "will be discarded").await;
    assert_eq!(rig.trail.outcome("attack/30").await, "quarantine_discarded");
    browser.click("Block a network").await;
    browser.fill("Network", "0.0.0.0/0\n").await;
    browser.wait_for_text("/8 at most").await;
    browser.click("Cancel").await;
    browser.click("Settings").await;
    browser.wait_for_text("How long a link works").await;
    browser.audit("console-settings").await;
    browser.run("[...document.querySelectorAll('#callers tr')].find((row) => row.textContent.startsWith('crm-sync')).querySelector('button:last-child').click()").await;
    browser.click("Confirm").await;
    eventually("the leaked key to be refused", async || (attack(31).await == 401).then_some(())).await;
    rig.trail.wait_for("the revocation", |record| record["event"] == "caller.revoked").await;
    let mut actions = Vec::from_iter(
        rig.trail
            .select(|record| record["operator"] == "key:oncall")
            .iter()
            .map(|it| it["event"].to_string()),
    );
    actions.sort();
    assert_eq!(actions, [r#""caller.revoked""#, r#""quarantine.discarded""#]);

    rig.cli(&["callers", "revoke", "oncall"]).await.success();
    browser.wait_for_text("Your session has ended").await;
}
