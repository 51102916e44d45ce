//! Whole resets in Chromium, with axe-core on every page.

use resetd_tests::browser::Browser;
use resetd_tests::rig::{PASSWORD, Rig};
use resetd_tests::{eventually, free_port, nginx, solve};
use serde_json::json;

use super::apps::with_apps;
use super::languages::with_words;
use super::{DEAD, DONE, built_in, count, site};
use crate::journeys::choose;
use crate::step_up::enrol;

const LOGO: &str = "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 150 36' fill='INK'><circle cx='18' cy='18' r='16'/>\
    <text x='42' y='27' font-family='sans-serif' font-size='24' font-weight='700'>NAME</text></svg>";

async fn ask(browser: &Browser, url: &str, button: &str) {
    browser.go(url).await;
    browser.fill("Email address", "ada@example.com").await;
    browser.click(button).await;
    browser.wait_for_text("Check your mail").await;
}

async fn open_link(rig: &Rig, browser: &Browser, user_id: &str) {
    browser.go(&rig.url(&format!("/reset?token={}", rig.link_for(user_id).await.1))).await;
}

async fn audit(browser: &Browser, words: &str, name: &str) {
    browser.wait_for_text(words).await;
    browser.audit(name).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn two_apps_each_with_its_look_one_by_link_and_one_by_code() {
    let setup = with_apps(site()).set("apps.bank.method", "code").set("limits.account.cooldown", "0s");
    for (file, name, ink) in
        [("shop.svg", "Shop", "#111"), ("bank.svg", "Bank", "#111"), ("bank-dark.svg", "Bank", "#fff")]
    {
        std::fs::write(setup.path(file), LOGO.replace("NAME", name).replace("INK", ink)).unwrap();
    }
    let setup =
        setup.set("apps.shop.brand.logo_file", "shop.svg").set("apps.bank.brand.logo_file", "bank.svg");
    let rig = setup.set("apps.bank.brand.dark_logo_file", "bank-dark.svg").start().await;
    let browser = Browser::open(rig.dir.path()).await;
    let in_the_dark = async || {
        browser.emulate(320, "dark").await;
        let script = "const logo = document.querySelector('.brand img'); await logo.decode();
            const icon = new Image(); icon.src = document.querySelector('link[rel=icon]').href; await icon.decode();
            return [logo.currentSrc.endsWith('kind=dark'), getComputedStyle(logo).backgroundColor]";
        browser.run(&format!("return (async () => {{ {script} }})()")).await
    };
    let sign_in = async || browser.run("return document.querySelector('a.button').href").await;

    ask(&browser, &rig.url("/forgot?app=shop"), "Send the link").await;
    browser.go(&rig.mailbox.nth_secret(0).await).await;
    assert_eq!(in_the_dark().await, json!([false, "rgb(255, 255, 255)"]));
    browser.fill("New password", "correct").await;
    browser.wait_for_text("Not long enough yet").await;
    browser.fill("New password", " horse battery staple").await;
    browser.fill("New password again", "correkt").await;
    browser.run("document.getElementById('reveal').click()").await;
    assert_eq!(browser.run("return new_password.type + confirm_password.type").await, "texttext");
    browser.wait_for_text("Long enough").await;
    audit(&browser, "are not the same", "new-password").await;
    browser.run("new_password.value = confirm_password.value = ''").await;
    choose(&browser, PASSWORD).await;
    audit(&browser, DONE, "done").await;
    assert_eq!(sign_in().await, "https://shop.example.com/login");
    browser.post("refresh", json!({})).await;
    browser.wait_for_text("Sign out everywhere").await;
    browser.post("back", json!({})).await;
    audit(&browser, "You did that in this browser", "used").await;

    browser.emulate(320, "dark").await;
    ask(&browser, &rig.url("/forgot?app=bank"), "Send the code").await;
    assert_eq!(in_the_dark().await[0], true);
    browser.post("refresh", json!({})).await;
    browser.audit("code").await;
    browser.fill("Code from the mail", "123").await;
    browser.click("Continue").await;
    audit(&browser, "Type the 8 digits", "code-wrong").await;
    browser.fill("Code from the mail", &rig.mailbox.nth_secret(1).await).await;
    browser.click("Continue").await;
    choose(&browser, "plum kettle orbit").await;
    browser.wait_for_text(DONE).await;
    assert_eq!((sign_in().await, count(&rig, "reset.requested")), (json!("https://bank.example.com/in"), 2));
    assert_eq!(rig.directory.account("ada").passwords, [PASSWORD, "plum kettle orbit"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn by_recovery_code_and_then_by_waiver() {
    let setup = site().set("step_up.waiver_wait", "1s").set("brand.support_url", "https://example.com/help");
    let rig = built_in(
        setup.set("brand.name", "Example"),
        "user_id,email,username\nada,ada@example.com,countess\n",
    )
    .await;
    let browser = Browser::open(rig.dir.path()).await;
    open_link(&rig, &browser, "ada").await;
    choose(&browser, PASSWORD).await;
    browser.click("Set up an authenticator app").await;
    audit(&browser, "Scan this", "enrol-totp").await;
    let [totp, _] = solve::totp(
        browser.run("return document.querySelector('.key code').textContent").await.as_str().unwrap(),
    )
    .await;
    browser.fill("Code from your authenticator app", &totp).await;
    browser.click("Finish").await;
    audit(&browser, "Save these now", "recovery-codes").await;
    let code = browser.run("return document.querySelector('.codes code').textContent").await;

    open_link(&rig, &browser, "ada").await;
    audit(&browser, "authenticator", "totp").await;
    browser.click("Use a recovery code instead").await;
    audit(&browser, "that you saved", "recovery").await;
    browser.fill("Recovery code", code.as_str().unwrap()).await;
    choose(&browser, "plum kettle orbit").await;
    audit(&browser, "is now used up", "done-recovered").await;

    open_link(&rig, &browser, "ada").await;
    browser.click("I have lost my second factor").await;
    audit(&browser, "Contact our support", "lost").await;
    rig.cli(&["accounts", "waive", "countess", "--reason", "ticket 4711"]).await.success();
    browser.reload_until("Choose a new password").await;
    choose(&browser, "velvet anchor thimble").await;
    browser.wait_for_text(DONE).await;
    let login = rig
        .post("/v1/passwords/verify", json!({"user_id": "ada", "password": "velvet anchor thimble"}))
        .await;
    assert_eq!(login.json["valid"], true);
    open_link(&rig, &browser, "ada").await;
    browser.wait_for_text("Code from your authenticator app").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn below_a_path_behind_nginx_whether_it_keeps_the_path_or_not() {
    for upstream_path in ["", "/"] {
        let port = free_port();
        let base = format!("http://127.0.0.1:{port}/account");
        let rig = site()
            .set("public_url", base.as_str())
            .set("captcha.always", true)
            .set("captcha.cost", 10)
            .start()
            .await;
        let _nginx = nginx::start(
            rig.dir.path(),
            port,
            &format!("location /account/ {{ proxy_pass {}; }}", rig.url(upstream_path)),
        )
        .await;
        let browser = Browser::open(rig.dir.path()).await;
        ask(&browser, &format!("{base}/forgot/"), "Send the link").await;
        browser.go(&rig.mailbox.nth_secret(0).await).await;
        choose(&browser, PASSWORD).await;
        browser.wait_for_text(DONE).await;
        browser.go(&format!("{base}/no/such/page")).await;
        assert_eq!(
            browser.run("return getComputedStyle(document.querySelector('main')).maxWidth").await,
            "448px"
        );
        browser.click("Ask for a new link").await;
        browser.wait_for_text("Forgot your password?").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_form_waits_for_no_proof_of_work_unless_it_is_needed_and_a_resend_passes_the_limit() {
    let setup =
        site().set("limits.account.max", 1).set("limits.account.cooldown", "3s").set("captcha.cost", 10);
    let rig = setup.set("limits.ip.per_hour", 2).start().await;
    rig.link_for("ada").await;
    let browser = Browser::open(rig.dir.path()).await;
    // A phone so slow that it never finishes.
    let ask_slowly = async || {
        browser.go(&rig.url("/forgot")).await;
        browser.run("crypto.subtle.deriveBits = () => new Promise(() => {})").await;
        browser.fill("Email address", "ada@example.com").await;
        browser.click("Send the link").await;
        browser.wait_for_text("Check your mail").await;
    };
    ask_slowly().await;
    rig.trail.wait_for("the limit", |record| record["reason"] == "account_limit").await;
    let is_ready =
        async || browser.run("return !document.querySelector('[data-wait] button').disabled").await == true;
    eventually("the countdown", async || is_ready().await.then_some(())).await;
    browser.click("Send it again").await;
    rig.mailbox.nth_secret(1).await;

    // The address has had its two requests, so now a proof is needed, and the page makes one by itself.
    ask_slowly().await;
    let requests =
        rig.trail.wait_for_count("its record", 4, |record| record["event"] == "reset.requested").await;
    assert_eq!(requests.iter().filter(|record| record["captcha"] == true).count(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn axe_finds_nothing_on_the_other_pages_in_japanese_or_from_right_to_left() {
    let arabic = "forgot-title = هل نسيت كلمة المرور؟\nforgot-text = أدخل عنوان حسابك وسنرسل إليك رابطًا.\nemail = البريد الإلكتروني\n\
        forgot-button = أرسل الرابط\nerror-email = أدخل عنوانًا واحدًا.\nback-to-sign-in = العودة إلى تسجيل الدخول\nhelp = مساعدة";
    let setup = with_words(with_apps(site()), &[("ar.ftl", arabic)])
        .set("brand.support_url", "https://example.com/help");
    let rig = setup.set("limits.account.cooldown", "60s").with_users(4).start().await;
    let browser = Browser::open(rig.dir.path()).await;
    browser.go(&rig.url("/forgot")).await;
    browser.audit("forgot").await;
    ask(&browser, &rig.url("/forgot"), "Send the link").await;
    assert_eq!(browser.run("return document.querySelector('[data-wait] button').disabled").await, true);
    audit(&browser, "(0:5", "sent").await;
    let mail = rig.mailbox.wait_for("the mail", |_| true).await;
    browser.go(mail.report_link()).await;
    browser.audit("report").await;
    browser.click("This was not me").await;
    audit(&browser, "Thank you", "reported").await;
    for (url, words, name) in [
        (mail.link().unwrap(), DEAD, "expired"),
        (&mail.link().unwrap()[..90], "incomplete", "damaged"),
        (&rig.url("/nowhere"), "no such page", "missing"),
    ] {
        browser.go(url).await;
        audit(&browser, words, name).await;
    }
    let id = rig.request(json!({"user_id": "bob", "ip": "198.51.100.1"})).await;
    browser.go(rig.mailbox.reset_mail(&id).await.link().unwrap()).await;
    audit(&browser, "asked for elsewhere", "elsewhere").await;
    enrol(&rig, "user0", &["push"]);
    open_link(&rig, &browser, "user0").await;
    browser.audit("push").await;
    browser.click("Send the request").await;
    audit(&browser, "enter this number", "push-number").await;

    for (locale, typed, words) in [("ar", "ada", "عنوانًا"), ("ja", "user1@example.com", "再送信")]
    {
        browser.go(&rig.url(&format!("/forgot?locale={locale}"))).await;
        browser.audit(&format!("forgot-{locale}")).await;
        browser.run(&format!("email.value = '{typed}'; document.querySelector('button').click()")).await;
        audit(&browser, words, &format!("asked-{locale}")).await;
    }
    browser
        .go(rig
            .mailbox
            .wait_for("the mail", |mail| mail.recipients == ["user1@example.com"])
            .await
            .link()
            .unwrap())
        .await;
    browser.audit("new-password-ja").await;
    browser.run(&format!("new_password.value = confirm_password.value = '{PASSWORD}'; document.querySelector('button').click()")).await;
    audit(&browser, "ログインできます", "done-ja").await;
}
