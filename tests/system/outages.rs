//! If the directory or the mail server is down, work waits and nothing is lost.

use resetd_tests::directory::Fault;
use resetd_tests::eventually;
use resetd_tests::rig::{Backend, Setup};
use serde_json::json;

use crate::redeeming::{CHANGED, INVALID};

on_both_logs!(
    requests_wait_for_the_directory,
    a_request_that_waits_too_long_is_stale,
    an_address_that_breaks_the_directory_holds_up_no_other,
    mail_waits_for_the_server_across_a_restart,
    a_directory_outage_does_not_burn_a_link,
    an_unanswered_password_call_is_settled_from_the_directory,
    a_refusal_after_the_work_was_done_is_still_a_change,
);

const UNAVAILABLE: (u16, &str) = (503, "unavailable");

async fn requests_wait_for_the_directory(setup: Setup) {
    let rig = setup.start().await;
    rig.directory.fail("lookup", Fault::Answer(404, ""));
    let id = rig.request(json!({"email": "ada@example.com"})).await;
    // None of these means "no such account".
    for fault in [Fault::Answer(200, "{}"), Fault::Answer(200, "<html>"), Fault::Answer(302, "")] {
        rig.directory.next_fault().await;
        rig.directory.fail("lookup", fault);
    }
    rig.directory.next_fault().await;
    rig.directory.recover();
    assert_eq!(rig.trail.outcome(&id).await, "sent");
}

async fn a_request_that_waits_too_long_is_stale(setup: Setup) {
    let rig = setup.set("requests.max_age", "1s").start().await;
    rig.directory.fail("lookup", Fault::Answer(503, ""));
    assert_eq!(rig.outcome_of(json!({"email": "ada@example.com"})).await, "stale");
}

async fn an_address_that_breaks_the_directory_holds_up_no_other(setup: Setup) {
    let rig = setup.start().await;
    rig.directory.fail("bob@example.com", Fault::Answer(500, ""));
    rig.publish(r#"{"email":"bob@example.com","correlation_id":"poison"}"#, vec![]).await;
    // Enough behind it to fill admission's window, with no look-up among them that could succeed.
    for _ in 0..3 {
        rig.publish(vec![b' '; 900_000], vec![]).await;
    }
    rig.directory.next_fault().await;
    rig.publish(r#"{"email":"ada@example.com","correlation_id":"behind"}"#, vec![]).await;
    assert_eq!(rig.trail.outcome("behind").await, "sent");
    rig.directory.recover();
    assert_eq!(rig.trail.outcome("poison").await, "sent");
    assert_eq!(rig.trail.story("poison"), ["reset.requested", "token.issued", "email.sent"]);
}

async fn mail_waits_for_the_server_across_a_restart(setup: Setup) {
    let mut rig = setup.start().await;
    rig.mailbox.stop().await;
    let id = rig.request(json!({"email": "ada@example.com"})).await;
    let mailer = rig.replica("mailer-worker");
    eventually("a failed try", async || mailer.daemon.log().contains("will be tried again").then_some(()))
        .await;
    rig.restart("mailer-worker", |_| {}).await;
    rig.mailbox.start().await;
    let sent = rig.trail.event(&id, "email.sent").await;
    assert!(sent["attempts"].as_u64().unwrap() >= 2, "{sent}");
    assert_eq!(sent["message_id"], rig.mailbox.reset_mail(&id).await.headers["message-id"]);

    rig.restart("mailer-worker", |_| {}).await;
    rig.link_for("ada").await;
    assert_eq!(rig.mailbox.all().len(), 2, "what was sent is not sent again");
}

async fn a_directory_outage_does_not_burn_a_link(setup: Setup) {
    let rig = setup.start().await;
    let (id, token) = rig.link_for("ada").await;
    for call in ["lookup", "password"] {
        rig.directory.fail(call, Fault::Answer(503, ""));
        assert_eq!(rig.redeem(&token).await.outcome(), UNAVAILABLE);
        rig.directory.recover();
    }
    rig.directory.fail("revoke-sessions", Fault::Answer(500, ""));
    assert_eq!(rig.redeem(&token).await.outcome(), CHANGED);
    rig.trail.event(&id, "sessions.revocation_deferred").await;
    rig.directory.recover();
    rig.trail.event(&id, "sessions.revoked").await;
    assert_eq!(rig.directory.account("ada").session_revocations, 1);
}

async fn an_unanswered_password_call_is_settled_from_the_directory(setup: Setup) {
    let rig = setup.set("directory.timeout", "2s").set("token.claim_ttl", "11s").start().await;
    let ((adas_id, adas), (bobs_id, bobs)) = (rig.link_for("ada").await, rig.link_for("bob").await);
    for (token, fault) in [(&adas, Fault::Hang), (&bobs, Fault::HangAfterwards)] {
        rig.directory.fail("password", fault);
        assert_eq!(rig.redeem(token).await.outcome(), UNAVAILABLE);
    }
    rig.directory.recover();

    assert_eq!(rig.trail.event(&adas_id, "token.released").await["reason"], "lapsed");
    assert_eq!(rig.redeem(&adas).await.outcome(), CHANGED);
    assert_eq!(rig.trail.event(&bobs_id, "password.changed").await["settled"], true);
    rig.mailbox.notice(&bobs_id).await;
    assert_eq!(rig.redeem(&bobs).await.outcome(), INVALID);
}

async fn a_refusal_after_the_work_was_done_is_still_a_change(setup: Setup) {
    let rig = setup.start().await;
    let (id, token) = rig.link_for("ada").await;
    rig.directory.fail("password", Fault::RefuseAfterwards);
    assert_eq!(rig.redeem(&token).await.outcome(), CHANGED);
    rig.mailbox.notice(&id).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_completion_that_the_log_refused_is_sent_again() {
    let rig = Setup::new(Backend::Embedded)
        .set("token.claim_ttl", "5m")
        .set("directory.timeout", "1m")
        .start()
        .await;
    let (id, token) = rig.link_for("ada").await;
    rig.directory.fail("password", Fault::Wait);
    let log = rusqlite::Connection::open(rig.path("data/log.sqlite")).unwrap();
    let break_the_log = async {
        rig.directory.next_fault().await;
        log.busy_timeout(resetd_tests::PATIENCE).unwrap();
        log.execute_batch(
            "CREATE TRIGGER refuse BEFORE INSERT ON commands BEGIN SELECT raise(ABORT, 'full'); END",
        )
        .unwrap();
        rig.directory.recover();
    };
    assert_eq!(tokio::join!(biased; break_the_log, rig.redeem(&token)).1.outcome(), CHANGED);
    log.execute_batch("DROP TRIGGER refuse").unwrap();
    assert_eq!(rig.trail.event(&id, "password.changed").await["settled"], false);
}
