//! The mail as a real SMTP server and an independent MIME parser see it.

use resetd_tests::certificate::Certificate;
use resetd_tests::eventually;
use resetd_tests::rig::{Backend, Setup};
use serde_json::json;

on_both_logs!(a_long_link_is_exact_in_both_parts_and_the_headers_are_complete, mail_is_sent_concurrently);

/// The server refuses a message that lacks Message-ID or Date, so arriving at all shows both.
async fn a_long_link_is_exact_in_both_parts_and_the_headers_are_complete(setup: Setup) {
    let user_id = "u".repeat(255);
    setup.directory.records().add(&user_id, "long@example.com");
    let start = format!("https://app.example.com/{}?lang=en&copy=1&token=", "reset/".repeat(100));
    let rig = setup.set("mail.link_template", format!("{start}{{token}}")).start().await;
    let id = rig.request(json!({"user_id": user_id, "device": "laptop", "ip": "2001:db8::1", "correlation_id": "a-b_c.d:e"})).await;
    let mail = rig.mailbox.reset_mail(&id).await;

    let link = format!("{start}{}", mail.token());
    assert!(link.len() > 1200 && mail.link() == Some(&link) && mail.html_links.contains(&link), "{mail:?}");
    assert!(mail.raw.split("\r\n").all(|line| line.len() <= 998 && !line.contains(['\r', '\n'])));
    assert_eq!(
        rig.post("/v1/tokens/check", json!({"token": mail.token(), "device": "laptop"})).await.outcome(),
        (200, "valid")
    );
    assert_eq!(mail.headers["from"], "Example <no-reply@example.com>");
    assert_eq!(rig.trail.event(&id, "email.sent").await["message_id"], mail.headers["message-id"]);
}

/// The server never answers, so a second connection can only come from a second send at once.
async fn mail_is_sent_concurrently(setup: Setup) {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("smtp://{}", listener.local_addr().unwrap());
    let rig = setup.set("smtp.url", url).set("smtp.timeout", "10m").start().await;
    let mut silent = Vec::new();
    for user_id in ["ada", "ada", "bob", "bob"] {
        rig.request(json!({"user_id": user_id})).await;
        silent.push(
            tokio::time::timeout(resetd_tests::PATIENCE, listener.accept())
                .await
                .expect("a hung send held up the next"),
        );
    }
}

async fn secured(tls: &str) -> Setup {
    let mut setup = Setup::new(Backend::Embedded);
    let Certificate { certificate, key } = Certificate::create(setup.dir.path(), "smtp").await;
    setup.mailbox.options =
        ["--tls", tls, "--certificate", &certificate, "--key", &key, "--login", "resetd:p@ss/word"]
            .map(String::from)
            .into();
    setup.set("smtp.ca_file", certificate)
}

#[tokio::test(flavor = "multi_thread")]
async fn mail_goes_over_tls_or_starttls_with_a_login() {
    for (tls, url) in [
        ("implicit", "smtps://resetd:p%40ss%2Fword@localhost:PORT"),
        ("starttls", "smtp://resetd:p%40ss%2Fword@localhost:PORT?tls=required"),
    ] {
        let setup = secured(tls).await;
        let url = url.replace("PORT", &setup.mailbox.port.to_string());
        let rig = setup.set("smtp.url", url).start().await;
        let mail = rig.mailbox.reset_mail(&rig.request(json!({"user_id": "ada"})).await).await;
        assert!(mail.encrypted && mail.logged_in, "{tls}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_login_or_an_untrusted_certificate_keeps_the_mail_waiting() {
    for (key, value, logged) in [
        ("smtp.password", json!("wrong"), "the login failed: 535"),
        ("smtp.ca_file", json!(null), "TLS failed"),
    ] {
        let setup = secured("starttls").await;
        let url = format!("smtp://localhost:{}?tls=required", setup.mailbox.port);
        let mut rig = setup
            .set("smtp.url", url)
            .set("smtp.username", "resetd")
            .set("smtp.password", "p@ss/word")
            .set(key, value)
            .start()
            .await;
        let id = rig.request(json!({"user_id": "ada"})).await;
        let mailer = rig.replica("mailer-worker");
        eventually("two tries", async || (mailer.daemon.log().matches(logged).count() >= 2).then_some(()))
            .await;
        assert_eq!(rig.trail.story(&id), ["reset.requested", "token.issued"]);
        assert!(rig.mailbox.all().is_empty());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_silent_server_hits_the_deadline_and_the_expired_link_is_never_sent() {
    let (_silent, port) = resetd_tests::occupy_port();
    let setup = Setup::new(Backend::Embedded).set("smtp.url", format!("smtp://127.0.0.1:{port}"));
    let rig = setup.set("smtp.timeout", "200ms").set("token.ttl", "5s").start().await;
    let failed = rig.trail.event(&rig.request(json!({"user_id": "ada"})).await, "email.failed").await;
    assert_eq!((&failed["reason"], &failed["reply"]), (&json!("expired"), &json!("no answer within 200ms")));
}
