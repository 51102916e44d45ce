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

/// The two sizes take turns, since a shared machine's speed drifts by more than the target allows.
pub async fn run(bench: &mut Bench) {
    let (system, size) = (bench.options.logs()[0], bench.options.size as usize);
    let (sizes, runs, duration) = ([size / 10, size], bench.options.runs, bench.options.duration());
    report::figures();
    let compare =
        |measure: &str, values: [Vec<f64>; 2], unit: &str, target: Option<Target>, ratio: Target| {
            for (size, values) in sizes.iter().zip(&values) {
                report::figure(&format!("{}, {size}: {measure}", system.name()), values, unit, target);
            }
            let ratios: Vec<f64> =
                values[0].iter().zip(&values[1]).map(|(small, large)| large / small).collect();
            report::figure(&format!("{size} against {}: {measure}", size / 10), &ratios, "×", Some(ratio));
        };
    let mut sites =
        [with_backlog(bench, system, sizes[0]).await, with_backlog(bench, system, sizes[1]).await];
    compare("resets a second through the backlog", in_turns(&mut sites, 1, drain).await, "", None, AS_FAST);
    let rates = in_turns(&mut sites, runs, async |site| site.saturate(duration).await).await;
    compare("resets a second with that history", rates, "", None, AS_FAST);
    for ((process, small), (_, large)) in sites[0].peak_memory().into_iter().zip(sites[1].peak_memory()) {
        compare(&format!("peak of `{process}`"), [vec![small], vec![large]], " MB", None, FLAT);
    }
    for site in &mut sites {
        site.stop().await;
    }
    let rebuilds = in_turns(&mut sites, runs, rebuild).await;
    compare("records a second in a rebuild", rebuilds, "", RECORDS_PER_SECOND, AS_FAST);
    let verifications = in_turns(&mut sites, runs, verify).await;
    compare("records a second in `audit verify`", verifications, "", RECORDS_PER_SECOND, AS_FAST);
}

async fn in_turns(
    sites: &mut [Site; 2],
    runs: u32,
    measure: impl AsyncFn(&mut Site) -> f64,
) -> [Vec<f64>; 2] {
    let mut figures = [Vec::new(), Vec::new()];
    for _ in 0..runs {
        for (site, figures) in sites.iter_mut().zip(&mut figures) {
            figures.push(measure(site).await);
        }
    }
    figures
}

async fn with_backlog(bench: &mut Bench, system: System, size: usize) -> Site {
    let site = Site::install(bench, Spec { accounts: size, ..Spec::new(bench, system) }).await;
    site.publish(size).await;
    site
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
async fn verify(site: &mut Site) -> f64 {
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
