//! Several apps on one installation.

use resetd_tests::http;
use resetd_tests::rig::{PASSWORD, Setup};
use resetd_tests::visitor::Visitor;
use serde_json::json;

use super::{DONE, choosing, site};

on_both_logs!(an_app_s_look_follows_its_request_to_the_notice_and_through_quarantine);

pub fn with_apps(setup: Setup) -> Setup {
    setup
        .set("brand.name", "Example")
        .set("brand.login_url", "https://example.com/login")
        .set("apps.shop.brand.name", "Shop")
        .set("apps.shop.brand.color", "#b45309")
        .set("apps.shop.brand.login_url", "https://shop.example.com/login")
        .set("apps.shop.mail.from", "Shop <hello@shop.example.com>")
        .set("apps.bank.brand.name", "Bank")
        .set("apps.bank.brand.color", "#065f46")
        .set("apps.bank.brand.login_url", "https://bank.example.com/in")
        .set("apps.bank.callers", "teller")
}

async fn an_app_s_look_follows_its_request_to_the_notice_and_through_quarantine(setup: Setup) {
    let (rig, visitor) = (with_apps(setup).start().await, Visitor::default());
    rig.cli(&["incident", "pause-caller", "app"]).await.success();
    let id = resetd_tests::eventually("the pause", async || {
        let user_id = format!("user{}", rand::random::<u32>());
        rig.directory.records().add(&user_id, &format!("{user_id}@example.com"));
        let id = rig.request(json!({"user_id": user_id, "app": "Shop"})).await;
        let is_next = |record: &serde_json::Value| {
            record["correlation_id"] == id.as_str() && record["event"] != "reset.requested"
        };
        (rig.trail.wait_for("its next step", is_next).await["event"] == "request.quarantined").then_some(id)
    })
    .await;
    rig.cli(&["incident", "lift", "app"]).await.success();
    rig.cli(&["quarantine", "release", "app"]).await.success();

    let mail = rig.mailbox.reset_mail(&id).await;
    assert!(mail.headers["subject"].contains("Shop") && mail.html.contains("#b45309"));
    assert_eq!(rig.trail.event(&id, "token.issued").await["app"], "shop");
    assert_eq!(rig.trail.event(&id, "email.sent").await["message_id"], mail.headers["message-id"]);
    let page = visitor.get(&format!("{}&app=bank", mail.link().unwrap())).await;
    let done = visitor.send(&choosing(page.says("Shop"), PASSWORD)).await;
    assert_eq!(done.says(DONE).link("Sign in").unwrap(), "https://shop.example.com/login");
    let notice = rig.mailbox.notice(&id).await;
    for mail in [&mail, &notice] {
        assert!(
            mail.sender == "hello@shop.example.com"
                && mail.headers["from"].starts_with("Shop")
                && !mail.text.contains("Example")
        );
        visitor.get(mail.report_link()).await.says("Shop");
    }
    assert_eq!(
        Visitor::default().get(mail.link().unwrap()).await.link("Ask for a new link"),
        Some(rig.url("/forgot?app=shop"))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_is_tied_to_its_app_and_all_apps_share_the_account_s_limit() {
    let setup =
        with_apps(site()).set("apps.bank.mail.link_template", "https://bank.example.com/r?token={token}");
    let rig = setup.set("limits.account.max", 3).start().await;
    assert!(rig.cli(&["doctor"]).await.stdout.contains("no caller has that name"));
    let teller = rig.cli(&["callers", "add", "teller"]).await.success();
    let as_teller =
        async |body| http::send(rig.anonymous("/v1/resets").bearer_auth(teller.trim()).json(&body)).await;
    for refused in [
        as_teller(json!({"user_id": "ada", "app": "shop"})).await,
        rig.post("/v1/resets", json!({"user_id": "ada", "app": "shoq"})).await,
    ] {
        assert_eq!((refused.status, &refused.json["field"]), (400, &json!("app")));
    }
    assert_eq!(Visitor::default().get(&rig.url("/forgot?app=shoq")).await.status, 404);

    let id = as_teller(json!({"user_id": "ada"})).await.json["correlation_id"].as_str().unwrap().to_owned();
    assert!(
        rig.mailbox.reset_mail(&id).await.link().unwrap().starts_with("https://bank.example.com/r?token=v1.")
    );
    for (id, app) in [("on-topic", "shop"), ("misspelt", "shoq")] {
        rig.publish(json!({"user_id": "ada", "app": app, "correlation_id": id}).to_string(), vec![]).await;
    }
    assert_eq!(rig.mailbox.reset_mail("on-topic").await.sender, "hello@shop.example.com");
    assert_eq!(rig.trail.outcome("misspelt").await, "malformed");
    let smuggled = rig.request(json!({"user_id": "ada", "locale": "en,app=shop"})).await;
    assert_eq!(rig.mailbox.reset_mail(&smuggled).await.sender, "no-reply@example.com");
    assert_eq!(rig.outcome_of(json!({"user_id": "ada", "app": "bank"})).await, "account_limit");
    assert!(
        rig.cli(&["mail", "preview", "--app", "shop"]).await.success().contains("Reset your Shop password")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn without_apps_a_publisher_s_own_app_field_is_ignored_and_codes_have_no_route() {
    let rig = site().start().await;
    rig.publish(
        json!({"user_id": "ada", "app": {"version": 7}, "correlation_id": "own"}).to_string(),
        vec![],
    )
    .await;
    assert_eq!(rig.trail.outcome("own").await, "sent");
    assert_eq!(rig.post("/v1/codes/verify", json!({})).await.status, 404);
}

#[test]
fn an_app_s_bad_setting_is_named() {
    for (toml, named) in [
        ("apps.shop.brand.color = 'red'", "`apps.shop.brand.color`"),
        ("apps.shop.brand.login_url = 'javascript:alert(1)'", "`apps.shop.brand.login_url`"),
        ("apps.shop.brand.return_urls = ['https://*.example.com']", "no wildcard"),
        ("apps.shop.mail.link_template = 'https://example.com/'", "`apps.shop.mail.link_template`"),
        ("apps.shop.method = 'sms'", "`link` or `code`"),
        ("apps.shop.name = 'Shop'", "unknown key `name`"),
        ("apps.'my shop'.method = 'code'", "small letters"),
        ("apps.a.callers = ['x']\napps.b.callers = ['y', 'x']", "share a caller"),
    ] {
        let error = resetd_shared::config::Config::parse(toml, [], "".as_ref())
            .err()
            .unwrap_or_else(|| panic!("{toml}"));
        assert!(format!("{error:#}").contains(named), "{error:#}");
    }
}
