//! The hosted pages.

use resetd_tests::browser::Browser;
use resetd_tests::directory::BREACHED_PASSWORD;
use resetd_tests::http::{self, form};
use resetd_tests::process::{Daemon, finish, program};
use resetd_tests::rig::{Backend, PASSWORD, Setup};
use resetd_tests::{eventually, free_port};
use serde_json::json;

on_both_logs!(
    a_scanner_changes_nothing_and_the_owner_s_device_gets_through,
    the_pages_keep_text_as_text_and_refuse_other_sites
);

#[tokio::test(flavor = "multi_thread")]
async fn only_listed_origins_may_call_the_api_and_the_pages_carry_the_brand() {
    let setup = Setup::new(Backend::Embedded).set("http.cors_origins", "https://app.example.com");
    std::fs::write(setup.path("logo.svg"), "<svg xmlns='http://www.w3.org/2000/svg'/>").unwrap();
    std::fs::write(setup.path("brand.css"), "h1 { color: teal }").unwrap();
    let rig = setup.set("brand.logo_file", "logo.svg").set("brand.css_file", "brand.css").start().await;
    let body = json!({"email": "nobody@example.com"});
    for (method, origin, status, allowed) in [
        ("OPTIONS", "https://app.example.com", 204, "https://app.example.com"),
        ("POST", "https://app.example.com", 202, "https://app.example.com"),
        ("OPTIONS", "https://app.example.com.evil.example", 403, ""),
        ("POST", "null", 403, ""),
    ] {
        let request = rig.client.request(method.parse().unwrap(), rig.url("/v1/resets"));
        let answer = http::send(request.header("origin", origin).json(&body)).await;
        assert_eq!(
            (answer.status, answer.header("access-control-allow-origin")),
            (status, allowed),
            "{method} {origin}"
        );
    }
    for origin in ["null", "https://app.example.com"] {
        let forged = form(rig.anonymous("/forgot"), &[("email", "ada@example.com")]).header("origin", origin);
        assert_eq!(http::send(forged).await.status, 403);
    }

    let get = async |path: &str| http::send(rig.client.get(rig.url(path))).await;
    let page = get("/forgot").await;
    let policy = page.header("content-security-policy");
    assert!(
        policy.starts_with("default-src 'none'")
            && policy.contains("frame-ancestors 'none'")
            && !policy.contains("unsafe")
    );
    assert!(page.text.contains("assets/logo") && get("/assets/style.css").await.text.contains("teal"));
    assert_eq!(get("/assets/logo").await.header("content-type"), "image/svg+xml");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_newcomer_resets_a_demo_password_and_sees_its_audit_trail() {
    let dir = tempfile::tempdir().unwrap();
    let [port, inbox, admin] = [(); 3].map(|()| free_port().to_string());
    let mut command = program("resetd");
    command.args(["dev", "--port", &port, "--inbox-port", &inbox, "--admin-port", &admin]).current_dir(&dir);
    let mut dev = Daemon::start(&mut command, &dir.path().join("dev.log"));
    let welcome =
        eventually("the welcome", async || Some(dev.log()).filter(|log| log.contains("Ctrl-C"))).await;
    let urls: Vec<&str> = welcome.split_whitespace().filter(|word| word.starts_with("http://")).collect();

    let browser = Browser::open(dir.path()).await;
    browser.go(urls[0]).await;
    browser.screenshot("start").await;
    browser.click("Open the form").await;
    browser.fill("Email address", "alice@example.com").await;
    browser.screenshot("forgot").await;
    browser.click("Send the link").await;
    browser.wait_for_text("Check your mail").await;
    browser.go(urls[2]).await;
    browser.wait_for_text("To alice@example.com").await;
    browser.screenshot("inbox").await;
    browser.click("Follow the link").await;
    browser.fill("New password", PASSWORD).await;
    browser.fill("New password again", PASSWORD).await;
    browser.screenshot("reset").await;
    browser.click("Change the password").await;
    browser.wait_for_text("Your password has been changed").await;
    browser.go(urls[2]).await;
    browser.click("Follow the link").await;
    browser.wait_for_text("This link no longer works").await;
    browser.go(urls[2]).await;
    browser.click("Audit trail").await;
    browser.wait_for_text("password.changed").await;
    browser.reload_until("notice.sent").await;
    browser.screenshot("trail").await;
    browser.click("Console").await;
    browser.click("People").await;
    browser.fill("Address, user id or user name", "alice@example.com\n").await;
    browser.wait_for_text("The password was changed").await;
    assert_eq!(browser.run("return location.hash").await, "#people");
    let forged = http::client().post(format!("{}attack", urls[2])).header("origin", "https://evil.example");
    assert_eq!(http::send(forged).await.status, 403);
    browser.go(urls[0]).await;
    browser.click("Play an attack").await;
    browser.wait_for_text("network burst").await;

    assert_eq!(http::send(http::client().get(urls[2]).header("host", "rebound.example")).await.status, 421);
    finish(
        program("resetd").args(["audit", "verify", "--config", "resetd-dev/resetd.toml"]).current_dir(&dir),
    )
    .await
    .success();
    dev.terminate().await;
}

async fn a_scanner_changes_nothing_and_the_owner_s_device_gets_through(setup: Setup) {
    let rig = setup.set("http.trusted_proxies", "127.0.0.1").start().await;
    let asking =
        form(rig.anonymous("/forgot"), &[("email", "ada@example.com")]).header("host", "evil.example");
    let sent = http::send(asking.header("x-forwarded-for", "198.51.100.23")).await;
    let cookie = sent.header("set-cookie").split(';').next().unwrap();
    let mail = rig.mailbox.wait_for("the mail", |_| true).await;
    let (link, id) = (mail.link().unwrap(), mail.correlation_id());
    assert_eq!(link, rig.url(&format!("/reset?token={}", mail.token())));
    rig.trail.event(id, "email.sent").await;

    let scans =
        [link, mail.report_link()].into_iter().flat_map(|link| [rig.client.head(link), rig.client.get(link)]);
    for request in scans.chain([rig.client.get(link).header("cookie", cookie)]) {
        let page = http::send(request).await;
        let headers = ["referrer-policy", "cache-control", "set-cookie"].map(|name| page.header(name));
        assert_eq!((page.status, headers), (200, ["no-referrer", "no-store", ""]));
    }
    let submit = || form(rig.anonymous("/reset"), &[("token", &mail.token()), ("new_password", PASSWORD)]);
    assert_eq!(http::send(submit()).await.status, 403);
    assert_eq!(http::send(submit().header("cookie", cookie)).await.status, 200);
    rig.trail.event(id, "password.changed").await;
    assert_eq!(rig.trail.story(id)[3..6], ["token.validated", "token.validated", "password.changed"]);
    assert_eq!(rig.directory.account("ada").passwords, [PASSWORD]);
}

async fn the_pages_keep_text_as_text_and_refuse_other_sites(setup: Setup) {
    let rig = setup.start().await;
    let page = http::send(form(rig.anonymous("/forgot"), &[("email", "\"><script>alert(1)</script>")])).await;
    assert!(
        page.status == 400 && page.text.contains("&lt;script&gt;") && !page.text.contains("<script>alert"),
        "{}",
        page.text
    );

    let (_, token) = rig.link_for("ada").await;
    let submit = |first: &str, again: &str| {
        form(
            rig.anonymous("/reset"),
            &[("token", &token), ("new_password", first), ("confirm_password", again)],
        )
    };
    let rejected = http::send(submit(BREACHED_PASSWORD, BREACHED_PASSWORD)).await;
    assert!(
        rejected.status == 422
            && rejected.text.contains("Seen in a &lt;breach&gt;.")
            && !rejected.text.contains(BREACHED_PASSWORD)
    );
    assert!(http::send(submit(PASSWORD, "a slip of the fingers")).await.text.contains("not the same"));
    for request in
        [submit(PASSWORD, PASSWORD), rig.anonymous("/v1/resets").json(&json!({"email": "bob@example.com"}))]
    {
        assert_eq!(
            http::send(request.header("sec-fetch-site", "cross-site")).await.outcome(),
            (403, "cross_site")
        );
    }
    assert_eq!(http::send(submit(PASSWORD, PASSWORD)).await.status, 200);
}
