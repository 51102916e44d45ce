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

struct Profile {
    system: System,
    resets: usize,
    cpu: BTreeMap<String, Cpu>,
}

pub async fn run(bench: &mut Bench) {
    let (mut profiles, mut notes) = (Vec::new(), Vec::new());
    report::table(&["system", "accounts", "resets a second", "runs", "cores busy"]);
    for &system in System::value_variants() {
        if bench.options.wants(system) {
            let name = format!("throughput of {}", system.name());
            if let Some((rate, profile)) = report::attempt(&name, measure(bench, system, &mut notes)).await {
                bench.rates.insert(system, rate);
                profiles.push(profile);
            }
        }
    }
    notes.iter().for_each(|note| println!("\n{note}"));
    print_ratios(&bench.rates);
    report::table(&["system", "process", "CPU seconds per 1,000 resets", "in the kernel", "by thread"]);
    profiles.iter().for_each(print_profile);
}

async fn measure(bench: &mut Bench, system: System, notes: &mut Vec<String>) -> (f64, Profile) {
    match system {
        System::Django => {
            let django = Django::start().await;
            let measured = time(system, &django, &bench.options).await;
            django.stop().await;
            measured
        }
        System::Keycloak => {
            let keycloak = Keycloak::start().await;
            notes.push(keycloak.warm_up(bench.options.keycloak_warm_up).await);
            time(system, &keycloak, &bench.options).await
        }
        System::Floor => time(system, &Floor::start(), &bench.options).await,
        _ => {
            let site = Site::running(bench, Spec::new(bench, system)).await;
            let measured = time(system, &site, &bench.options).await;
            bench.peak_memory.insert(system, site.peak_memory());
            site.confirm_trail();
            let (sink, signs) =
                (&site.traffic.sink, matches!(system, System::EmbeddedDkim | System::KafkaDkim));
            assert_eq!(sink.signed(), if signs { sink.arrived() } else { 0 }, "mails with a DKIM signature");
            measured
        }
    }
}

async fn time(system: System, subject: &impl Subject, options: &Options) -> (f64, Profile) {
    subject.saturate(options.duration() / 3).await;
    let mut processes = subject.processes();
    processes.push(("load tool and servers".to_owned(), std::process::id()));
    let (meter, before, started) = (Meter::start(processes), subject.traffic().accepted(), Instant::now());
    let rates = subject.rates(options.runs, options.duration()).await;
    let (cpu, busy) = (meter.read(), meter.total() / started.elapsed().as_secs_f64());
    let (rate, accounts) = (median(&rates), subject.traffic().accounts.to_string());
    report::row(&[&system.name(), &accounts, &number(rate), &numbers(&rates), &number(busy)]);
    (rate, Profile { system, resets: subject.traffic().accepted() - before, cpu })
}

fn print_ratios(rates: &BTreeMap<System, f64>) {
    let mut ratios = Vec::new();
    for (system, rate) in rates {
        let targets = match system.backend() {
            Some(Backend::Embedded) => &[(System::Django, 10.0)][..],
            Some(Backend::Kafka) => &[(System::Django, 6.0), (System::Keycloak, 5.0)],
            None => &[],
        };
        for (peer, times) in targets {
            let name = format!("{} against {}", system.name(), peer.name());
            ratios.extend(rates.get(peer).map(|theirs| (name, rate / theirs, Target::AtLeast(*times))));
        }
    }
    if !ratios.is_empty() {
        report::figures();
    }
    ratios.iter().for_each(|(name, ratio, target)| report::figure(name, &[*ratio], "×", Some(*target)));
}

fn print_profile(Profile { system, resets, cpu }: &Profile) {
    let share = |seconds: f64| format!("{:.3}", seconds * 1000.0 / *resets as f64);
    for (process, Cpu { total, kernel, threads }) in cpu {
        let mut threads: Vec<_> = threads.iter().filter(|(_, seconds)| **seconds > total / 100.0).collect();
        threads.sort_by(|a, b| b.1.total_cmp(a.1));
        let busiest = threads.into_iter().take(THREADS_SHOWN);
        let busiest: Vec<_> = busiest.map(|(name, seconds)| format!("{name} {}", share(*seconds))).collect();
        report::row(&[&system.name(), process, &share(*total), &share(*kernel), &busiest.join(", ")]);
    }
}
