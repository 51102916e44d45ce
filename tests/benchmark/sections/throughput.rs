//! Resets a second for every system, and where its CPU time goes.

use std::collections::BTreeMap;
use std::time::Instant;

use clap::ValueEnum;
use resetd_tests::rig::Backend;

use crate::bench::Bench;
use crate::options::{Options, System};
use crate::peers::django::Django;
use crate::peers::floor::Floor;
use crate::peers::keycloak::Keycloak;
use crate::report::{self, number, numbers};
use crate::site::{Site, Spec};
use crate::stats::{Target, median};
use crate::traffic::Subject;
use crate::usage::{Cpu, Meter};

const THREADS_SHOWN: usize = 8;

struct Measured {
    system: System,
    /// Against Django's run just before, since a shared machine's speed drifts by the minute.
    ratios: Vec<f64>,
    rate: f64,
    /// The profile is of a further run, with this many resets.
    resets: usize,
    cpu: BTreeMap<String, Cpu>,
}

pub async fn run(bench: &mut Bench) {
    let (mut results, mut notes, mut django) = (Vec::new(), Vec::new(), None);
    report::table(&["system", "accounts", "resets a second", "runs", "Django between them", "cores busy"]);
    for &system in System::value_variants() {
        if bench.options.wants(system) {
            let name = format!("throughput of {}", system.name());
            results.extend(report::attempt(&name, measure(bench, system, &mut django, &mut notes)).await);
        }
    }
    if let Some(django) = django {
        django.stop().await;
    }
    bench.rates.extend(results.iter().map(|result| (result.system, result.rate)));
    notes.iter().for_each(|note| println!("\n{note}"));
    print_ratios(&results, bench.rates.get(&System::Keycloak));
    report::table(&["system", "process", "CPU seconds per 1,000 resets", "in the kernel", "by thread"]);
    results.iter().for_each(print_profile);
}

async fn measure(
    bench: &mut Bench,
    system: System,
    django: &mut Option<Django>,
    notes: &mut Vec<String>,
) -> Measured {
    match system {
        System::Django => time(system, django.insert(Django::start().await), None, &bench.options).await,
        System::Keycloak => {
            let keycloak = Keycloak::start().await;
            notes.push(keycloak.warm_up(bench.options.keycloak_warm_up).await);
            time(system, &keycloak, None, &bench.options).await
        }
        System::Floor => time(system, &Floor::start(), None, &bench.options).await,
        _ => {
            let site = Site::running(bench, Spec::new(bench, system)).await;
            let measured = time(system, &site, django.as_ref(), &bench.options).await;
            bench.peak_memory.insert(system, site.peak_memory());
            site.confirm_trail();
            let (sink, signs) =
                (&site.traffic.sink, matches!(system, System::EmbeddedDkim | System::KafkaDkim));
            assert_eq!(sink.signed(), if signs { sink.arrived() } else { 0 }, "mails with a DKIM signature");
            measured
        }
    }
}

async fn time(
    system: System,
    subject: &impl Subject,
    django: Option<&Django>,
    options: &Options,
) -> Measured {
    subject.saturate(options.duration() / 3).await;
    let (mut rates, mut theirs) = (Vec::new(), Vec::new());
    for _ in 0..options.runs {
        if let Some(django) = django {
            theirs.push(django.saturate(options.duration()).await);
        }
        rates.push(subject.saturate(options.duration()).await);
    }
    let mut processes = subject.processes();
    processes.push(("load tool and servers".to_owned(), std::process::id()));
    let (meter, before, started) = (Meter::start(processes), subject.traffic().accepted(), Instant::now());
    subject.saturate(options.duration()).await;
    let (cpu, busy) = (meter.read(), meter.total() / started.elapsed().as_secs_f64());
    let (rate, accounts) = (median(&rates), subject.traffic().accounts.to_string());
    report::row(&[
        &system.name(),
        &accounts,
        &number(rate),
        &numbers(&rates),
        &numbers(&theirs),
        &number(busy),
    ]);
    let ratios = rates.iter().zip(theirs).map(|(ours, theirs)| ours / theirs).collect();
    Measured { system, ratios, rate, resets: subject.traffic().accepted() - before, cpu }
}

fn print_ratios(results: &[Measured], keycloak: Option<&f64>) {
    let mut rows = Vec::new();
    for Measured { system, ratios, rate, .. } in results {
        let is_on_kafka = system.backend() == Some(Backend::Kafka);
        if !ratios.is_empty() {
            rows.push((system, "django", ratios.clone(), if is_on_kafka { 6.0 } else { 10.0 }));
        }
        rows.extend(
            keycloak.filter(|_| is_on_kafka).map(|theirs| (system, "keycloak", vec![rate / theirs], 5.0)),
        );
    }
    if !rows.is_empty() {
        report::figures();
    }
    for (system, peer, ratios, times) in rows {
        report::figure(
            &format!("{} against {peer}", system.name()),
            &ratios,
            "×",
            Some(Target::AtLeast(times)),
        );
    }
}

fn print_profile(Measured { system, resets, cpu, .. }: &Measured) {
    let share = |seconds: f64| format!("{:.3}", seconds * 1000.0 / *resets as f64);
    for (process, Cpu { total, kernel, threads }) in cpu {
        let mut threads: Vec<_> = threads.iter().filter(|(_, seconds)| **seconds > total / 100.0).collect();
        threads.sort_by(|a, b| b.1.total_cmp(a.1));
        let busiest = threads.into_iter().take(THREADS_SHOWN);
        let busiest: Vec<_> = busiest.map(|(name, seconds)| format!("{name} {}", share(*seconds))).collect();
        report::row(&[&system.name(), process, &share(*total), &share(*kernel), &busiest.join(", ")]);
    }
}
