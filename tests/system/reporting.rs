//! "This was not me".

use resetd_tests::browser::Browser;
use resetd_tests::http;
use resetd_tests::rig::{Backend, Setup};
use serde_json::json;

use crate::redeeming::{CHANGED, INVALID};

on_both_logs!(
    a_report_kills_every_link_and_its_value_resets_nothing,
    a_reported_notice_also_revokes_sessions_and_flags_the_account
);

fn value(link: &str) -> &str {
    link.split_once("report=").unwrap().1
}

async fn a_report_kills_every_link_and_its_value_resets_nothing(setup: Setup) {
    let rig = setup.start().await;
    let ((id, first), (_, second), (_, bobs)) =
        (rig.link_for("ada").await, rig.link_for("ada").await, rig.link_for("bob").await);
    let mail = rig.mailbox.reset_mail(&id).await;
    let report = value(mail.report_link());
    assert!(mail.html_links.iter().any(|link| link == mail.report_link()));
    assert_eq!(rig.redeem(report).await.outcome(), INVALID);
    for wrong in [&first, &report[..report.len() - 1]] {
        assert_eq!(rig.post("/v1/tokens/report", json!({"report": wrong})).await.outcome(), INVALID);
    }

    assert_eq!(
        http::send(rig.anonymous("/v1/tokens/report").json(&json!({"report": report}))).await.outcome(),
        (200, "reported")
    );
    assert_eq!(
        [
            rig.redeem(&first).await.outcome(),
            rig.redeem(&second).await.outcome(),
            rig.redeem(&bobs).await.outcome()
        ],
        [INVALID, INVALID, CHANGED]
    );
    assert_eq!(rig.trail.event(&id, "token.reported").await["mail"], "reset");
    assert_eq!(rig.trail.event(&id, "alert.raised").await["reason"], "request_reported");
    assert_eq!(
        (
            rig.directory.account("ada").session_revocations,
            rig.cli(&["accounts", "flagged"]).await.success().as_str()
        ),
        (0, "")
    );
}

async fn a_reported_notice_also_revokes_sessions_and_flags_the_account(setup: Setup) {
    let mut rig = setup.start().await;
    let (id, token) = rig.link_for("ada").await;
    assert_eq!(rig.redeem(&token).await.outcome(), CHANGED);
    rig.trail.event(&id, "sessions.revoked").await;
    let (notice, (_, thiefs_next)) = (rig.mailbox.notice(&id).await, rig.link_for("ada").await);
    assert_eq!(
        http::send(http::form(rig.anonymous("/report"), &[("report", value(notice.report_link()))]))
            .await
            .status,
        200
    );

    rig.trail
        .wait_for_count("the second revocation", 2, |record| record["event"] == "sessions.revoked")
        .await;
    assert_eq!(rig.trail.event(&id, "alert.raised").await["severity"], "high");
    rig.restart("token-worker", |data| std::fs::remove_file(data.join("tokens.sqlite")).unwrap()).await;
    assert_eq!(
        (rig.redeem(&thiefs_next).await.outcome(), rig.directory.account("ada").session_revocations),
        (INVALID, 2)
    );
    assert!(rig.cli(&["accounts", "flagged"]).await.success().starts_with("ada  until "));
    rig.cli(&["accounts", "unflag", "ada"]).await.success();
    rig.cli(&["accounts", "unflag", "ada"]).await.fails_with("not flagged");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_link_outlives_its_token_and_acts_only_when_its_button_is_pressed() {
    let rig = Setup::new(Backend::Embedded).set("token.ttl", "5s").start().await;
    let (id, token) = rig.link_for("ada").await;
    let browser = Browser::open(rig.dir.path()).await;
    let is_dead =
        async || (rig.post("/v1/tokens/check", json!({"token": token})).await.status == 400).then_some(());
    resetd_tests::eventually("the token to expire", is_dead).await;

    browser.go(rig.mailbox.reset_mail(&id).await.report_link()).await;
    browser.screenshot("report").await;
    rig.outcome_of(json!({"user_id": "ada"})).await;
    assert!(!rig.trail.story(&id).contains(&"token.reported".to_owned()));
    browser.click("This was not me").await;
    browser.wait_for_text("has been alerted").await;
    rig.trail.event(&id, "alert.raised").await;
}
