//! `resetd status`: whether each stage runs and how far behind it is, as the log sees it. No stage need be up.

use std::collections::BTreeMap;

use resetd_audit_sink::trail::fields::printable;
use resetd_audit_sink::trail::record::CHECKPOINT;
use resetd_base::config::Config;
use resetd_log::Log;
use resetd_model::topic::Topic;
use resetd_runtime::control::ControlState;
use resetd_runtime::stage::{ACCOUNTS, ADMISSION, AUDIT, MAILER, Spec};
use serde::{Deserialize, Serialize};

use crate::common::installation;
use crate::common::outbox::mail_in_outbox;
use crate::common::output::Json;

pub const STAGES: [Spec; 4] = [ADMISSION, ACCOUNTS, MAILER, AUDIT];

#[derive(Serialize)]
struct Status {
    paused: bool,
    /// By stage. None where Kafka does not tell this login.
    running: BTreeMap<&'static str, Option<bool>>,
    /// In offsets, by stage.
    lag: BTreeMap<&'static str, i64>,
    mail_in_outbox: usize,
    /// The last of each chain.
    checkpoints: Vec<Checkpoint>,
}

#[derive(Serialize, Deserialize)]
struct Checkpoint {
    #[serde(skip_serializing)]
    event: String,
    partition: i32,
    seq: i64,
    timestamp: String,
    hash: String,
}

pub fn run(json: Json, config: &Config) -> anyhow::Result<()> {
    let status = read(&*installation::open_log(config)?)?;
    let is_stopped = |name: &str| status.running[name] == Some(false);
    let minting = match status.paused {
        true => "paused",
        false if is_stopped(ADMISSION.name) || is_stopped(ACCOUNTS.name) => {
            "stopped: no token worker is running"
        }
        false => "on",
    };
    let is_idle = STAGES.iter().all(|stage| is_stopped(stage.name));
    let mut lines = Vec::from_iter(is_idle.then(|| "resetd is not running: no stage is up".to_owned()));
    lines.push(format!("minting          {minting}"));
    lines.extend(STAGES.map(|Spec { name, .. }| {
        let remark = if is_stopped(name) { "  (not running)" } else { "" };
        format!("{:<16} {}{remark}", format!("{name} lag"), status.lag[name])
    }));
    lines.push(format!("mail in outbox   {}", status.mail_in_outbox));
    let last = status.checkpoints.iter().max_by_key(|checkpoint| &checkpoint.timestamp);
    let last = last.map(|last| {
        format!("{} (partition {}, seq {})", printable(&last.timestamp), last.partition, last.seq)
    });
    lines.push(format!("last checkpoint  {}", last.as_deref().unwrap_or("none")));
    json.print(&status, lines)
}

fn read(log: &dyn Log) -> anyhow::Result<Status> {
    let (mut lag, mut running) = (BTreeMap::new(), BTreeMap::new());
    for Spec { name, input, .. } in STAGES {
        lag.insert(name, resetd_log::lag(log, name, input, &log.partitions(input)?)?.values().sum());
        running.insert(name, log.is_running(name).ok().flatten());
    }
    let mut checkpoints = Vec::new();
    for (partition, span) in resetd_log::spans(log, Topic::Audit)? {
        checkpoints.extend(resetd_log::last_where(log, Topic::Audit, partition, span, |record| {
            serde_json::from_slice::<Checkpoint>(record.bytes()).ok().filter(|read| read.event == CHECKPOINT)
        })?);
    }
    Ok(Status {
        paused: ControlState::read(log)?.paused,
        running,
        lag,
        mail_in_outbox: mail_in_outbox(log)?,
        checkpoints,
    })
}
