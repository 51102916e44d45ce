//! The benchmark. `tests/bench` builds and starts it; docs/performance.md gives its method.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a benchmark reports a failure by panicking")]

mod accounts;
mod bench;
mod load;
mod options;
mod peers;
mod report;
mod script;
mod sections;
mod sink;
mod site;
mod stats;
mod traffic;
mod usage;
mod wire;

use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::{Parser, ValueEnum};
use tokio::signal::unix::{SignalKind, signal};

use self::bench::Bench;
use self::options::{Options, Section};

/// As in resetd, so that the bare handler and the floor have the same help.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() -> ExitCode {
    let options = Options::parse();
    let limit = options.max_minutes;
    let mut terminate = signal(SignalKind::terminate()).unwrap();
    // Returning drops the bench, which stops everything that the run started.
    tokio::select! {
        is_complete = run(options) => if is_complete { ExitCode::SUCCESS } else { ExitCode::FAILURE },
        () = tokio::time::sleep(Duration::from_mins(limit)) => {
            println!("\nFAILED: the run did not end within {limit} minutes");
            ExitCode::FAILURE
        }
        _ = tokio::signal::ctrl_c() => ExitCode::FAILURE,
        _ = terminate.recv() => ExitCode::FAILURE,
    }
}

/// Whether everything could be measured. A missed target is a result, not a failure.
async fn run(options: Options) -> bool {
    if let Some(port) = options.serve_bare {
        return peers::bare::serve(port).await.is_ok();
    }
    report::preamble(&options);
    let mut bench = Bench::new(options);
    for &section in Section::value_variants() {
        if bench.options.sections.is_empty() || bench.options.sections.contains(&section) {
            let (started, stolen) = (Instant::now(), usage::stolen_seconds());
            println!("\n### {section:?}");
            let work = sections::run(section, &mut bench);
            report::attempt(&format!("{section:?}"), work).await;
            let cores = (usage::stolen_seconds() - stolen) / started.elapsed().as_secs_f64();
            println!("\nThat took {:.0?}, in which the host withheld {cores:.2} cores.", started.elapsed());
        }
    }
    report::conclude()
}
