//! Forwarding the trail to a real rsyslog, and over HTTP.

use std::collections::BTreeSet;

use resetd_shared::log::{self, Outgoing, Topic};
use resetd_tests::certificate::Certificate;
use resetd_tests::collector::{Collector, SECRET};
use resetd_tests::eventually;
use resetd_tests::process::finish;
use resetd_tests::rig::{Backend, Rig, Setup};
use resetd_tests::rsyslog::Rsyslog;
use serde_json::{Value, json};

use crate::audit::json_lines;

on_both_logs!(every_record_reaches_each_siem_through_an_outage_and_a_crash);

const DESTINATIONS: [&str; 5] = ["syslog", "http", "splunk", "elastic", "datadog"];

async fn forwarded(rig: &Rig) {
    let partitions = rig.log.partitions(Topic::Audit).unwrap();
    for destination in DESTINATIONS {
        eventually(&format!("{destination} to catch up"), async || {
            let lag =
                log::lag(&*rig.log, &format!("audit.{destination}"), Topic::Audit, &partitions).unwrap();
            (lag.values().sum::<i64>() == 0).then_some(())
        })
        .await;
    }
}

async fn audited(rig: &Rig, event: &str) -> Value {
    rig.trail.wait_for(event, |record| record["event"] == event).await
}

/// Syslog goes over TCP on the embedded log, and over TLS with a client certificate on Kafka.
async fn every_record_reaches_each_siem_through_an_outage_and_a_crash(mut setup: Setup) {
    let (mut tls, mut scheme) = (None, "tcp");
    if setup.backend == Backend::Kafka {
        (tls, scheme) = (Some(Certificate::create(setup.dir.path(), "siem").await), "tls");
        setup = setup
            .set("siem.ca_file", "siem.crt")
            .set("siem.syslog.cert_file", "siem.crt")
            .set("siem.syslog.key_file", "siem.key");
    }
    let (mut rsyslog, collector) = (Rsyslog::start(tls.as_ref()).await, Collector::start());
    let mut rig = setup
        .set("siem.syslog.url", format!("{scheme}://127.0.0.1:{}", rsyslog.port))
        .set("siem.http.url", format!("{}/events", collector.url))
        .set("siem.http.authorization", format!("Bearer {SECRET}"))
        .set("siem.http.format", "ocsf")
        .set("siem.http.min_severity", "medium")
        .set("siem.splunk.url", collector.url.as_str())
        .set("siem.splunk.token", SECRET)
        .set("siem.splunk.index", "security")
        .set("siem.elastic.url", collector.url.as_str())
        .set("siem.elastic.api_key", SECRET)
        .set("siem.datadog.url", collector.url.as_str())
        .set("siem.datadog.api_key", SECRET)
        .start()
        .await;
    let request = json!({"email": "ada@example.com", "user_agent": "ü\"}\n12 <0>1 forged"});
    assert_eq!(rig.outcome_of(request).await, "sent");
    audited(&rig, "caller.added").await;
    forwarded(&rig).await;
    let before_outage = rsyslog.received();

    rsyslog.kill().await;
    collector.collected().is_down = true;
    assert_eq!(rig.outcome_of(json!({"user_id": "bob"})).await, "sent");
    rig.cli(&["incident", "pause"]).await.success();
    let paused = audited(&rig, "incident.paused").await;
    let sink = rig.replica("audit-sink");
    for destination in DESTINATIONS {
        let series = format!("resetd_siem_failures_total{{destination=\"{destination}\"}}");
        eventually("a failure", async || (sink.metric(&series).await > 0.0).then_some(())).await;
    }
    sink.ready().await;
    sink.daemon.kill().await;
    sink.revive();
    rsyslog.revive().await;
    collector.collected().is_down = false;
    forwarded(&rig).await;

    let export = rig.cli(&["audit", "export"]).await.success();
    let received = rsyslog.received();
    let messages: BTreeSet<&str> = received.iter().map(|line| line.message.as_str()).collect();
    assert_eq!(messages, export.lines().collect());
    let copies = |lines: &[resetd_tests::rsyslog::Line]| {
        lines.iter().filter(|line| line.message == before_outage[0].message).count()
    };
    assert_eq!(copies(&received), copies(&before_outage), "the position was lost");
    let header = format!("1 13 3 {} resetd incident.paused", paused["timestamp"].as_str().unwrap());
    assert!(received.iter().any(|line| line.header == header), "{received:?}");

    let splunk = collector.collected().splunk.clone();
    for record in json_lines(&export) {
        let event =
            splunk.iter().find(|event| event["event"] == record).unwrap_or_else(|| panic!("{record}"));
        assert!(event["index"] == "security" && event["sourcetype"] == "resetd:audit", "{event}");
    }
    let (elastic, datadog) = {
        let collected = collector.collected();
        (collected.elastic.clone(), collected.datadog.clone())
    };
    assert_eq!(elastic.len(), export.lines().count());
    for record in json_lines(&export) {
        assert!(
            elastic.values().any(|it| it["resetd"] == record && it["@timestamp"] == record["timestamp"]),
            "{record}"
        );
        assert!(datadog.iter().any(|it| it["resetd"] == record && it["timestamp"].is_i64()), "{record}");
    }
    let ocsf = collector.collected().json.clone();
    let events: BTreeSet<_> = ocsf.iter().map(|event| event["message"].as_str().unwrap()).collect();
    assert_eq!(events, ["caller.added", "incident.paused"].into());
    let milliseconds =
        ocsf.iter().find(|event| event["metadata"]["uid"] == paused["id"]).unwrap()["time"].as_f64();
    let seconds = splunk.iter().find(|event| event["event"] == paused).unwrap()["time"].as_f64();
    assert_eq!((seconds.unwrap() * 1000.0).round(), milliseconds.unwrap());

    let old = json!({"event": "from.a.backlog", "timestamp": "2020-01-01T00:00:00Z"});
    rig.log
        .append(Outgoing::new(Topic::Audit, "k", old.to_string().into()).in_partition(0))
        .wait()
        .await
        .unwrap();
    let junk = Outgoing::new(Topic::Audit, "k", b"} not a record".to_vec()).in_partition(0);
    rig.log.append(junk).wait().await.unwrap();
    forwarded(&rig).await;
    assert_eq!(collector.collected().splunk.last().unwrap()["event"]["event"], "audit.unreadable");
    assert!(collector.collected().datadog.iter().any(|entry| entry["resetd"] == old));
    assert_eq!(collector.collected().json.last().unwrap()["severity_id"], 4);
    let sink = rig.replica("audit-sink");
    assert!(sink.metric("resetd_siem_records_total{destination=\"http\",outcome=\"filtered\"}").await > 0.0);
    assert!(!sink.daemon.log().contains(SECRET));
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_goes_to_a_receiver_whose_certificate_is_not_trusted() {
    let setup = Setup::new(Backend::Embedded);
    let rsyslog = Rsyslog::start(Some(&Certificate::create(setup.dir.path(), "siem").await)).await;
    let mut rig = setup.set("siem.syslog.url", format!("tls://localhost:{}", rsyslog.port)).start().await;
    let sink = rig.replica("audit-sink");
    eventually("the refusal", async || sink.daemon.log().contains("certificate verify failed").then_some(()))
        .await;
    sink.daemon.terminate().await;

    // Now it is rsyslog that refuses, which in TLS 1.3 it does only after our handshake has ended.
    rig.replicas.clear();
    let ca = rig.path("siem.crt").display().to_string();
    let sink = rig.add_replica(resetd_tests::rig::ALL_STAGES, &[("RESETD_SIEM__CA_FILE", &ca)]);
    sink.ready().await;
    eventually("a failure", async || (sink.metric("resetd_siem_failures_total").await > 0.0).then_some(()))
        .await;
    assert_eq!(sink.metric("resetd_siem_records_total").await, 0.0);
    sink.daemon.terminate().await;
    assert!(rsyslog.received().is_empty());

    let mut tokenless = rig.command("resetd-audit-sink", &[]);
    tokenless
        .env("RESETD_SIEM__SPLUNK__URL", "http://127.0.0.1:1")
        .env("RESETD_ADMIN__LISTEN", "127.0.0.1:0");
    finish(&mut tokenless).await.fails_with("needs `siem.splunk.token`");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_splunk_that_is_filling_up_gets_each_record_once_and_only_a_change_is_a_success() {
    let collector = Collector::start();
    let setup = Setup::new(Backend::Embedded)
        .set("siem.splunk.url", collector.url.as_str())
        .set("siem.splunk.token", SECRET);
    let rig = setup.set("siem.splunk.format", "ocsf").start().await;
    let received = async |event: &str, count: usize| {
        eventually(event, async || {
            let events = Vec::from_iter(collector.collected().splunk.iter().map(|it| it["event"].clone()));
            (events.iter().filter(|it| it["message"] == event).count() >= count).then_some(events)
        })
        .await
    };
    let successes = |events: &[Value]| {
        let about_passwords = events.iter().filter(|it| it["class_uid"] == 3001 && it["activity_id"] != 99);
        Value::from_iter(about_passwords.filter(|it| it["status_id"] == 1).map(|it| it["message"].clone()))
    };
    collector.collected().splunk_code = 24;
    let (_, token) = rig.link_for("ada").await;
    assert_eq!(successes(&received("email.sent", 1).await), json!([]));
    collector.collected().splunk_code = 25;
    assert_eq!(rig.redeem(&token).await.status, 200);
    let events = received("notice.sent", 1).await;
    assert_eq!(successes(&events), json!(["password.changed"]));
    assert_eq!(BTreeSet::from_iter(events.iter().map(Value::to_string)).len(), events.len());
    assert_eq!(rig.replicas[0].metric("resetd_siem_failures_total").await, 0.0);
    assert!(rig.replicas[0].daemon.log().contains("sent more slowly"));
}
