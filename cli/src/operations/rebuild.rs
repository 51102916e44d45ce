//! `resetd rebuild`: new SQLite files for the token worker and the audit sink, from the log.
//!
//! Each is made beside the old one by the stage's own restore, and replaces it only when complete.

use std::io::Write;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use resetd_audit_sink::trail::index;
use resetd_base::config::Config;
use resetd_base::storage;
use resetd_model::time::Timestamp;
use resetd_model::topic::Topic;
use resetd_runtime::app::Service;
use resetd_runtime::projection;
use resetd_runtime::stage::{self, Spec};
use rusqlite::{Connection, OptionalExtension};

use crate::common::{data_dir, installation, progress};

#[derive(clap::Args)]
pub struct Options {
    /// Rebuild only this stage's file
    #[arg(long)]
    stage: Option<Owner>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Owner {
    TokenWorker,
    AuditSink,
}

const FILES: [(Owner, &str, &Service, &Spec); 2] = [
    (Owner::TokenWorker, data_dir::TOKENS, &resetd_token_worker::SERVICE, &stage::ACCOUNTS),
    (Owner::AuditSink, data_dir::AUDIT, &resetd_audit_sink::SERVICE, &stage::AUDIT),
];

pub async fn run(options: Options, config: &Config) -> anyhow::Result<()> {
    if config.kafka.brokers.is_empty() {
        data_dir::existing_log(config)?;
    }
    let files: Vec<_> =
        FILES.into_iter().filter(|(owner, ..)| options.stage.is_none_or(|only| only == *owner)).collect();
    let _locks = data_dir::lock(config, &files.iter().map(|(.., spec)| *spec).collect::<Vec<_>>())?;
    let log = installation::open_log(config)?;
    log.partitions(Topic::Control)?;
    for (owner, name, service, spec) in files {
        let (workspace, bar) = (data_dir::workspace(&config.data_dir)?, progress::bar(name, 0));
        let elsewhere = Config { data_dir: workspace.path().to_owned(), ..config.clone() };
        let rebuilding = stage::rebuild(elsewhere, log.clone(), service, spec, move |progress| {
            bar.set_length(progress.records + progress.remaining);
            bar.set_position(progress.records);
        });
        let records = rebuilding.await.with_context(|| format!("cannot rebuild {name}"))?;
        let (new, old) = (workspace.path().join(name), config.data_dir.join(name));
        if owner == Owner::AuditSink && old.exists() {
            protect_evidence(&old, &new, config.audit.retention)?;
        }
        replace(&old, &new)?;
        if owner == Owner::AuditSink && config.audit.index {
            remove(&index::path(&config.data_dir), &["-shm", "-wal", ""])?;
            index::catch_up(&log, &config.data_dir)?;
        }
        // A closed pipe must not end it halfway, with success.
        let _ = writeln!(std::io::stdout(), "rebuilt {} from {records} records", old.display());
    }
    Ok(())
}

/// The old audit file may go only if the new one has every record of it, byte for byte, but for an expired start.
fn protect_evidence(old: &Path, new: &Path, retention: Option<Duration>) -> anyhow::Result<()> {
    let expired = retention.map(|retention| (Timestamp::now() - retention).to_string()).unwrap_or_default();
    let first_lacking = || -> anyhow::Result<Option<(i64, i64)>> {
        let db = Connection::open(old)?;
        db.execute("ATTACH ?1 AS rebuilt", [std::path::absolute(new)?.to_string_lossy()])?;
        let sql = "SELECT partition, seq FROM main.audit_log AS ours WHERE record IS NOT
                   (SELECT record FROM rebuilt.audit_log WHERE partition = ours.partition AND seq = ours.seq)
                   AND NOT coalesce(seq < (SELECT min(seq) FROM rebuilt.audit_log WHERE partition = ours.partition)
                                    AND iif(json_valid(record), record ->> 'timestamp', NULL) < ?1, false)";
        Ok(db.query_row(sql, [&expired], |row| row.try_into()).optional()?)
    };
    match first_lacking() {
        Ok(None) => Ok(()),
        Ok(Some((partition, seq))) => bail!(
            "{} is left as it is: it holds records that the log lacks, such as seq {seq} of partition {partition}. \
             Run `resetd audit verify`; to rebuild anyway, move that file somewhere safe",
            old.display()
        ),
        Err(error) if projection::is_damage(&error) => {
            let kept_as = storage::move_aside(old, "corrupt")?;
            tracing::warn!(%error, kept_as = %kept_as.display(), "the old audit file is damaged");
            Ok(())
        }
        Err(error) => {
            Err(error.context(format!("{} is left as it is: it cannot be compared", old.display())))
        }
    }
}

/// The old file's journal goes first, so that it can never be applied to the new one.
fn replace(old: &Path, new: &Path) -> anyhow::Result<()> {
    let is_closed =
        ["-shm", "-wal"].iter().all(|part| !Path::new(&format!("{}{part}", new.display())).exists());
    ensure!(is_closed, "{} is still open", new.display());
    remove(old, &["-shm", "-wal"])?;
    storage::put_in_place(new, old)
}

fn remove(database: &Path, parts: &[&str]) -> anyhow::Result<()> {
    for path in parts.iter().map(|part| format!("{}{part}", database.display())) {
        match std::fs::remove_file(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
            other => other.with_context(|| format!("cannot remove {path}"))?,
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use resetd_model::time::DAY;

    use super::*;

    #[test]
    fn only_an_expired_start_may_be_missing_from_the_new_file() {
        let dir = tempfile::tempdir().unwrap();
        let file = |name: &str, seqs: &[i64]| {
            let (path, timestamp) = (dir.path().join(name), (Timestamp::now() - DAY * 10).to_string());
            let db = Connection::open(&path).unwrap();
            db.execute_batch("CREATE TABLE audit_log (partition, seq, record)").unwrap();
            for seq in seqs {
                let record = serde_json::json!({"timestamp": timestamp[..10], "seq": seq}).to_string();
                db.execute("INSERT INTO audit_log VALUES (0, ?1, ?2)", (seq, record)).unwrap();
            }
            path
        };
        let (old, headless, gapped) =
            (file("old", &[1, 2, 3]), file("headless", &[3]), file("gapped", &[1, 3]));
        let may_go =
            |new: &Path, days: Option<u32>| protect_evidence(&old, new, days.map(|days| DAY * days)).is_ok();
        assert!(may_go(&headless, Some(5)));
        assert!(!may_go(&headless, Some(30)) && !may_go(&headless, None) && !may_go(&gapped, Some(5)));
    }
}
