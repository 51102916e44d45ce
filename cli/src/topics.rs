//! `resetd topics`.

use std::io::Write;

use resetd_shared::config::Config;
use resetd_shared::log;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create the topics that are missing and check the rest; safe to repeat
    Create,
}

pub async fn run(Command::Create: Command, config: &Config) -> anyhow::Result<()> {
    let mut out = std::io::stdout();
    if config.kafka.brokers.is_empty() {
        return Ok(writeln!(out, "`kafka.brokers` is not set, and the embedded log needs no topics")?);
    }
    for (name, is_new) in log::create_topics(config).await? {
        writeln!(out, "{} {name}", if is_new { "created" } else { "checked" })?;
    }
    Ok(())
}
