//! One address asks as fast as it can, past the default limits, while honest owners ask too.

use std::io;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::bench::Bench;
use crate::load::{self, Pace, Plan, Visitor};
use crate::peers::bare;
use crate::report;
use crate::site::{Site, Spec};
use crate::stats::{Target, percentile};
use crate::traffic::Subject;
use crate::usage::Meter;
use crate::wire::{Connection, JSON};

const CONNECTIONS: usize = 64;
const HONEST_PER_SECOND: f64 = 50.0;

struct Flooder(Connection);

impl Visitor for Flooder {
    async fn visit(&mut self, number: usize) -> io::Result<()> {
        let body = format!(r#"{{"email":"nobody{number}@example.com"}}"#);
        let reply = self.0.post("/v1/resets", "X-Forwarded-For: 203.0.113.7", JSON, &body).await?;
        // The first few are within the limit. Past it, 429 turns into a demand for a CAPTCHA.
        reply.expect(&[429, 403]).map(drop)
    }
}

/// Refusals a second, and the server's CPU microseconds for each.
async fn flood(port: u16, pid: u32, duration: Duration) -> (f64, f64) {
    let (meter, started) = (Meter::start(vec![(String::new(), pid)]), Instant::now());
    let plan = Plan { connections: CONNECTIONS, duration, pace: Pace::FlatOut };
    let refused =
        load::successes(&load::drive(plan, |number| number, || Flooder(Connection::new(port))).await);
    assert!(refused > 0, "nothing was refused");
    (refused as f64 / started.elapsed().as_secs_f64(), meter.total() * 1e6 / refused as f64)
}

pub async fn run(bench: &mut Bench) {
    let (system, duration) = (bench.options.logs()[0], bench.options.duration());
    let defaults = ["limits.ip.per_hour", "limits.subnet.per_hour", "detect.network_per_minute"];
    let spec = Spec { settings: defaults.map(|key| (key, Value::Null)).into(), ..Spec::new(bench, system) };
    let site = Site::running(bench, spec).await;
    let (bare, bare_port) = bare::start(&bench.path("bare.log")).await;
    let flood_bare = |duration| flood(bare_port, bare.pid().unwrap(), duration);
    let flood_site = |duration| flood(site.setup.port, site.process("ingest").pid(), duration);
    eprintln!("(warming up: the first few calls are within the limit, so they fail to be refused)");
    tokio::join!(flood_bare(Duration::from_secs(1)), flood_site(Duration::from_secs(1)));

    let (mut runs, mut asked, mut served) = (Vec::new(), 0, 0);
    for _ in 0..bench.options.runs {
        let (bare_rate, bare_cost) = flood_bare(duration).await;
        let ((rate, cost), honest) =
            tokio::join!(flood_site(duration), site.ask(Pace::PerSecond(HONEST_PER_SECOND), duration));
        let waits: Vec<f64> = honest.iter().map(|call| call.milliseconds_until(call.answered)).collect();
        runs.push([bare_rate, rate, rate / bare_rate, bare_cost, cost, percentile(&waits, 99)]);
        (asked, served) = (asked + honest.len(), served + load::successes(&honest));
    }
    report::figures();
    let name = system.name();
    let rows = [
        ("bare axum: refusals a second".to_owned(), "", None),
        (format!("{name}: refusals a second"), "", None),
        (format!("{name} against bare axum"), "×", Some(Target::AtLeast(0.5))),
        ("bare axum: CPU time a refusal".to_owned(), " µs", None),
        (format!("{name}: CPU time a refusal"), " µs", None),
        ("p99 of the answer to an honest request".to_owned(), " ms", None),
    ];
    for (column, (measure, unit, target)) in rows.into_iter().enumerate() {
        report::figure(&measure, &runs.iter().map(|run| run[column]).collect::<Vec<_>>(), unit, target);
    }
    let measure = format!("honest requests accepted and mailed, of {asked}");
    report::figure(&measure, &[100.0 * served as f64 / asked as f64], "%", Some(Target::AtLeast(100.0)));
}
