//! Markdown on standard output, a row at a time, so that an interrupted run keeps what it had.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::Poll;

use parking_lot::Mutex;

use crate::options::Options;
use crate::stats::{Target, median};

static VERDICTS: Mutex<Vec<bool>> = Mutex::new(Vec::new());
static FAILED: Mutex<Vec<String>> = Mutex::new(Vec::new());

pub fn preamble(options: &Options) {
    let field = |file: &str, name: &str| {
        let text = std::fs::read_to_string(file).unwrap();
        text.lines().find_map(|line| Some(line.strip_prefix(name)?.split_once(':')?.1.trim().to_owned()))
    };
    let kilobytes: f64 = field("/proc/meminfo", "MemTotal").unwrap().trim_end_matches(" kB").parse().unwrap();
    let disk = std::process::Command::new("df").arg("--output=fstype").arg(std::env::temp_dir()).output();
    println!(
        "`{}` on {} cores of {}, with {:.0} GB of memory and data on {}. Medians of {} runs of {} s.",
        ["tests/bench".to_owned()].into_iter().chain(std::env::args().skip(1)).collect::<Vec<_>>().join(" "),
        std::thread::available_parallelism().unwrap(),
        field("/proc/cpuinfo", "model name").as_deref().unwrap_or(std::env::consts::ARCH),
        kilobytes * 1024.0 / 1e9,
        String::from_utf8_lossy(&disk.unwrap().stdout).lines().last().unwrap_or("an unknown file system"),
        options.runs,
        options.seconds,
    );
    if cfg!(debug_assertions) {
        println!("\n**The load tool is a debug build, so these figures mean nothing.**");
    }
}

pub fn table(columns: &[&str]) {
    println!();
    row(columns);
    row(&vec!["---"; columns.len()]);
}

pub fn row(cells: &[&str]) {
    println!("| {} |", cells.join(" | "));
}

/// Starts the table that [`figure`] adds to.
pub fn figures() {
    table(&["measure", "figure", "runs", "target", "result"]);
}

/// The median of the runs, against its target if it has one.
pub fn figure(measure: &str, runs: &[f64], unit: &str, target: Option<Target>) {
    let figure = median(runs);
    let wanted = match target {
        Some(Target::AtLeast(bound)) => format!("at least {bound}{unit}"),
        Some(Target::Under(bound)) => format!("under {bound}{unit}"),
        None => String::new(),
    };
    let verdict = target.map(|target| target.is_met_by(figure));
    VERDICTS.lock().extend(verdict);
    let result = verdict.map_or("", |is_met| if is_met { "met" } else { "**missed**" });
    let shown = number(figure) + if figure.is_finite() { unit } else { "" };
    row(&[measure, &shown, &if runs.len() > 1 { numbers(runs) } else { String::new() }, &wanted, result]);
}

pub fn number(value: f64) -> String {
    match value {
        f64::INFINITY => "failed".to_owned(),
        100.0.. => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}

pub fn numbers(values: &[f64]) -> String {
    values.iter().copied().map(number).collect::<Vec<_>>().join(", ")
}

/// Keeps one measurement's panic, whose cause goes to standard error, from ending the others.
pub async fn attempt<T>(name: &str, work: impl Future<Output = T>) -> Option<T> {
    let mut work = Box::pin(work);
    let result = std::future::poll_fn(|context| {
        let polled = catch_unwind(AssertUnwindSafe(|| work.as_mut().poll(context)));
        polled.map_or(Poll::Ready(None), |poll| poll.map(Some))
    })
    .await;
    if result.is_none() {
        FAILED.lock().push(name.to_owned());
    }
    result
}

/// Whether every attempt gave its figures.
pub fn conclude() -> bool {
    let (verdicts, failed) = (VERDICTS.lock(), FAILED.lock());
    println!(
        "\n{} of {} figures met their targets.",
        verdicts.iter().filter(|met| **met).count(),
        verdicts.len()
    );
    if !failed.is_empty() {
        println!("\nFAILED to measure: {}.", failed.join("; "));
    }
    failed.is_empty()
}
