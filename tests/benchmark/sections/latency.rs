//! Waits at a tenth of peak load, and a redemption's wait behind a backlog.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::bench::Bench;
use crate::load::{self, Pace, Plan};
use crate::options::{Options, System};
use crate::report;
use crate::site::visitors::{Holder, Use};
use crate::site::{Site, Spec};
use crate::stats::{Target, percentile};
use crate::traffic::Subject;
use crate::usage::Meter;
use crate::wire::Connection;

const CHECKS_PER_SECOND: f64 = 100.0;
/// Few, since each costs an Argon2 hash.
const REDEMPTIONS_PER_SECOND: f64 = 2.0;
const HOLDERS: usize = 64;

/// Live links, with their accounts in the order of use.
struct Links {
    accounts: Vec<usize>,
    tokens: Arc<HashMap<usize, String>>,
}

impl Links {
    async fn get(site: &Site, count: f64) -> Self {
        let asking = site.ask(Pace::PerSecond(count), Duration::from_secs(1));
        let (_, mails) = site.traffic.sink.keeping(asking).await;
        let tokens: HashMap<_, _> = mails.iter().map(|mail| (mail.account, mail.token())).collect();
        Self { accounts: tokens.keys().copied().collect(), tokens: Arc::new(tokens) }
    }

    /// Milliseconds for each call. The next load starts with the links that this one did not reach.
    async fn present(&mut self, site: &Site, purpose: Use, rate: f64, duration: Duration) -> Vec<f64> {
        let (port, accounts) = (site.setup.port, Arc::new(self.accounts.clone()));
        let plan = Plan { connections: HOLDERS, duration, pace: Pace::PerSecond(rate) };
        let holder = || Holder { connection: Connection::new(port), tokens: self.tokens.clone(), purpose };
        let calls = load::drive(plan, move |number| accounts[number % accounts.len()], holder).await;
        self.accounts.rotate_left(calls.len() % self.tokens.len());
        calls.iter().map(|call| call.milliseconds_until(call.answered)).collect()
    }
}

pub async fn run(bench: &mut Bench) {
    report::figures();
    for system in bench.options.logs() {
        report::attempt(&format!("latency of {}", system.name()), measure(bench, system)).await;
    }
}

async fn measure(bench: &mut Bench, system: System) {
    let mut site = Site::running(bench, Spec::new(bench, system)).await;
    let peak = match bench.rates.get(&system) {
        Some(rate) => *rate,
        // The first run is the warm-up.
        None => site.rates(2, bench.options.duration()).await[1],
    };
    at_a_tenth(&site, system, peak, &bench.options).await;
    behind_a_backlog(&mut site, system, peak, &bench.options).await;
}

async fn at_a_tenth(site: &Site, system: System, peak: f64, options: &Options) {
    let (rate, duration) = (peak / 10.0, options.duration());
    let mut links = Links::get(site, 2.0 * CHECKS_PER_SECOND).await;
    links.present(site, Use::Check, CHECKS_PER_SECOND, Duration::from_secs(1)).await;
    let (mut mail_runs, mut check_runs) = (Vec::new(), Vec::new());
    let (meter, started, before) = (Meter::start(site.processes()), Instant::now(), commits(site).await);
    for _ in 0..options.runs {
        let ((calls, mails), checks) = tokio::join!(
            site.traffic.sink.keeping(site.ask(Pace::PerSecond(rate), duration)),
            links.present(site, Use::Check, CHECKS_PER_SECOND, duration)
        );
        assert!(calls.len() <= site.traffic.accounts, "too few accounts to tell the mails apart");
        let arrivals: HashMap<_, _> = mails.iter().map(|mail| (mail.account, mail.at)).collect();
        let waits = calls.iter().map(|call| call.milliseconds_until(arrivals.get(&call.account).copied()));
        mail_runs.push(waits.collect::<Vec<_>>());
        check_runs.push(checks);
    }
    let (busy, after) = (meter.total() / started.elapsed().as_secs_f64(), commits(site).await);
    let name = format!("{}, {rate:.0} requests a second", system.name());
    report::figure(&format!("{name}: cores busy"), &[busy], "", None);
    let commit = 1000.0 * (after[0] - before[0]) / (after[1] - before[1]);
    report::figure(&format!("{name}: mean commit of the accounts stage"), &[commit], " ms", None);
    let (mail_bound, check_bound) = if system == System::Kafka { (500.0, 150.0) } else { (100.0, 20.0) };
    for (what, runs, bound) in
        [("request to mail", mail_runs, mail_bound), ("a token check", check_runs, check_bound)]
    {
        for (percent, target) in [(50, None), (99, Some(Target::Under(bound)))] {
            let measure = format!("{name}: p{percent} of {what}");
            let figures: Vec<f64> = runs.iter().map(|waits| percentile(waits, percent)).collect();
            report::figure(&measure, &figures, " ms", target);
        }
    }
}

/// The seconds that the accounts stage has spent on its commits, and their number.
async fn commits(site: &Site) -> [f64; 2] {
    let series = |part| format!(r#"resetd_stage_step_seconds_{part}{{stage="accounts""#);
    let worker = site.process("token-worker");
    [worker.metric(&series("sum")).await, worker.metric(&series("count")).await]
}

async fn behind_a_backlog(site: &mut Site, system: System, peak: f64, options: &Options) {
    let seconds = (options.seconds * u64::from(options.runs)) as f64;
    let mut links = Links::get(site, seconds * REDEMPTIONS_PER_SECOND).await;
    site.stop().await;
    // With enough to spare that the backlog is still full size at the last redemption.
    site.publish(options.queued + (2.0 * peak * (seconds + 5.0)) as usize).await;
    site.start().await;
    // The first call after a start also pays for connecting to the log.
    links.present(site, Use::Check, 1.0, Duration::from_secs(1)).await;
    let duration = options.duration() * options.runs;
    let slowest = percentile(&links.present(site, Use::Redeem, REDEMPTIONS_PER_SECOND, duration).await, 100);
    // A redemption so slow that the backlog drained past it has missed its target anyway.
    let (left, target) = (site.traffic.backlog(), Target::Under(1000.0));
    assert!(left >= options.queued || !target.is_met_by(slowest), "only {left} requests were still queued");
    let measure = format!("{}, {left} or more requests queued: the slowest redemption", system.name());
    report::figure(&measure, &[slowest], " ms", Some(target));
}
