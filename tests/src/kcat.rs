//! Kafka as outsiders reach it: through kcat.

use tokio::process::Command;

use crate::process::{finish, finish_with_input};

/// Each line of `input` becomes a record with no key.
pub async fn publish(brokers: &str, topic: &str, options: &[&str], input: &[u8]) {
    finish_with_input(Command::new("kcat").args(["-P", "-b", brokers, "-t", topic]).args(options), input)
        .await
        .success();
}

/// Every committed record, in the given kcat format.
pub async fn consume(brokers: &str, topic: &str, format: &str) -> String {
    let mut kcat = Command::new("kcat");
    kcat.args(["-C", "-q", "-e", "-b", brokers, "-t", topic, "-f", format]);
    finish(kcat.args(["-X", "isolation.level=read_committed", "-X", "fetch.wait.max.ms=20"])).await.success()
}
