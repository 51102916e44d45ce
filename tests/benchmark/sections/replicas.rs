//! Three mailers against one, on Kafka, with a slow mail server.

use std::time::{Duration, Instant};

use resetd_tests::eventually;
use tokio::time::sleep;

use crate::bench::Bench;
use crate::options::{Options, System};
use crate::report;
use crate::site::{Site, Spec};
use crate::stats::{Target, median};
use crate::traffic::Subject;

const MAILER: &str = "mailer-worker";
const MAIL_DELAY: Duration = Duration::from_millis(50);
/// Few enough that the mail server is the limit, and not the cores that all the replicas share.
const SMTP_CONNECTIONS: usize = 8;
/// Over a second of one mailer's work, so that it never waits for the other stages.
const WINDOW_PER_MAILER: usize = 300;
const RAMP: Duration = Duration::from_millis(1500);

pub async fn run(bench: &mut Bench) {
    let settings = vec![("smtp.connections", SMTP_CONNECTIONS.into())];
    let spec = Spec { mail_delay: MAIL_DELAY, settings, ..Spec::new(bench, System::Kafka) };
    let mut site = Site::running(bench, spec).await;
    report::figures();
    let one = measure(&mut site, 1, &bench.options).await;

    let partitions = site.process(MAILER).metric("resetd_stage_partitions").await;
    site.add_replica(MAILER);
    site.add_replica(MAILER);
    for mailer in site.processes.iter_mut().filter(|process| process.runs(MAILER)) {
        mailer.ready().await;
        let has_share = async || {
            ((mailer.metric("resetd_stage_partitions").await - partitions / 3.0).abs() < 1.0).then_some(())
        };
        eventually("a third of the partitions", has_share).await;
    }
    let three = measure(&mut site, 3, &bench.options).await;
    site.confirm_trail();
    report::figure("three mailers against one", &[three / one], "×", Some(Target::AtLeast(2.7)));
}

/// Counts the mail in stretches of one long load. Timing each run until it drains would mostly
/// measure which mailer happened to be left with the longest queue.
async fn measure(site: &mut Site, mailers: usize, options: &Options) -> f64 {
    site.traffic.window = WINDOW_PER_MAILER * mailers;
    let count = async {
        let (sink, mut rates) = (&site.traffic.sink, Vec::new());
        sleep(RAMP).await;
        for _ in 0..options.runs {
            let (before, started) = (sink.arrived(), Instant::now());
            sleep(options.duration()).await;
            rates.push((sink.arrived() - before) as f64 / started.elapsed().as_secs_f64());
        }
        rates
    };
    let (rates, _) = tokio::join!(count, site.saturate(RAMP + options.duration() * options.runs));
    report::figure(&format!("mails a second with {mailers} × `{MAILER}`"), &rates, "", None);
    median(&rates)
}
