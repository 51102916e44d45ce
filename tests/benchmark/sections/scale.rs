//! The same work with ten times the accounts, backlog and history.

use std::time::Instant;

use resetd_tests::process::finish;

use crate::bench::Bench;
use crate::report;
use crate::site::{Site, Spec};
use crate::stats::{Target, median};
use crate::traffic::Subject;

const RECORDS_PER_SECOND: Option<Target> = Some(Target::AtLeast(50_000.0));
const AS_FAST: Target = Target::AtLeast(0.8);
const FLAT: Target = Target::Under(1.2);

/// A figure, and what its ratio between the two sizes should be.
struct Figure {
    measure: String,
    value: f64,
    ratio: Target,
}

pub async fn run(bench: &mut Bench) {
    let size = bench.options.size as usize;
    report::figures();
    let (small, large) = (measure(bench, size / 10).await, measure(bench, size).await);
    for (small, large) in small.iter().zip(large) {
        let measure = format!("{size} against {}: {}", size / 10, large.measure);
        report::figure(&measure, &[large.value / small.value], "×", Some(large.ratio));
    }
}

async fn measure(bench: &mut Bench, size: usize) -> Vec<Figure> {
    let (system, runs, mut figures) = (bench.options.logs()[0], bench.options.runs, Vec::new());
    let mut note = |measure: &str, values: &[f64], unit: &str, target: Option<Target>, ratio: Target| {
        report::figure(&format!("{}, {size}: {measure}", system.name()), values, unit, target);
        figures.push(Figure { measure: measure.to_owned(), value: median(values), ratio });
    };
    let mut site = Site::install(bench, Spec { accounts: size, ..Spec::new(bench, system) }).await;
    site.publish(size).await;
    site.start().await;
    let (started, backlog) = (Instant::now(), site.traffic.backlog());
    site.settled().await;
    let drained = backlog as f64 / started.elapsed().as_secs_f64();
    note("resets a second through the backlog", &[drained], "", None, AS_FAST);
    note(
        "resets a second with that history",
        &site.rates(runs, bench.options.duration()).await,
        "",
        None,
        AS_FAST,
    );
    for (process, peak) in site.peak_memory() {
        note(&format!("peak of `{process}`"), &[peak], " MB", None, FLAT);
    }
    site.stop().await;

    let (mut rebuilds, mut verifications) = (Vec::new(), Vec::new());
    for _ in 0..runs {
        rebuilds.push(rebuild(&mut site).await);
    }
    note("records a second in a rebuild", &rebuilds, "", RECORDS_PER_SECOND, AS_FAST);
    for _ in 0..runs {
        verifications.push(verify(&site).await);
    }
    note("records a second in `audit verify`", &verifications, "", RECORDS_PER_SECOND, AS_FAST);
    figures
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
