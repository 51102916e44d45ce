//! How resetd is set up for the benchmark: as shipped, but for limits that the load would meet.

use std::fmt::Write;

use resetd_shared::config::Config;
use resetd_tests::certificate::dkim_key;
use resetd_tests::rig::{Backend, Setup};
use serde_json::Value;

use super::Spec;
use crate::accounts;
use crate::bench::Bench;
use crate::options::System;

const HIGH: u32 = 100_000_000;
/// Each is still evaluated for every request.
const RAISED: [&str; 11] = [
    "limits.account.max",
    "limits.ip.per_hour",
    "limits.subnet.per_hour",
    "limits.caller.per_second",
    "limits.directory.per_second",
    "limits.mint.per_second",
    "limits.mail.per_second",
    "limits.mail.per_day",
    "risk.network_per_hour",
    "detect.floor_per_minute",
    "detect.network_per_minute",
];

pub async fn install(bench: &mut Bench, spec: &Spec, smtp_port: u16) -> (Setup, Config) {
    let backend = spec.system.backend().unwrap();
    let mut setup = Setup::new(backend)
        .set("smtp.url", format!("smtp://127.0.0.1:{smtp_port}"))
        .set("http.trusted_proxies", "127.0.0.1/32")
        .set("logging.level", Value::Null);
    if backend == Backend::Kafka {
        let brokers = bench.kafka().await.address.as_str();
        setup = setup.set("kafka.brokers", brokers).set("kafka.partitions", Value::Null);
    }
    if matches!(spec.system, System::EmbeddedDkim | System::KafkaDkim) {
        dkim_key(&setup.path("dkim.pem"), "rsa").await;
        setup = setup
            .set("mail.dkim.domain", "example.com")
            .set("mail.dkim.selector", "bench")
            .set("mail.dkim.key_file", "dkim.pem");
    }
    let file = bench.path(&format!("accounts-{}.sqlite", spec.accounts));
    let is_built_in = !matches!(spec.system, System::EmbeddedHttp | System::KafkaHttp);
    if is_built_in {
        setup = setup
            .set("directory.url", Value::Null)
            .set("directory.secret", Value::Null)
            .set("directory.file", file.to_str().unwrap());
    } else {
        for account in 0..spec.accounts {
            setup.directory.records().add(&format!("user{account}"), &accounts::email(account));
        }
    }
    let raised = RAISED.map(|key| (key, Value::from(HIGH)));
    let given = bench.options.settings.iter().map(|(key, value)| (key.as_str(), value.clone()));
    for (key, value) in raised.into_iter().chain(spec.settings.iter().cloned()).chain(given) {
        setup = setup.set(key, value);
    }
    let is_imported = file.exists();
    let config = setup.install().await;
    if is_built_in && !is_imported {
        import(&setup, spec.accounts).await;
    }
    (setup, config)
}

async fn import(setup: &Setup, count: usize) {
    let (mut csv, path) = ("user_id,email\n".to_owned(), setup.path("accounts.csv"));
    for account in 0..count {
        writeln!(csv, "user{account},{}", accounts::email(account)).unwrap();
    }
    std::fs::write(&path, csv).unwrap();
    setup.cli(&["accounts", "import", path.to_str().unwrap()]).await.success();
}
