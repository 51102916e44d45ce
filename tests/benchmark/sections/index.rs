//! What the index costs, and how fast it answers as the trail grows.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use resetd_audit_sink::trail::index;
use resetd_shared::config::Config;
use resetd_shared::log::{self, Log, Outgoing, Topic};
use resetd_tests::process::finish;
use serde_json::Value;

use crate::bench::Bench;
use crate::options::System;
use crate::report;
use crate::site::{Site, Spec};
use crate::stats::{Target, median};
use crate::traffic::Subject;

/// Real resets, whose records are then copied under other names.
const SEEDS: usize = 300;
const TRIES: usize = 7;
const NAMES: [&str; 5] = ["id", "correlation_id", "user_id", "address", "jti"];

pub async fn run(bench: &mut Bench) {
    report::figures();
    cost(bench).await;
    speed(bench).await;
}

async fn cost(bench: &mut Bench) {
    let (system, mut ratios) = (bench.options.logs()[0], Vec::new());
    for run in 0..bench.options.runs {
        let mut rates = [0.0; 2];
        // They take turns at going first, since a shared machine's speed drifts.
        for is_on in [run % 2 == 0, run % 2 == 1] {
            let settings = vec![("audit.index", is_on.into())];
            let site = Site::running(bench, Spec { settings, ..Spec::new(bench, system) }).await;
            rates[usize::from(is_on)] = site.saturate(bench.options.duration()).await;
        }
        ratios.push(rates[1] / rates[0]);
    }
    let name = format!("{}: resets a second with the index, against without", system.name());
    report::figure(&name, &ratios, "×", Some(Target::AtLeast(0.9)));
}

async fn speed(bench: &mut Bench) {
    let mut site = Site::running(bench, Spec { accounts: SEEDS, ..Spec::new(bench, System::Embedded) }).await;
    site.publish(SEEDS).await;
    site.settled().await;
    let config = Config::load(Some(&site.setup.path("resetd.toml"))).unwrap();
    let log = log::open(&config).unwrap();
    let (mut seeds, mut asked) = (Vec::new(), None);
    log::read_topic(&*log, Topic::Audit, |record| {
        seeds.push(serde_json::from_slice::<Value>(record.bytes())?);
        Ok(())
    })
    .unwrap();
    log::read_topic(&*log, Topic::Events, |record| {
        let event: Value = serde_json::from_slice(record.bytes())?;
        asked = asked.take().or(Some(event).filter(|event| event["email"].is_string()));
        Ok(())
    })
    .unwrap();
    let asked = asked.unwrap();
    let (who, id) = (asked["email"].as_str().unwrap(), asked["correlation_id"].as_str().unwrap());
    let commands: [&[&str]; 3] = [&["explain", who], &["trace", id], &["audit", "search", "--account", who]];
    let within = Some(Target::Under(1000.0));
    report::figure(
        "`explain` while the sink runs, on a short trail",
        &time(&site, commands[0], id).await,
        " ms",
        within,
    );
    site.stop().await;

    let (sizes, mut medians) = ([bench.options.records / 10, bench.options.records], Vec::new());
    for (from, size) in [0, sizes[0]].into_iter().zip(sizes) {
        fill(&log, &seeds, from..size).await;
        let started = Instant::now();
        index::catch_up(&log, &config.data_dir).unwrap();
        report::figure(
            &format!("{size}: records indexed a second"),
            &[(size - from) as f64 / started.elapsed().as_secs_f64()],
            "",
            None,
        );
        let bytes = index::path(&config.data_dir).metadata().unwrap().len();
        report::figure(&format!("{size}: bytes of index a record"), &[bytes as f64 / size as f64], "", None);
        for command in commands {
            let times = time(&site, command, if command[0] == "trace" { "email.sent" } else { id }).await;
            report::figure(&format!("{size}: `{}`", command[0]), &times, " ms", within);
            medians.push(median(&times));
        }
    }
    for (column, command) in commands.iter().enumerate() {
        let name = format!("{} against {}: `{}`", sizes[1], sizes[0], command[0]);
        report::figure(
            &name,
            &[medians[column + commands.len()] / medians[column]],
            "×",
            Some(Target::Under(2.0)),
        );
    }
}

async fn time(site: &Site, command: &[&str], expected: &str) -> Vec<f64> {
    let mut times = Vec::new();
    for _ in 0..TRIES {
        let started = Instant::now();
        let printed = finish(&mut site.setup.command("resetd", command)).await.success();
        times.push(started.elapsed().as_secs_f64() * 1000.0);
        assert!(printed.contains(expected), "{printed}");
    }
    times
}

/// Each round of the seeds has new names. The copies are not chained, which no search checks.
async fn fill(log: &Arc<dyn Log>, seeds: &[Value], numbers: Range<usize>) {
    let mark = |seed: &Value| {
        let mut seed = seed.clone();
        for name in NAMES {
            if let Some(Value::String(text)) = seed.get_mut(name) {
                text.replace_range(text.len().saturating_sub(6).., "~~~~~~");
            }
        }
        seed.to_string()
    };
    let seeds: Vec<String> = seeds.iter().map(mark).collect();
    for start in numbers.clone().step_by(2000) {
        let copy = |number: usize| {
            seeds[number % seeds.len()].replace("~~~~~~", &format!("{:06x}", number / seeds.len()))
        };
        let lines = (start..numbers.end.min(start + 2000)).map(copy);
        for acknowledgement in
            lines.map(|line| log.append(Outgoing::new(Topic::Audit, "", line.into()))).collect::<Vec<_>>()
        {
            acknowledgement.wait().await.unwrap();
        }
    }
}
