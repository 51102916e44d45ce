//! Pages that tell the truth, and lead on.

use resetd_tests::directory::Fault;
use resetd_tests::rig::{PASSWORD, Setup};
use resetd_tests::visitor::Visitor;
use resetd_tests::{eventually, solve};
use serde_json::json;

use super::{DEAD, DONE, ask, choosing, count, site};

on_both_logs!(a_form_that_is_sent_twice_is_told_that_it_worked_and_nobody_else_is);

#[tokio::test(flavor = "multi_thread")]
async fn the_sent_page_has_the_address_the_life_and_the_wait_alike_for_every_address() {
    let rig = site().set("limits.account.cooldown", "90s").set("token.ttl", "7m").start().await;
    let mut texts = Vec::new();
    for typed in ["ada@example.com", "eve@example.com"] {
        let visitor = Visitor::default();
        let first = ask(&visitor, &rig.url("/forgot"), typed).await;
        first.says(typed).says("on its way").says("7 minutes").says("90 seconds");
        let second = ask(&visitor, &rig.url("/forgot"), typed).await;
        assert!(!second.says("too soon for another mail").text().contains("on its way"));
        texts.push([first, second].map(|page| page.text().replace(typed, "")));
    }
    assert_eq!(texts[0], texts[1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn reloading_the_sent_page_asks_nothing_and_sending_again_does() {
    let rig = site().start().await;
    let modern = Visitor::default().with("sec-fetch-mode", "navigate");
    for (round, visitor) in
        [Visitor::default(), Visitor::default().without_cookies(), modern].into_iter().enumerate()
    {
        let form =
            visitor.get(&rig.url("/forgot")).await.form("Send the link", &[("email", "ada@example.com")]);
        let sent = visitor.send(&form).await;
        visitor.send(&form).await.says("Check your mail");
        assert_eq!(sent.url.query().is_some(), round == 2);
        if round == 2 {
            visitor.get(sent.url.as_str()).await.says("ada@example.com");
            assert!(!Visitor::default().get(sent.url.as_str()).await.html.contains("ada@"));
        }
        assert_eq!(rig.read(resetd_shared::log::Topic::Requested).len(), round * 2 + 1);
        visitor.send(&sent.form("Send it again", &[])).await.says("on its way");
        rig.mailbox.nth_secret(round * 2 + 1).await;
    }
    assert_eq!(count(&rig, "token.issued"), 6);
}

#[tokio::test(flavor = "multi_thread")]
async fn sign_in_leads_to_the_app_or_to_a_listed_address_that_it_asked_for() {
    let setup = site().set("brand.login_url", "https://app.example.com/login");
    let rig = setup.set("brand.return_urls", json!(["https://shop.example.com/cart"])).start().await;
    for (round, (asked, expected)) in [
        ("", "https://app.example.com/login"),
        ("https://shop.example.com/cart/7%3Fa%3D1%26b%3D2", "https://shop.example.com/cart/7?a=1&b=2"),
        ("https://shop.example.com.evil.example/cart", "https://app.example.com/login"),
        ("javascript:alert(1)", "https://app.example.com/login"),
    ]
    .into_iter()
    .enumerate()
    {
        let visitor = Visitor::default().with("sec-fetch-mode", "navigate");
        let sent = ask(&visitor, &rig.url(&format!("/forgot?return_to={asked}")), "ada@example.com").await;
        let form = visitor.get(&rig.mailbox.nth_secret(round).await).await;
        let done = visitor.send(&choosing(&form, PASSWORD)).await;
        assert_eq!(
            [sent.link("Back to sign-in"), done.says(DONE).link("Sign in")],
            [Some(expected.into()), Some(expected.into())]
        );
        for again in [rig.url("/done"), rig.mailbox.nth_secret(round).await] {
            assert_eq!(visitor.get(&again).await.says(DONE).link("Sign in"), Some(expected.into()));
        }
    }
}

async fn a_form_that_is_sent_twice_is_told_that_it_worked_and_nobody_else_is(setup: Setup) {
    let rig = setup.start().await;
    let open = async |visitor: &Visitor| {
        let link = rig.url(&format!("/reset?token={}", rig.link_for("ada").await.1));
        (visitor.get(&link).await, link)
    };

    // A double click: the second arrives while the directory still has the first, and no cookie helps.
    let visitor = Visitor::default().without_cookies();
    let (page, link) = open(&visitor).await;
    let form = choosing(&page, PASSWORD);
    rig.directory.fail("password", Fault::Wait);
    let second = async {
        rig.directory.next_fault().await;
        let release = async {
            let is_asking = || {
                rig.read(resetd_shared::log::Topic::Commands)
                    .iter()
                    .any(|command| command["command"] == "inquire")
            };
            eventually("the second to wait", async || is_asking().then_some(())).await;
            rig.directory.recover();
        };
        tokio::join!(visitor.send(&form), release).0
    };
    let (second, first) = tokio::join!(second, visitor.send(&form));
    for page in [first, second, visitor.send(&form).await] {
        assert_eq!(page.says(DONE).status, 200);
    }
    visitor.send(&choosing(&page, "another password entirely")).await.says(DEAD);
    let mut guessed = form.clone();
    guessed.fields.insert("form".into(), format!("1.{}", "0".repeat(32)));
    for page in [visitor.send(&guessed).await, Visitor::default().get(&link).await] {
        assert!(page.says(DEAD).status == 400 && !page.text().contains(DONE));
    }

    // With a cookie: a reload, the back button, and another password in the old form.
    let visitor = Visitor::default().with("sec-fetch-mode", "navigate");
    let (page, link) = open(&visitor).await;
    let done = visitor.send(&choosing(&page, "plum kettle orbit")).await;
    assert_eq!(done.url.path(), "/done");
    visitor.get(done.url.as_str()).await.says(DONE).says("Sign out everywhere");
    visitor.get(&link).await.says(DONE);
    visitor.send(&choosing(&page, "plum kettle orbit")).await.says(DONE);
    visitor.send(&choosing(&page, "second thoughts are best")).await.says("That password was not saved");
    assert!(!Visitor::default().get(done.url.as_str()).await.text().contains(DONE));
    Visitor::default().send(&form).await.says(DEAD);
    assert_eq!(rig.directory.account("ada").passwords, [PASSWORD, "plum kettle orbit"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refused_form_names_its_cause() {
    let (rig, visitor) = (site().start().await, Visitor::default());
    let page = visitor.get(&rig.url(&format!("/reset?token={}", rig.link_for("ada").await.1))).await;
    visitor.send(&choosing(&page, &"é".repeat(513))).await.says("too long").says("1024 bytes");
    assert_eq!(visitor.send(&choosing(&page, &"x".repeat(9000))).await.says("far too long").status, 413);

    let old = Visitor::default().with("origin", "null");
    ask(&old.clone().without_cookies(), &rig.url("/forgot"), "bob@example.com")
        .await
        .says("must accept cookies");
    let sent = ask(&old, &rig.url("/forgot"), "bob@example.com").await;
    old.send(&sent.form("Send it again", &[])).await.says("on its way");
    visitor.send(&choosing(&page, PASSWORD)).await.says(DONE);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_form_names_the_account_for_people_and_password_managers() {
    let (rig, visitor) = (site().start().await, Visitor::default());
    for (id, name) in [("first", json!("<countess>")), ("second", json!(null))] {
        rig.directory.records().add(id, "shared@example.com").extra.insert("username".into(), name);
        rig.directory.records().named.push(id.into());
    }
    crate::step_up::enrol(&rig, "bob", &["totp"]);
    for (user_id, shown, login) in [
        ("first", "&lt;countess&gt;", "<countess>"),
        ("second", "second", "shared@example.com"),
        ("ada", "ada@example.com", "ada@example.com"),
        ("bob", "bob@example.com", "bob@example.com"),
    ] {
        let page = visitor.get(&rig.url(&format!("/reset?token={}", rig.link_for(user_id).await.1))).await;
        assert_eq!(choosing(page.says(&format!("Account: {shown}")), "").fields["username"], login);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_holder_of_a_replaced_link_is_sent_to_the_newer_mail() {
    let rig = site().set("http.trusted_proxies", "127.0.0.1").start().await;
    let [home, away] =
        ["198.51.100.1", "203.0.113.1"].map(|ip| Visitor::default().with("x-forwarded-for", ip));
    ask(&home, &rig.url("/forgot"), "ada@example.com").await;
    let first = rig.mailbox.nth_secret(0).await;
    let offer = away.get(&first).await.form("Send a link for this device", &[]);
    away.send(&offer).await.says("A fresh link is on its way");
    for page in [away.send(&offer).await, away.get(&first).await] {
        page.says("Look for a newer mail");
    }

    rig.cli(&["incident", "revoke", "--account", "ada"]).await.success();
    eventually("the revocation", async || home.get(&first).await.text().contains(DEAD).then_some(())).await;
    let (_, newest) = rig.link_for("ada").await;
    home.get(&first).await.says("Look for a newer mail");
    assert_eq!(rig.redeem(&newest).await.status, 200);
    home.get(&first).await.says(DEAD);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_pages_and_the_api_work_below_a_path_whether_or_not_the_proxy_keeps_it() {
    for prefix in ["/account", "/id/reset", "/reset"] {
        let setup = site().set("captcha.cost", 1);
        let base = format!("http://127.0.0.1:{}{prefix}", setup.port);
        let (rig, visitor) = (setup.set("public_url", base.as_str()).start().await, Visitor::default());
        for start in [format!("{base}/"), format!("{base}/forgot/"), rig.url("/forgot")] {
            visitor.get(&start).await.says("Forgot your password?");
        }
        assert_eq!(visitor.get(&format!("{base}/assets/style.css")).await.status, 200);
        let request = json!({"user_id": "ada", "captcha": solve::captcha(&rig).await});
        assert_eq!(rig.post(&format!("{prefix}/v1/resets"), request).await.status, 202);
        let page = visitor.get(&rig.mailbox.nth_secret(0).await).await;
        visitor.send(&choosing(&page, PASSWORD)).await.says(DONE);
        assert_eq!(visitor.get(&format!("{base}x/forgot")).await.status, 404);
    }
}
