//! The same work with ten times the accounts, backlog and history.

use std::time::Instant;

use resetd_tests::process::finish;

use crate::bench::Bench;
use crate::options::System;
use crate::report;
use crate::site::{Site, Spec};
use crate::stats::Target;
use crate::traffic::Subject;

const RECORDS_PER_SECOND: Option<Target> = Some(Target::AtLeast(50_000.0));
const AS_FAST: Target = Target::AtLeast(0.8);
const FLAT: Target = Target::Under(1.2);

struct Figure {
    name: String,
    value: f64,
    unit: &'static str,
    target: Option<Target>,
    /// For the larger size's value against the smaller's.
    ratio: Target,
}

/// The two sizes take turns, since a shared machine's speed drifts by more than the target allows.
pub async fn run(bench: &mut Bench) {
    let (system, size) = (bench.options.logs()[0], bench.options.size as usize);
    let (sizes, mut runs) = ([size / 10, size], Vec::new());
    for _ in 0..bench.options.runs {
        runs.push([measure(bench, system, sizes[0]).await, measure(bench, system, sizes[1]).await]);
    }
    report::figures();
    for (row, Figure { name, unit, target, ratio, .. }) in runs[0][0].iter().enumerate() {
        for (column, size) in sizes.iter().enumerate() {
            let values: Vec<f64> = runs.iter().map(|run| run[column][row].value).collect();
            report::figure(&format!("{}, {size}: {name}", system.name()), &values, unit, *target);
        }
        let ratios: Vec<f64> =
            runs.iter().map(|[small, large]| large[row].value / small[row].value).collect();
        report::figure(&format!("{size} against {}: {name}", size / 10), &ratios, "×", Some(*ratio));
    }
}

async fn measure(bench: &mut Bench, system: System, size: usize) -> Vec<Figure> {
    let rate =
        |name: &str, value, target| Figure { name: name.to_owned(), value, unit: "", target, ratio: AS_FAST };
    let mut site = Site::install(bench, Spec { accounts: size, ..Spec::new(bench, system) }).await;
    site.publish(size).await;
    let mut figures = vec![rate("resets a second through the backlog", drain(&mut site).await, None)];
    let peak = |(process, value)| Figure {
        name: format!("peak of `{process}`"),
        value,
        unit: " MB",
        target: None,
        ratio: FLAT,
    };
    figures.extend(site.peak_memory().into_iter().map(peak));
    site.stop().await;
    figures.push(rate("records a second in a rebuild", rebuild(&mut site).await, RECORDS_PER_SECOND));
    figures.push(rate("records a second in `audit verify`", verify(&site).await, RECORDS_PER_SECOND));
    // Last, since it adds to the history.
    site.start().await;
    let resets = site.saturate(bench.options.duration()).await;
    figures.push(rate("resets a second with that history", resets, None));
    figures
}

async fn drain(site: &mut Site) -> f64 {
    site.start().await;
    let (started, backlog) = (Instant::now(), site.traffic.backlog());
    site.settled().await;
    backlog as f64 / started.elapsed().as_secs_f64()
}

/// From starting the token worker without its file until it is ready.
async fn rebuild(site: &mut Site) -> f64 {
    let worker = site.processes.iter_mut().find(|process| process.runs("token-worker")).unwrap();
    std::fs::remove_file(worker.data_dir.join("tokens.sqlite")).unwrap();
    for companion in ["tokens.sqlite-wal", "tokens.sqlite-shm"] {
        let _ = std::fs::remove_file(worker.data_dir.join(companion));
    }
    let started = Instant::now();
    worker.start(&site.setup);
    worker.ready().await;
    let seconds = started.elapsed().as_secs_f64();
    let records = worker.metric(r#"resetd_restore_records_total{stage="accounts""#).await;
    worker.stop().await;
    assert!(records >= site.traffic.accepted() as f64, "the rebuild read only {records} records");
    records / seconds
}

/// The command checks each record twice, in the log and in the sink's copy. It is counted once.
async fn verify(site: &Site) -> f64 {
    let mut command = site.setup.command("resetd", &["audit", "verify"]);
    command.env("RESETD_DATA_DIR", &site.process("audit-sink").data_dir);
    let started = Instant::now();
    let printed = finish(&mut command).await.success();
    let seconds = started.elapsed().as_secs_f64();
    let count = printed.split_once("intact: ").and_then(|(_, rest)| rest.split(' ').next()?.parse().ok());
    let records: usize = count.expect(&printed);
    assert!(records >= 3 * site.traffic.accepted(), "the trail has only {records} records");
    records as f64 / seconds
}
