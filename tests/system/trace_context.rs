//! A `traceparent` header in the logs and the trail, and the replica that wrote each event.

use std::collections::BTreeSet;

use resetd_shared::log::Topic;
use resetd_tests::directory::Fault;
use resetd_tests::eventually;
use resetd_tests::http::{self, Answer};
use resetd_tests::rig::{ALL_STAGES, Backend, PASSWORD, Rig, STAGES, Setup};
use serde_json::{Value, json};

use crate::audit::json_lines;

on_both_logs!(
    a_trace_reaches_all_that_its_request_causes_and_each_record_names_its_writer,
    a_trace_outlasts_a_requeue_a_retry_a_quarantine_and_restarts,
);

const MAILED: [&str; 3] = ["reset.requested", "token.issued", "email.sent"];

fn trace_id(number: u8) -> String {
    format!("{number:02x}{}", "a7".repeat(15))
}

fn traceparent(number: u8) -> String {
    format!("00-{}-1122334455667788-01", trace_id(number))
}

async fn post(rig: &Rig, traceparents: &[String], path: &str, body: Value) -> Answer {
    let request = rig.anonymous(path).bearer_auth(&rig.key).json(&body);
    http::send(traceparents.iter().fold(request, |request, value| request.header("traceparent", value))).await
}

async fn publish(rig: &Rig, traceparent: String, id: &str, email: &str) {
    let body = json!({"email": email, "correlation_id": id}).to_string();
    rig.publish(body, vec![("traceparent".into(), traceparent)]).await;
}

/// Waits for these events in the trace, and for no others. Chores end in any order.
async fn assert_trace(rig: &Rig, number: u8, expected: &[&str]) {
    // Their number depends on how long the mail server was away.
    let expected = Vec::from_iter(expected.iter().copied().filter(|event| *event != "email.deferred"));
    let is_in_trace =
        |record: &Value| record["trace_id"] == trace_id(number) && record["event"] != "email.deferred";
    let found = rig.trail.wait_for_count(&format!("{expected:?}"), expected.len(), is_in_trace).await;
    let mut found: Vec<&str> = found.iter().map(|record| record["event"].as_str().unwrap()).collect();
    let mut expected = expected.to_vec();
    found.sort_unstable();
    expected.sort_unstable();
    assert_eq!(found, expected);
}

/// The whole lines that a stage has logged.
fn logged(rig: &mut Rig, stage: &str) -> Vec<Value> {
    let log = rig.replica(stage).daemon.log();
    json_lines(log.rsplit_once('\n').unwrap_or_default().0)
}

async fn wait_for_line(rig: &mut Rig, stage: &str, number: u8, text: &str) {
    let is_wanted = |line: &Value| line["trace_id"] == trace_id(number) && line.to_string().contains(text);
    eventually(text, async || logged(rig, stage).iter().any(is_wanted).then_some(())).await;
}

fn name_of(rig: &mut Rig, stage: &str) -> String {
    let started = logged(rig, stage).into_iter().find(|line| line["message"] == "started").unwrap();
    started["replica"].as_str().expect("a process logs its name").to_owned()
}

async fn search(rig: &Rig, conditions: &[&str]) -> Vec<Value> {
    json_lines(&rig.cli(&[&["audit", "search", "--json"], conditions].concat()).await.success())
}

async fn a_trace_reaches_all_that_its_request_causes_and_each_record_names_its_writer(setup: Setup) {
    let mut rig = setup.set("logging.level", Value::Null).with_users(1).prepare().await;
    for stage in if rig.backend == Backend::Kafka { &STAGES[..] } else { &[ALL_STAGES] } {
        rig.add_replica(
            stage,
            if *stage == "mailer-worker" { &[("RESETD_REPLICA", "eu/mailer-7")] } else { &[] },
        );
    }
    rig.ready().await;
    let names = STAGES.map(|stage| name_of(&mut rig, stage));

    headers_that_are_not_valid_are_ignored(&mut rig).await;

    let mut answers = Vec::new();
    for (number, id, email) in [(1, "known", "ada@example.com"), (2, "other", "eve@example.com")] {
        let body = json!({"email": email, "correlation_id": id});
        let mut answer = post(&rig, &[traceparent(number)], "/v1/resets", body).await;
        answer.headers.remove("date");
        answers.push((answer.status, answer.headers, answer.text.replace(id, "ID")));
    }
    assert!(answers[0].0 == 202 && answers[0] == answers[1], "{answers:?}");
    publish(&rig, traceparent(3), "published", "bob@example.com").await;
    publish(&rig, traceparent(4), "malformed", "no address").await;
    assert_trace(&rig, 1, &MAILED).await;
    assert_trace(&rig, 2, &["reset.requested", "reset.failed"]).await;
    assert_trace(&rig, 3, &MAILED).await;
    assert_trace(&rig, 4, &["reset.failed"]).await;
    wait_for_line(&mut rig, "ingest", 1, "/v1/resets").await;
    wait_for_line(&mut rig, "token-worker", 3, "published").await;
    wait_for_line(&mut rig, "token-worker", 4, "dead-letter").await;
    wait_for_line(&mut rig, "mailer-worker", 3, "sent").await;

    let token = rig.mailbox.reset_mail("known").await.token();
    let bobs = rig.mailbox.reset_mail("published").await;
    let report = bobs.report_link().rsplit_once('=').unwrap().1;
    let changed = ["token.validated", "password.changed", "sessions.revoked", "notice.sent"];
    for (number, path, body, events) in [
        (5, "check", json!({"token": token}), &["token.validated"][..]),
        (6, "redeem", json!({"token": token, "new_password": PASSWORD}), &changed),
        (7, "report", json!({"report": report}), &["token.reported", "token.revoked", "alert.raised"]),
        (8, "check", json!({"token": "forged"}), &["reset.failed"]),
    ] {
        let path = format!("/v1/tokens/{path}");
        post(&rig, &[traceparent(number)], &path, body).await;
        assert_trace(&rig, number, events).await;
        wait_for_line(&mut rig, "ingest", number, &path).await;
    }
    assert_trace(&rig, 1, &MAILED).await;

    each_record_names_its_writer(&rig, &names).await;
}

async fn headers_that_are_not_valid_are_ignored(rig: &mut Rig) {
    let bad = format!("{}-injected", traceparent(9));
    for (id, headers) in [("bad", vec![bad.clone()]), ("two", vec![traceparent(9), traceparent(9)])] {
        let body = json!({"email": "nobody@example.com", "correlation_id": id});
        assert_eq!(post(rig, &headers, "/v1/resets", body).await.status, 202);
        assert_eq!(rig.trail.outcome(id).await, "unknown_account");
    }
    publish(rig, bad, "bad-on-the-topic", "user0@example.com").await;
    assert_eq!(rig.trail.outcome("bad-on-the-topic").await, "sent");
    assert_eq!(rig.trail.select(|record| record.get("trace_id").is_some()), [] as [Value; 0]);
    for replica in &rig.replicas {
        let log = replica.daemon.log();
        assert!(
            !["traced", "trace_id", "injected", &trace_id(9)].iter().any(|text| log.contains(text)),
            "{log}"
        );
    }
}

async fn each_record_names_its_writer(rig: &Rig, names: &[String; 4]) {
    let [ingest, worker, mailer, _] = names;
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap().trim().to_owned();
    assert!(worker.starts_with(&format!("{host}:")), "{worker}");
    if rig.backend == Backend::Kafka {
        assert_eq!((mailer.as_str(), BTreeSet::from_iter(names).len()), ("eu/mailer-7", 4));
    }
    rig.trail.wait_for("the command", |record| record["event"] == "caller.added").await;
    let records = rig.trail.select(|record| record["event"] != "audit.checkpoint");
    for record in &records {
        let writer = record["replica"].as_str().unwrap_or_else(|| panic!("{record}")).to_owned();
        let is_right = match record["event"].as_str().unwrap() {
            "caller.added" => writer.starts_with(&format!("{host}:")) && !names.contains(&writer),
            "email.sent" | "notice.sent" => writer == *mailer,
            _ if record["trace_id"] == trace_id(8) => writer == *ingest,
            _ => writer == *worker,
        };
        assert!(is_right, "{record} among {names:?}");
    }

    let ids = |records: &[Value]| BTreeSet::from_iter(records.iter().map(|record| record["id"].to_string()));
    let having = |field: &str, value: &str| ids(&rig.trail.select(|record| record[field] == value));
    assert_eq!(ids(&search(rig, &["--trace", &traceparent(6)]).await), having("trace_id", &trace_id(6)));
    assert_eq!(ids(&search(rig, &["--replica", mailer]).await), having("replica", mailer));
    let conditions = ["--trace", &trace_id(1).to_uppercase(), "--replica", &host, "--event", "token.issued"];
    let [issued] = &search(rig, &conditions).await[..] else { panic!("the host did not issue one token") };
    assert!(search(rig, &["--replica", &worker[..worker.len() - 1]]).await.is_empty());
    let refused = rig.cli(&["audit", "search", "--trace", "known"]).await;
    assert!(refused.code == Some(2) && refused.stderr.contains("32 hex digits"), "{}", refused.stderr);

    let ocsf = json_lines(&rig.cli(&["audit", "export", "--format", "ocsf"]).await.success());
    let event = ocsf.iter().find(|event| event["metadata"]["uid"] == issued["id"]).unwrap();
    assert_eq!(event["metadata"]["reporter"]["name"], *worker);
    assert_eq!(event["unmapped"]["trace_id"], trace_id(1));
}

async fn a_trace_outlasts_a_requeue_a_retry_a_quarantine_and_restarts(setup: Setup) {
    let mut rig = setup.set("logging.level", Value::Null).start().await;
    rig.mailbox.stop().await;
    rig.directory.fail("ada@example.com", Fault::Answer(500, ""));
    publish(&rig, traceparent(1), "requeued", "ada@example.com").await;
    wait_for_line(&mut rig, "token-worker", 1, "waiting for the directory").await;
    eventually("a requeue", async || (rig.read(Topic::Requested).len() > 1).then_some(())).await;
    rig.directory.recover();
    wait_for_line(&mut rig, "mailer-worker", 1, "will be tried again").await;

    // The mailer hands this one back, and the token worker holds it.
    post(&rig, &[traceparent(2)], "/v1/resets", json!({"user_id": "bob", "correlation_id": "held"})).await;
    rig.trail.event("held", "token.issued").await;
    rig.cli(&["incident", "pause-caller", "app"]).await.success();
    rig.trail.event("held", "request.quarantined").await;

    rig.restart("token-worker", |dir| std::fs::remove_file(dir.join("tokens.sqlite")).unwrap()).await;
    if rig.backend == Backend::Kafka {
        rig.restart("mailer-worker", |_| {}).await;
    }
    rig.mailbox.start().await;
    rig.cli(&["quarantine", "release", "app"]).await.success();
    assert_trace(&rig, 1, &MAILED).await;
    assert_eq!(rig.trail.event("requeued", "email.deferred").await["trace_id"], trace_id(1));
    assert_eq!(rig.trail.outcome("held").await, "sent");
    let story = rig.trail.story("held");
    assert_trace(&rig, 2, &story.iter().map(String::as_str).collect::<Vec<_>>()).await;

    let token = rig.mailbox.reset_mail("requeued").await.token();
    rig.directory.fail("revoke-sessions", Fault::Answer(500, ""));
    let body = json!({"token": token, "new_password": PASSWORD});
    assert_eq!(post(&rig, &[traceparent(3)], "/v1/tokens/redeem", body).await.status, 200);
    wait_for_line(&mut rig, "token-worker", 3, "will be tried again").await;
    rig.directory.recover();
    for event in ["sessions.revocation_deferred", "sessions.revoked"] {
        assert_eq!(rig.trail.event("requeued", event).await["trace_id"], trace_id(3), "{event}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_listed_page_may_send_the_header_and_refusals_cannot_fill_the_log() {
    let origin = "https://app.example.com";
    let setup = Setup::new(Backend::Embedded).set("logging.format", "text").set("http.cors_origins", origin);
    let mut rig = setup.start().await;
    let preflight = rig.client.request(reqwest::Method::OPTIONS, rig.url("/v1/resets"));
    let allowed = http::send(preflight.header("origin", origin)).await;
    assert!(allowed.header("access-control-allow-headers").contains("traceparent"));

    let started = std::time::Instant::now();
    for _ in 0..300 {
        assert_eq!(post(&rig, &[traceparent(1)], "/nowhere", json!({})).await.status, 404);
    }
    let allowance = 50.0 * (started.elapsed().as_secs_f64() + 1.0);
    let lines = rig.replica("ingest").daemon.log().matches(&trace_id(1)).count();
    assert!(lines >= 50 && lines as f64 <= allowance, "{lines} lines");

    publish(&rig, traceparent(2), "malformed", "no address").await;
    rig.trail.outcome("malformed").await;
    let log = rig.replica("token-worker").daemon.log();
    let warning = log.lines().find(|line| line.contains("dead-letter")).unwrap();
    assert!(warning.ends_with(&format!(" trace_id={}", trace_id(2))), "{warning}");

    let mut named = rig.command("resetd", &["status"]);
    resetd_tests::process::finish(named.env("RESETD_REPLICA", "two words"))
        .await
        .fails_with("`replica` must be");
}
