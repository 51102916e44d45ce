//! The alert rules and the dashboard, against a real Prometheus.

use std::collections::BTreeSet;

use resetd_shared::time::Timestamp;
use resetd_tests::http::{client, form, send, try_send};
use resetd_tests::process::{Daemon, finish};
use resetd_tests::rig::{Backend, Rig, Setup};
use resetd_tests::{eventually, file, free_port};
use serde_json::{Value, json};
use tokio::process::Command;

use crate::redeeming::{CHANGED, INVALID};

/// A counter may rise just after the event that a round waits for, and so miss that round's scrape.
const ROUNDS: usize = 5;

fn read(path: &str) -> String {
    std::fs::read_to_string(file("..").join(path)).unwrap()
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("resetd_"))
        .collect()
}

#[tokio::test]
async fn each_alert_fires_when_it_should_and_has_its_page() {
    finish(Command::new("promtool").args(["test", "rules"]).arg(file("../monitoring/alerts.test.yaml")))
        .await
        .success();
    let (rules, tests, page) =
        (read("monitoring/alerts.yaml"), read("monitoring/alerts.test.yaml"), read("docs/monitoring.md"));
    for alert in rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(tests.contains(alert) && page.contains(alert), "{alert} lacks a test or a row in the docs");
    }
}

struct Prometheus {
    url: String,
    targets: usize,
    _daemon: Daemon,
}

impl Prometheus {
    async fn watch(rig: &Rig) -> Self {
        let targets: Vec<_> =
            rig.replicas.iter().map(|replica| format!("127.0.0.1:{}", replica.admin_port)).collect();
        let config = json!({
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [file("../monitoring/alerts.yaml")],
            "scrape_configs": [{"job_name": "resetd", "static_configs": [{"targets": targets}]}],
        });
        std::fs::write(rig.path("prometheus.yml"), config.to_string()).unwrap();
        let address = format!("127.0.0.1:{}", free_port());
        let mut command = Command::new("prometheus");
        command.current_dir(rig.dir.path()).arg(format!("--web.listen-address={address}"));
        command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"]);
        let daemon = Daemon::start(&mut command, &rig.path("prometheus.log"));
        let url = format!("http://{address}");
        eventually("Prometheus", async || {
            try_send(client().get(format!("{url}/-/ready"))).await.ok().filter(|answer| answer.status == 200)
        })
        .await;
        Self { url, targets: targets.len(), _daemon: daemon }
    }

    /// The values that a panel could draw.
    async fn query(&self, query: &str) -> Vec<f64> {
        let answer =
            send(form(client().post(format!("{}/api/v1/query", self.url)), &[("query", query)])).await;
        assert_eq!(answer.status, 200, "{query}: {}", answer.text);
        let series = answer.json["data"]["result"].as_array().unwrap().iter();
        let values = series.map(|one| one["value"][1].as_str().unwrap().parse::<f64>().unwrap());
        values.filter(|value| value.is_finite()).collect()
    }

    async fn scrape(&self) {
        let query = format!("timestamp(up) * 1000 > {} and up == 1", Timestamp::now().0);
        eventually("a scrape of every stage", async || {
            (self.query(&query).await.len() == self.targets).then_some(())
        })
        .await;
    }
}

/// A reset, a forged token, a throttled address and a dead letter.
async fn exercise(rig: &Rig, round: usize) {
    let (id, token) = rig.link_for(&format!("user{round}")).await;
    rig.trail.event(&id, "email.sent").await;
    assert_eq!(rig.redeem(&token).await.outcome(), CHANGED);
    assert_eq!(rig.redeem(&token.replacen("v1.e", "v1.f", 1)).await.outcome(), INVALID);
    let crowded = json!({"user_id": "nobody", "ip": format!("198.51.100.{round}")});
    for status in [202, 429] {
        assert_eq!(rig.post("/v1/resets", crowded.clone()).await.status, status);
    }
    rig.publish("not json", vec![]).await;
    rig.trail.wait_for_count("the dead letter", round + 1, |record| record["reason"] == "malformed").await;
    rig.trail.event(&id, "notice.sent").await;
}

/// Admission's offsets are deleted, and the mailer's input is recreated.
async fn administer_kafka(rig: &mut Rig) {
    const WORKERS: [&str; 2] = ["token-worker", "mailer-worker"];
    assert_eq!(rig.outcome_of(json!({"user_id": "ada"})).await, "sent");
    for worker in WORKERS {
        rig.replica(worker).daemon.terminate().await;
    }
    rig.admin().delete_offsets(&rig.topic("admission")).await;
    rig.admin().recreate(&rig.topic("mail")).await;
    WORKERS.into_iter().for_each(|worker| rig.replica(worker).revive());
    rig.ready().await;
    rig.trail.wait_for("the break", |record| record["event"] == "log.broken").await;
}

/// Every query of the dashboard, as Grafana would fill it in, and each metric that a rule reads.
fn queries() -> Vec<String> {
    let dashboard: Value = serde_json::from_str(&read("monitoring/dashboard.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter().filter(|panel| panel["type"] != "row");
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let fill = |text: &str| {
        text.replace("$job", "resetd").replace("$__rate_interval", "5m").replace("$__range", "6h")
    };
    let mut queries: Vec<_> = targets.map(|target| fill(target["expr"].as_str().unwrap())).collect();
    assert!(!queries.is_empty() && queries.iter().all(|query| !query.contains("vector(")));
    for text in [read("monitoring/alerts.yaml"), dashboard["templating"].to_string()] {
        queries.extend(metric_names(&text).into_iter().map(str::to_owned));
    }
    queries
}

#[tokio::test(flavor = "multi_thread")]
async fn every_query_has_data_from_a_running_pipeline() {
    let setup = Setup::new(Backend::Kafka).with_users(ROUNDS).set("limits.ip.per_hour", 1);
    // A SIEM that is down.
    let setup = setup.set("siem.syslog.url", format!("tcp://127.0.0.1:{}", resetd_tests::free_port()));
    std::fs::write(setup.path("corpus.txt"), "0".repeat(40)).unwrap();
    let setup = setup.set("password.breached.file", "corpus.txt");
    let mut rig = setup.set("audit.segments.dir", "segments").start().await;
    administer_kafka(&mut rig).await;
    let prometheus = Prometheus::watch(&rig).await;
    let mut empty = queries();
    for round in 0..ROUNDS {
        exercise(&rig, round).await;
        prometheus.scrape().await;
        for query in std::mem::take(&mut empty) {
            if prometheus.query(&query).await.is_empty() {
                empty.push(query);
            }
        }
        if empty.is_empty() {
            break;
        }
    }

    for alert in [
        r#"alertname="ResetdDeadLetters", stage="admission""#,
        r#"alertname="ResetdLogBroken", topic="mail""#,
        r#"alertname="ResetdPositionsRecovered", stage="admission""#,
    ] {
        let firing = format!(r#"ALERTS{{{alert}, alertstate="firing"}}"#);
        eventually(alert, async || prometheus.query(&firing).await.pop()).await;
    }

    let (page, mut undocumented) = (read("docs/monitoring.md"), BTreeSet::new());
    for replica in &rig.replicas {
        let exposed = replica.admin("/metrics").await.unwrap().text;
        let names = exposed.lines().filter(|line| line.starts_with("# TYPE")).flat_map(metric_names);
        undocumented.extend(names.filter(|name| !page.contains(&format!("`{name}`"))).map(str::to_owned));
    }
    assert!(
        empty.is_empty() && undocumented.is_empty(),
        "queries with no data:\n{}\nmetrics missing from docs/monitoring.md: {undocumented:?}",
        empty.join("\n")
    );
}
