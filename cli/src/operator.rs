//! What the operator's commands have in common.

use std::io::{ErrorKind, Write};
use std::sync::Arc;

use anyhow::{Context, ensure};
use resetd_shared::config::{Config, ConfigArg, LogFormat, Logging};
use resetd_shared::control::{ControlState, List, Listing, Setting};
use resetd_shared::id::random_id;
use resetd_shared::log::{self, Log, Outgoing, Topic};
use resetd_shared::records::event::{Event, Fact};
use resetd_shared::telemetry;
use resetd_shared::time::Timestamp;

/// Also turns on warnings, which is where Kafka's client says why it cannot connect.
pub fn load(arg: &ConfigArg) -> anyhow::Result<Config> {
    telemetry::init_logging(&Logging { level: "warn".into(), format: LogFormat::Text })?;
    arg.load()
}

/// A command run in the wrong folder must not start a new, empty installation there.
pub fn check_installed(config: &Config) -> anyhow::Result<()> {
    ensure!(
        config.data_dir.is_dir() || config.keys_dir.is_dir(),
        "there is no resetd here (no {} or {}); pass --config FILE, or make one with `resetd init DIR`",
        config.data_dir.display(),
        config.keys_dir.display()
    );
    Ok(())
}

pub fn open_log(config: &Config) -> anyhow::Result<Arc<dyn Log>> {
    if config.kafka.brokers.is_empty() {
        check_installed(config)?;
    }
    log::open(config)
}

/// Who ran the command, as the operating system names them. It is a record, not a proof.
pub fn name() -> String {
    let name = ["SUDO_USER", "USER", "LOGNAME"].into_iter().find_map(|variable| std::env::var(variable).ok());
    name.map_or_else(|| "unknown".to_owned(), |name| name.chars().take(64).collect())
}

pub async fn change_setting(log: &dyn Log, setting: Setting, fact: Fact) -> anyhow::Result<()> {
    change(log, setting.outgoing(Timestamp::now()), None, fact).await
}

pub async fn record(log: &dyn Log, user_id: Option<&str>, fact: Fact) -> anyhow::Result<()> {
    // Gives a clear error for a missing topic, where an append would only time out.
    log.partitions(Topic::Events)?;
    let event = Event::new(&random_id(), user_id, Timestamp::now(), fact);
    log.append(event.outgoing()).wait().await.context("cannot record the action in the audit trail")
}

/// The event goes first, so that no change can escape the audit trail.
pub async fn change(
    log: &dyn Log,
    control_record: Outgoing,
    user_id: Option<&str>,
    fact: Fact,
) -> anyhow::Result<()> {
    log.partitions(Topic::Control)?;
    record(log, user_id, fact).await?;
    log.append(control_record)
        .wait()
        .await
        .context("the change may not have been made; run the command again")
}

/// Prints the members of a list, soonest to lapse first.
pub fn show_list(config: &Config, list: List, as_json: bool) -> anyhow::Result<()> {
    let (state, now) = (ControlState::read(&*open_log(config)?)?, Timestamp::now());
    let mut listings: Vec<&Listing> =
        state.listings().filter(|listing| listing.list == list && now < listing.until).collect();
    listings.sort_by_key(|listing| listing.until);
    let mut out = std::io::stdout().lock();
    for Listing { member, until, cause, .. } in listings {
        if as_json {
            let line =
                serde_json::json!({"member": member, "until": until.to_string(), "correlation_id": cause});
            writeln!(out, "{line}")?;
            continue;
        }
        writeln!(out, "{}  until {until}  correlation id {}", printable(member), printable(cause))?;
    }
    Ok(())
}

/// `resetd audit export | head` is no failure.
pub fn forgive_closed_pipe(error: anyhow::Error) -> anyhow::Result<()> {
    match error.downcast_ref::<std::io::Error>() {
        Some(io) if io.kind() == ErrorKind::BrokenPipe => Ok(()),
        _ => Err(error),
    }
}

/// Text from outside, with nothing left in it that a terminal would act on.
pub fn printable(text: &str) -> String {
    let is_active =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().map(|c| if is_active(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}
