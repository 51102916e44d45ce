//! What a reset and an account leave on disk.

use crate::bench::Bench;
use crate::options::System;
use crate::report;
use crate::site::{Site, Spec};
use crate::traffic::Subject;

pub async fn run(bench: &mut Bench) {
    report::figures();
    for system in bench.options.logs() {
        let mut site = Site::running(bench, Spec::new(bench, system)).await;
        site.rates(bench.options.runs, bench.options.duration()).await;
        site.stop().await;
        let broker = if system == System::Kafka { Some(bench.kafka().await) } else { None };
        let show = |measure: &str, bytes: f64| {
            report::figure(&format!("{}: bytes {measure}", system.name()), &[bytes], "", None);
        };
        for (place, bytes) in site.stored(broker) {
            show(&format!("a reset in `{place}`"), bytes as f64 / site.traffic.accepted() as f64);
        }
        show("an account in the built-in directory", site.bytes_an_account());
    }
}
