//! Recovery codes and waivers.

use resetd_tests::eventually;
use resetd_tests::http::Answer;
use resetd_tests::mailbox::Mail;
use resetd_tests::rig::{PASSWORD, Rig, Setup};
use resetd_tests::solve;
use resetd_tests::visitor::{Page, Visitor};
use serde_json::json;

use super::{DONE, built_in, choosing, count, count_once_at, site};
use crate::step_up::enrol;

on_both_logs!(a_waiver_allows_one_reset_after_its_wait);

const NEEDS_FACTOR: (u16, &str) = (403, "step_up_required");

async fn open(rig: &Rig, visitor: &Visitor, query: &str) -> Page {
    visitor.get(&rig.url(&format!("/reset?token={}{query}", rig.link_for("ada").await.1))).await
}

async fn recover(rig: &Rig, code: &str) -> Answer {
    let token = rig.link_for("ada").await.1;
    rig.post("/v1/tokens/redeem", json!({"token": token, "new_password": PASSWORD, "recovery_code": code}))
        .await
}

fn codes(page: &Page) -> Vec<String> {
    page.html.split("<li><code>").skip(1).map(|rest| rest.split('<').next().unwrap().to_owned()).collect()
}

async fn waive(rig: &Rig) -> Mail {
    let said = rig
        .cli(&["accounts", "waive", "ada@example.com", "--reason", "ticket 4711, video call"])
        .await
        .success();
    rig.mailbox.notice(said.split_once("resetd trace ").unwrap().1.split('`').next().unwrap()).await
}

async fn until_valid(rig: &Rig, token: &str) {
    let page = async || Visitor::default().get(&rig.url(&format!("/reset?token={token}"))).await.text();
    eventually("the waiver to start", async || (!page().await.contains("authenticator")).then_some(())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn built_in_codes_come_with_the_first_factor_and_each_works_once() {
    let (rig, visitor) = (built_in(site(), "user_id,email\nada,ada@example.com\n").await, Visitor::default());
    let done = visitor.send(&choosing(&open(&rig, &visitor, "").await, PASSWORD)).await;
    let scan = visitor.send(&done.form("Set up an authenticator app", &[])).await;
    let [totp, _] = solve::totp(scan.html.split_once("<code>").unwrap().1.split('<').next().unwrap()).await;
    let finish = scan.form("Finish", &[("totp", &totp)]);
    let saved = codes(&visitor.send(&finish).await);
    assert_eq!(
        (saved.len(), codes(&visitor.send(&finish).await), count_once_at(&rig, "factor.enrolled", 1).await),
        (10, saved.clone(), 1),
        "a reload"
    );
    let stored = ["", "-wal"]
        .map(|end| std::fs::read(rig.path(&format!("data/accounts.sqlite{end}"))).unwrap_or_default())
        .concat();
    assert!(!String::from_utf8_lossy(&stored).contains(&saved[0].replace('-', "")));

    assert_eq!(recover(&rig, &saved[0][..9]).await.json["field"], "recovery_code");
    assert_eq!(
        (
            recover(&rig, "0000-0000-0000-0000").await.outcome(),
            count_once_at(&rig, "step_up.failed", 1).await
        ),
        (NEEDS_FACTOR, 1)
    );
    assert_eq!(recover(&rig, &saved[0].to_lowercase().replace('-', " ")).await.status, 200);
    assert_eq!(recover(&rig, &saved[0]).await.outcome(), NEEDS_FACTOR);
    rig.trail
        .wait_for("its record", |record| {
            record["event"] == "token.validated" && record["factor"] == "recovery_code"
        })
        .await;

    let mut form = choosing(&open(&rig, &visitor, "&factor=recovery_code").await, "plum kettle orbit");
    form.fields.insert("recovery_code".into(), saved[1].clone());
    let done = visitor.send(&form).await;
    let renewed = codes(
        &visitor.send(&done.says(DONE).says("Codes left: 8").form("Get new recovery codes", &[])).await,
    );
    assert_eq!([recover(&rig, &saved[2]).await.status, recover(&rig, &renewed[0]).await.status], [403, 200]);
    assert_eq!(count_once_at(&rig, "factor.enrolled", 2).await, 2);

    rig.cli(&["accounts", "clear-factors", "ada"]).await.success();
    let db = rusqlite::Connection::open(rig.path("data/accounts.sqlite")).unwrap();
    assert_eq!(db.query_row("SELECT count(*) FROM recovery_codes", [], |row| row.get(0)), Ok(0));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_http_directory_checks_its_own_codes_and_without_any_the_page_leads_to_support() {
    let rig = site().set("brand.support_url", "https://example.com/help").start().await;
    enrol(&rig, "ada", &["totp"]);
    rig.directory.change("ada", |account| account.recovery_codes.push("ab12-Cd34".into()));
    let visitor = Visitor::default();
    let page = open(&rig, &visitor, "").await;
    let lost = visitor.get(&page.link("I have lost my second factor").unwrap()).await;
    assert_eq!(
        (page.link("Use a recovery code instead"), lost.link("Contact support").unwrap().as_str()),
        (None, "https://example.com/help")
    );
    assert_eq!(recover(&rig, "ab12-Cd34").await.json["factors"], json!(["totp"]));

    enrol(&rig, "ada", &["sms", "recovery_code"]);
    assert_eq!(recover(&rig, "ab12-Cd35").await.json["factors"], json!(["recovery_code"]));
    assert_eq!(recover(&rig, " ａｂ１２－Cd34\u{200e}").await.status, 200);
}

async fn a_waiver_allows_one_reset_after_its_wait(setup: Setup) {
    let mut rig = setup.set("step_up.waiver_wait", "1s").set("limits.account.max", 9).start().await;
    rig.cli(&["accounts", "waive", "ada", "--reason", "why not"]).await.fails_with("no second factor");
    enrol(&rig, "ada", &["totp"]);
    let blank = rig.cli(&["accounts", "waive", "ada", "--reason", " "]).await;
    assert!(blank.code == Some(2) && blank.stderr.contains("a reason must be one line"), "{}", blank.stderr);
    let notice = waive(&rig).await;
    let granted = rig.trail.event(notice.correlation_id(), "waiver.granted").await;
    assert!(granted["detail"] == "ticket 4711, video call" && granted["operator"].is_string());
    // The mail names the next whole minute, so that a link asked for at that time works.
    let starts = humantime::parse_rfc3339(granted["starts_at"].as_str().unwrap()).unwrap();
    let minute = humantime::format_rfc3339(starts + std::time::Duration::from_millis(59_999)).to_string();
    assert!(notice.text.contains(&minute[..16].replace('T', " ")), "{}", notice.text);
    rig.restart("token-worker", |dir| std::fs::remove_file(dir.join("tokens.sqlite")).unwrap()).await;

    // A caller that sets the password itself changes nothing that the directory shows.
    let ((_, first), (_, second)) = (rig.link_for("ada").await, rig.link_for("ada").await);
    until_valid(&rig, &first).await;
    assert_eq!(rig.post("/v1/tokens/redeem", json!({"token": first})).await.outcome(), (200, "redeemed"));
    assert_eq!(rig.post("/v1/resets/complete", json!({"token": first})).await.status, 200);
    assert_eq!(
        [rig.redeem(&second).await.status, rig.redeem(&rig.link_for("ada").await.1).await.status],
        [400, 403]
    );
    assert_eq!(
        (count(&rig, "waiver.used"), rig.cli(&["accounts", "waivers"]).await.success().as_str()),
        (1, "")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn during_the_wait_the_factor_is_needed_and_the_owner_or_support_can_cancel() {
    let (rig, visitor) = (site().start().await, Visitor::default());
    enrol(&rig, "ada", &["totp"]);
    let notice = waive(&rig).await;
    assert_eq!(rig.redeem(&rig.link_for("ada").await.1).await.outcome(), NEEDS_FACTOR);
    open(&rig, &visitor, "&factor=lost").await.says("has allowed one reset");
    assert!(rig.cli(&["accounts", "waivers"]).await.success().starts_with("ada  from "));
    let page = visitor.get(notice.report_link()).await;
    visitor.send(&page.says("It also cancels").form("This was not me", &[])).await;
    assert_eq!(rig.trail.event(notice.correlation_id(), "waiver.cancelled").await["reason"], "reported");
    rig.cli(&["accounts", "unwaive", "ada"]).await.fails_with("has no waiver");

    for order in [&["accounts", "unwaive", "ada"][..], &["incident", "revoke-all"]] {
        waive(&rig).await;
        rig.cli(order).await.success();
        assert_eq!(rig.cli(&["accounts", "waivers"]).await.success(), "", "{order:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_waiver_brings_a_link_to_an_account_whose_factor_cannot_be_checked() {
    let rig = site().set("step_up.waiver_wait", "1s").start().await;
    enrol(&rig, "ada", &["sms"]);
    waive(&rig).await;
    let token = eventually("a mail with a link", async || {
        let id = rig.request(json!({"user_id": "ada"})).await;
        let mail = rig.mailbox.wait_for("the mail", |mail| mail.correlation_id() == id).await;
        mail.link().map(|_| mail.token())
    })
    .await;
    assert_eq!(rig.redeem(&token).await.status, 200);
}
