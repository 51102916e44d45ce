//! Resident memory under load, and what an idle installation costs.

use std::time::{Duration, Instant};

use crate::bench::Bench;
use crate::load::Pace;
use crate::options::{Options, System};
use crate::report;
use crate::site::{Site, Spec};
use crate::stats::Target;
use crate::traffic::Subject;
use crate::usage::{self, Meter};

pub async fn run(bench: &mut Bench) {
    report::figures();
    for system in bench.options.logs() {
        report::attempt(&format!("memory of {}", system.name()), under_load(bench, system)).await;
    }
    if bench.options.wants(System::Embedded) {
        let site = Site::running(bench, Spec::new(bench, System::Embedded)).await;
        idle(&site, &bench.options).await;
    }
}

async fn under_load(bench: &mut Bench, system: System) {
    if !bench.peak_memory.contains_key(&system) {
        let site = Site::running(bench, Spec::new(bench, system)).await;
        site.rates(bench.options.runs, bench.options.duration()).await;
        bench.peak_memory.insert(system, site.peak_memory());
    }
    for (index, (process, _)) in bench.peak_memory[&system].iter().enumerate() {
        let variants = bench.peak_memory.iter().filter(|(other, _)| other.backend() == system.backend());
        let highest = variants.map(|(_, peaks)| peaks[index].1).fold(0.0, f64::max);
        let measure = format!("{}: peak of `{process}` under load", system.name());
        report::figure(&measure, &[highest], " MB", Some(Target::Under(100.0)));
    }
}

async fn idle(site: &Site, options: &Options) {
    let (pid, mut resident, mut busy) = (site.processes[0].pid(), Vec::new(), Vec::new());
    // One reset, so that whatever is loaded on first use is in the figure.
    site.ask(Pace::PerSecond(1.0), Duration::from_secs(1)).await;
    for _ in 0..options.runs {
        let (meter, started) = (Meter::start(site.processes()), Instant::now());
        tokio::time::sleep(options.duration()).await;
        busy.push(100.0 * meter.total() / started.elapsed().as_secs_f64());
        resident.push(usage::resident_megabytes(pid));
    }
    report::figure("embedded: all stages idle, resident", &resident, " MB", Some(Target::Under(50.0)));
    report::figure("embedded: all stages idle, share of a core", &busy, "%", Some(Target::Under(2.0)));
}
