//! What keyboards, clipboards and mail programs do to addresses, names, codes and links.

use resetd_tests::directory::TOTP_CODE;
use resetd_tests::rig::PASSWORD;
use resetd_tests::visitor::Visitor;
use serde_json::json;

use super::{DEAD, ask, built_in, count, count_once_at, site};
use crate::step_up::enrol;

#[tokio::test(flavor = "multi_thread")]
async fn an_address_gets_its_mail_with_invisible_marks_or_full_width_letters() {
    let rig = site().start().await;
    for typed in [
        "\u{200f}ada@example.com",
        "\u{202a}a\u{ad}da@exa\u{200e}mple.com\u{202c}",
        "ａｄａ＠ｅｘａｍｐｌｅ。ｃｏｍ",
    ] {
        assert_eq!(rig.outcome_of(json!({"email": typed})).await, "sent", "{typed:?}");
    }
    rig.publish(json!({"email": "\u{200b}ada@example.com", "correlation_id": "marked"}).to_string(), vec![])
        .await;
    assert_eq!(rig.trail.outcome("marked").await, "sent");
    for typed in ["Ada L <\u{2060}ada@example.com>", "mailto:ada@example.com."] {
        let sent = ask(&Visitor::default(), &rig.url("/forgot"), typed).await;
        assert!(sent.html.contains(">ada@example.com<"), "{}", sent.html);
    }
    rig.mailbox.nth_secret(5).await;
    assert!(rig.mailbox.all().iter().all(|mail| mail.recipients == ["ada@example.com"]));
    rig.cli(&["accounts", "suspend", "\u{200f}ada@example.com"]).await.success();
}

#[tokio::test(flavor = "multi_thread")]
async fn import_drops_the_marks_and_an_account_that_was_stored_with_one_is_still_found() {
    let rig = built_in(
        site(),
        "user_id,email,username\nada,\u{200f}ada@example.com,\u{200e}countess\nbob,bob@example.com,\n",
    )
    .await;
    for request in [
        json!({"email": "ada@example.com"}),
        json!({"username": "countess"}),
        json!({"username": "\u{200f}Ｃｏｕｎｔｅｓｓ"}),
    ] {
        let id = rig.request(request).await;
        assert_eq!(rig.trail.outcome(&id).await, "sent");
        assert_eq!(rig.mailbox.reset_mail(&id).await.recipients, ["ada@example.com"]);
    }
    let marked = "\u{200f}bob@example.com";
    let db = rusqlite::Connection::open(rig.path("data/accounts.sqlite")).unwrap();
    db.execute("UPDATE accounts SET email = ?1, canonical_email = ?1 WHERE user_id = 'bob'", [marked])
        .unwrap();
    rig.trail.event(&rig.request(json!({"email": marked})).await, "token.issued").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_code_in_any_script_s_digits_is_right_and_what_cannot_be_one_costs_no_guess() {
    let rig = site().start().await;
    enrol(&rig, "ada", &["totp"]);
    let (_, token) = rig.link_for("ada").await;
    let redeem = async |code: &str| {
        rig.post("/v1/tokens/redeem", json!({"token": token, "new_password": PASSWORD, "totp": code})).await
    };
    for junk in ["31415", "31415O", "my code", "314159314159", "３１４", "314.159", "31415²"] {
        let refused = redeem(junk).await;
        assert_eq!(
            (refused.outcome(), &refused.json["field"]),
            ((403, "step_up_required"), &json!("totp")),
            "{junk}"
        );
    }
    assert_eq!(
        (count(&rig, "step_up.failed"), rig.directory.account("ada").codes_tried, TOTP_CODE),
        (0, 0, "314159")
    );
    assert_eq!(redeem("\u{200e}３１４　１５９\n").await.status, 200);

    // Another spelling of a code that was used is the same code.
    let (_, token) = rig.link_for("ada").await;
    let again = rig
        .post("/v1/tokens/redeem", json!({"token": token, "new_password": PASSWORD, "totp": "٣١٤١٥٩"}))
        .await;
    assert_eq!((again.status, count_once_at(&rig, "step_up.failed", 1).await), (403, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_link_opens_with_litter_after_it_and_is_called_incomplete_if_it_is_cut() {
    let (rig, visitor) = (site().start().await, Visitor::default());
    let (id, token) = rig.link_for("ada").await;
    let (link, (start, end)) = (rig.url(&format!("/reset?token={token}")), token.split_at(70));
    let wrapped = rig.url(&format!("/reset?token={start}%0D%0A{end}"));
    let endings = [".", ").", "%3E", "%E3%80%82", "%E2%80%8F", "?utm_source=mail", "&amp;utm_source=mail"];
    for url in endings
        .map(|end| format!("{link}{end}"))
        .into_iter()
        .chain([wrapped, link.replace("/reset?", "/reset/?")])
    {
        visitor.get(&url).await.says("Choose a new password");
    }
    assert_eq!(
        rig.post("/v1/tokens/check", json!({"token": format!("<{link}>.")})).await.outcome(),
        (200, "valid")
    );
    let report = rig.mailbox.reset_mail(&id).await.report_link().to_owned();
    visitor.get(&format!("{report}.")).await.says("Was this not you?");
    for url in [
        &link[..link.len() - 1],
        &link[..76],
        &rig.url("/reset"),
        &link.replace("v1.e", "v1.f"),
        &report[..report.len() - 9],
    ] {
        let page = visitor.get(url).await;
        assert!(page.status == 400 && !page.says("This link is incomplete").text().contains(DEAD));
    }

    for path in ["/forgot/", "/Forgot", "/forgot."] {
        visitor.get(&rig.url(path)).await.says("Forgot your password?");
    }
    let missing = visitor.get(&rig.url("/some/where")).await;
    assert_eq!((missing.status, missing.link("Ask for a new link")), (404, Some(rig.url("/forgot"))));
    assert_eq!(rig.post("/some/where", json!({})).await.outcome(), (404, "not_found"));
}
