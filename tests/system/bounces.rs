//! Mail through a real Postfix, and the reports that come back.

use resetd_tests::certificate::{Certificate, dkim_key};
use resetd_tests::http::{self, Answer};
use resetd_tests::postfix::Postfix;
use resetd_tests::process::finish_with_input;
use resetd_tests::rig::{Backend, Rig, Setup};
use resetd_tests::{eventually, file, provided};
use serde_json::{Value, json};
use tokio::process::Command;

on_both_logs!(only_a_hard_bounce_of_our_own_mail_suppresses_and_only_for_a_while);

async fn bounce_key(rig: &Rig) -> String {
    rig.cli(&["callers", "add", "relay", "--scope", "bounces"]).await.success().trim().to_owned()
}

async fn pass_on(rig: &Rig, key: &str, report: impl Into<String>) -> Answer {
    http::send(rig.anonymous("/v1/mail/reports").basic_auth("sns", Some(key)).body(report.into())).await
}

/// Suppression takes a moment to reach admission.
async fn until_outcome(rig: &Rig, user_id: &str, outcome: &str) {
    eventually(outcome, async || {
        (rig.outcome_of(json!({"user_id": user_id})).await == outcome).then_some(())
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn both_signatures_survive_postfix_and_its_bounce_is_audited() {
    let setup = Setup::new(Backend::Embedded);
    let tls = Certificate::create(setup.dir.path(), "postfix").await;
    let postfix = Postfix::start(setup.mailbox.port, &tls, "resetd", "secret");
    let records = [
        format!("rsa._domainkey.example.com={}", dkim_key(&setup.path("rsa.pem"), "rsa").await),
        format!("ed._domainkey.example.com={}", dkim_key(&setup.path("ed.pem"), "ed25519").await),
    ];
    setup.directory.records().add("gone", "gone@example.net");
    let settings = json!({
        "smtp.url": format!("smtp://resetd:secret@localhost:{}?tls=required", postfix.port), "smtp.ca_file": tls.certificate,
        "mail.return_path": "bounces@example.com", "mail.bimi_selector": "brand", "brand.name": "Bücher & Söhne", "limits.account.max": 99,
        "mail.dkim.domain": "example.com", "mail.dkim.selector": "rsa", "mail.dkim.key_file": "rsa.pem",
        "mail.dkim.second_selector": "ed", "mail.dkim.second_key_file": "ed.pem",
    });
    let rig = settings
        .as_object()
        .unwrap()
        .iter()
        .fold(setup, |setup, (key, value)| setup.set(key, value.clone()))
        .start()
        .await;

    let verify = async |raw: &str| {
        let mut dkimpy = Command::new(provided("TEST_PYTHON"));
        finish_with_input(dkimpy.arg(file("servers/verify_dkim.py")).args(&records), raw.as_bytes())
            .await
            .success()
    };
    for locale in ["en", "ja"] {
        let mail =
            rig.mailbox.reset_mail(&rig.request(json!({"user_id": "ada", "locale": locale})).await).await;
        assert!(
            mail.headers["received"].contains("(Postfix) with ESMTPSA"),
            "TLS and a login: {}",
            mail.headers["received"]
        );
        assert_eq!(
            [&mail.sender, &mail.headers["auto-submitted"], &mail.headers["bimi-selector"]],
            ["bounces@example.com", "auto-generated", "v=BIMI1; s=brand;"]
        );
        assert_eq!(verify(&mail.raw).await, "rsa-sha256 True\ned25519-sha256 True\n");
        for altered in
            [mail.raw.replace("/reset?", "/phish?"), format!("Reply-To: eve@example.net\r\n{}", mail.raw)]
        {
            assert_eq!(verify(&altered).await, "rsa-sha256 False\ned25519-sha256 False\n");
        }
    }

    let id = rig.request(json!({"user_id": "gone"})).await;
    let sent = rig.trail.event(&id, "email.sent").await;
    let bounce = rig.mailbox.wait_for("the bounce", |mail| mail.recipients == ["bounces@example.com"]).await;
    assert_eq!(
        pass_on(&rig, &bounce_key(&rig).await, bounce.raw).await.json,
        json!({"status": "matched", "correlation_id": id})
    );
    let bounced = rig.trail.event(&id, "email.bounced").await;
    assert_eq!(
        [&bounced["message_id"], &bounced["user_id"], &bounced["jti"]],
        [&sent["message_id"], &sent["user_id"], &sent["jti"]]
    );
    assert_eq!([&bounced["reason"], &bounced["reply"]], ["hard", "550 5.1.1 [redacted] no such user"]);
    until_outcome(&rig, "gone", "suppressed").await;

    assert!(rig.cli(&["mail", "suppressed"]).await.success().ends_with(&format!("correlation id {id}\n")));
    rig.cli(&["mail", "unsuppress", " GONE@example.net"]).await.success();
    rig.cli(&["mail", "unsuppress", "gone@example.net"]).await.fails_with("not suppressed");
    until_outcome(&rig, "gone", "sent").await;
}

/// An SES notification in its SNS envelope, with the members that Amazon documents.
fn ses(kind: &str, message_id: &str, recipient: &str) -> String {
    let mail = json!({"messageId": "0100-ses-own-id", "destination": [recipient], "headers": [{"name": "Message-ID", "value": message_id}]});
    let recipients = json!([{"emailAddress": recipient, "status": "5.1.1", "diagnosticCode": "smtp; 550 5.1.1 user unknown"}]);
    let message = match kind {
        "Complaint" => {
            json!({"eventType": kind, "mail": mail, "complaint": {"complainedRecipients": [{"emailAddress": recipient}], "complaintFeedbackType": "abuse"}})
        }
        "Delivery" => json!({"notificationType": kind, "mail": mail, "delivery": {}}),
        _ => {
            json!({"notificationType": "Bounce", "mail": mail, "bounce": {"bounceType": kind, "bounceSubType": "General", "bouncedRecipients": recipients}})
        }
    };
    json!({"Type": "Notification", "MessageId": "1", "Message": message.to_string()}).to_string()
}

async fn only_a_hard_bounce_of_our_own_mail_suppresses_and_only_for_a_while(setup: Setup) {
    let rig = setup.set("mail.suppress_for", "10s").set("limits.account.max", 999).start().await;
    let (key, (id, _)) = (bounce_key(&rig).await, rig.link_for("ada").await);
    let ours = rig.mailbox.reset_mail(&id).await.headers["message-id"].clone();
    let hard = ses("Permanent", &ours, "ada@example.com");
    let anonymous = http::send(rig.anonymous("/v1/mail/reports").body(hard.clone())).await;
    assert_eq!((anonymous.status, anonymous.header("www-authenticate")), (401, "Basic realm=\"resetd\""));
    assert_eq!(pass_on(&rig, &rig.key, hard.clone()).await.outcome(), (403, "forbidden"));

    let forwarded = format!(
        "Content-Type: multipart/report; boundary=b\n\n--b\nContent-Type: message/delivery-status\n\nReporting-MTA: dns; mx\n\n\
         Final-Recipient: rfc822; bob@example.com\nAction: failed\nStatus: 5.1.1\n--b\nContent-Type: text/rfc822-headers\n\nTo: ada@example.com\nMessage-ID: {ours}\n--b--\n"
    );
    for (report, outcome) in [
        (ses("Permanent", "<made.up@example.com>", "ada@example.com"), (200, "unmatched")),
        (ses("Permanent", &ours, "bob@example.com"), (200, "unmatched")),
        (ses("Delivery", &ours, "ada@example.com"), (200, "ignored")),
        (
            json!({"Type": "SubscriptionConfirmation", "SubscribeURL": rig.directory.url}).to_string(),
            (200, "ignored"),
        ),
        (ses("Transient", &ours, "ada@example.com"), (200, "matched")),
        (forwarded, (200, "matched")),
        (ses("Complaint", &ours, "ada@example.com"), (200, "matched")),
        ("Subject: Out of office\n\nBack soon.".into(), (400, "invalid_request")),
        (json!({"hello": 1}).to_string(), (400, "invalid_request")),
        ("x".repeat(256 * 1024 + 1), (413, "body_too_large")),
    ] {
        assert_eq!(pass_on(&rig, &key, report).await.outcome(), outcome);
    }
    rig.trail.event(&id, "email.complained").await;
    let reasons: Vec<Value> = rig
        .trail
        .select(|record| record["event"] == "email.bounced")
        .iter()
        .map(|record| record["reason"].clone())
        .collect();
    assert_eq!(reasons, ["soft", "soft"]);
    assert_eq!(rig.cli(&["mail", "suppressed"]).await.success(), "");

    assert_eq!(pass_on(&rig, &key, hard).await.outcome(), (200, "matched"));
    until_outcome(&rig, "ada", "suppressed").await;
    assert_eq!(rig.outcome_of(json!({"user_id": "bob"})).await, "sent");
    until_outcome(&rig, "ada", "sent").await;
}
