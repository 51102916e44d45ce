//! Mail to a server that takes `MAIL`, `RCPT` and `DATA` in one write (RFC 2920).

use resetd_tests::rig::{Backend, Rig, Setup};
use resetd_tests::scripted_smtp::{ScriptedSmtp, say};
use serde_json::json;

use crate::delivery::scripted;
use crate::redeeming::CHANGED;

async fn pipelining() -> (Rig, ScriptedSmtp) {
    let (setup, server) = scripted(Setup::new(Backend::Embedded)).await;
    server.script().offers_pipelining = true;
    (setup.start().await, server)
}

/// Has Ada's mail refused and then Bob's taken, each at the first try. Returns Bob's message.
async fn refuse_one_and_take_the_next(rig: &Rig, server: &ScriptedSmtp) -> String {
    server.on("RCPT TO:<ada@", say("550 5.1.1 no such user"));
    let failed = rig.trail.event(&rig.request(json!({"user_id": "ada"})).await, "email.failed").await;
    assert!(
        failed["reason"] == "recipient_refused"
            && failed["reply"] == "550 5.1.1 no such user"
            && failed["attempts"] == 1,
        "{failed}"
    );
    let id = rig.request(json!({"user_id": "bob"})).await;
    assert_eq!(rig.trail.event(&id, "email.sent").await["attempts"], 1);
    let script = server.script();
    assert_eq!((script.pipelined, script.accepted.len()), (2, 1));
    assert!(script.accepted[0].contains("\r\nTo: bob@example.com\r\n"), "{}", script.accepted[0]);
    script.accepted[0].clone()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mail_with_leading_dots_arrives_whole_and_is_pipelined_only_on_offer() {
    for is_offered in [true, false] {
        let (setup, server) = scripted(Setup::new(Backend::Embedded)).await;
        server.script().offers_pipelining = is_offered;
        let template = "first\n.\n..\n.last\n{{ link }}\n{{ report_link }}\n";
        std::fs::create_dir(setup.path("mail")).unwrap();
        std::fs::write(setup.path("mail/reset.txt"), template).unwrap();
        let rig = setup.set("mail.templates_dir", "mail").start().await;
        assert_eq!(rig.outcome_of(json!({"user_id": "ada"})).await, "sent");
        assert_eq!(server.script().pipelined, usize::from(is_offered));

        let message = server.script().accepted[0].clone();
        assert!(message.contains("\r\nfirst\r\n.\r\n..\r\n.last\r\n"), "{message}");
        assert!(message.ends_with("--\r\n"), "the closing boundary is not the last line: {message}");
        // As much of quoted-printable as a link needs.
        let decoded = message.replace("=\r\n", "").replace("=3D", "=");
        let (_, token) = decoded.lines().find_map(|line| line.split_once("?token=")).unwrap();
        assert_eq!(rig.redeem(token).await.outcome(), CHANGED);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refused_recipient_fails_for_good_and_the_connection_carries_the_next_mail() {
    let (rig, server) = pipelining().await;
    refuse_one_and_take_the_next(&rig, &server).await;
    assert_eq!(server.script().logins().len(), 1, "the mailer connected again");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deferred_recipient_or_message_is_retried_and_arrives_once() {
    let (rig, server) = pipelining().await;
    for step in ["RCPT", "DATA"] {
        let hits = server.script().hits;
        let accepted = server.script().accepted.len();
        server.on(step, say("451 4.7.1 try later"));
        let id = rig.request(json!({"user_id": "ada"})).await;
        server.wait_for_hits(hits + 1).await;
        server.behave();
        assert!(rig.trail.event(&id, "email.sent").await["attempts"].as_u64().unwrap() >= 2, "{step}");
        assert_eq!(server.script().accepted.len(), accepted + 1, "{step}");
    }
    assert!(server.script().pipelined >= 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_says_go_ahead_after_refusing_the_recipient_gets_no_link() {
    let (rig, server) = pipelining().await;
    server.on("DATA", say("354 go ahead"));
    let next = refuse_one_and_take_the_next(&rig, &server).await;
    // Neither the refused mail nor a command, which the server would have taken for its text.
    assert_eq!(server.script().message_text, next);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_positive_reply_of_the_wrong_kind_neither_draws_the_link_nor_counts_as_sent() {
    let (rig, server) = pipelining().await;
    for (round, (step, reply)) in [("DATA", "250 ok"), (".\r\n", "354 go on")].into_iter().enumerate() {
        let hits = server.script().hits;
        server.on(step, say(reply));
        let id = rig.request(json!({"user_id": "ada"})).await;
        server.wait_for_hits(hits + 1).await;
        server.behave();
        rig.trail.event(&id, "email.sent").await;
        let script = server.script();
        assert_eq!(script.accepted.len(), round + 1, "{reply}");
        assert!(
            !script.commands.iter().any(|line| line.starts_with("Message-ID:")),
            "a mail went as commands"
        );
    }
}
