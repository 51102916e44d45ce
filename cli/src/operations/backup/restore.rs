//! `resetd restore`. The new files are checked and made safe in a workspace, and only then take the
//! place of the old ones. Nothing is deleted.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use resetd_audit_sink::trail::fields::printable;
use resetd_audit_sink::trail::record::Head;
use resetd_base::config::Config;
use resetd_base::keys::{KeyRing, Purpose};
use resetd_base::storage;
use resetd_directory::BuiltinDirectory;
use resetd_log::Log;
use resetd_model::records::event::Fact;
use resetd_runtime::stage;
use tempfile::TempDir;

use super::manifest::{ACCOUNTS, Manifest};
use super::{single_use, trail};
use crate::common::data_dir::{self, AUDIT, LOG, TOKENS};
use crate::common::operator;

#[derive(clap::Args)]
pub struct Options {
    /// A folder that `resetd backup` made
    dir: PathBuf,
    /// Only check that it can be restored; the service may be running
    #[arg(long, conflicts_with_all = ["replace", "keep_directory"])]
    check: bool,
    /// Set aside a log or a built-in directory that is there already
    #[arg(long)]
    replace: bool,
    /// Leave the built-in directory as it is, with the passwords set since the backup
    #[arg(long)]
    keep_directory: bool,
    /// Restore it even though its audit trail does not verify
    #[arg(long)]
    skip_audit_check: bool,
}

/// A backup's files, copied and checked.
struct Unpacked {
    log: std::sync::Arc<dyn Log>,
    /// Unless the check was skipped.
    chain: Option<(Head, KeyRing)>,
    log_dir: TempDir,
    accounts_dir: Option<TempDir>,
}

pub async fn run(options: Options, config: &Config) -> anyhow::Result<()> {
    super::check_embedded(config)?;
    let manifest = Manifest::read(&options.dir)?;
    let lines = if options.check {
        let scratch = std::env::temp_dir();
        unpack(&options, &manifest, config, &scratch, Some(&scratch))?;
        vec![format!("intact: {} as of {}", manifest.contents(), manifest.created_at)]
    } else {
        restore(&options, &manifest, config).await?
    };
    Ok(lines.iter().try_for_each(|line| writeln!(std::io::stdout(), "{}", printable(line)))?)
}

async fn restore(options: &Options, manifest: &Manifest, config: &Config) -> anyhow::Result<Vec<String>> {
    ensure!(
        config.keys_dir.is_dir(),
        "there are no keys in {}; put back those that the backup was made with, or pass --config FILE",
        config.keys_dir.display()
    );
    let _locks =
        data_dir::lock(config, &[&stage::ADMISSION, &stage::ACCOUNTS, &stage::MAILER, &stage::AUDIT])?;
    let [log_file, tokens_file, audit_file] = [LOG, TOKENS, AUDIT].map(|name| config.data_dir.join(name));
    let accounts_file =
        Some(config.directory_file()).filter(|_| manifest.accounts.is_some() && !options.keep_directory);
    for path in [&log_file].into_iter().chain(&accounts_file).filter(|path| path.exists()) {
        if !options.replace {
            let other_way = if *path == log_file { "" } else { ", or --keep-directory to go on using it" };
            bail!("{} exists; pass --replace to set it aside{other_way}", path.display());
        }
        // Ingest takes no lock of its own.
        ensure!(!storage::is_in_use(path), "{} is in use; stop resetd first", path.display());
    }

    let accounts_folder = accounts_file.as_deref().map(storage::folder_of);
    let Unpacked { log, chain, log_dir, accounts_dir } =
        unpack(options, manifest, config, &config.data_dir, accounts_folder)?;
    let (trail, is_whole) = continue_trail(&*log, chain, &latest_copy(&audit_file)?)?;
    let what = if accounts_file.is_some() { manifest.contents() } else { "the log" };
    let restored = format!("{what} as of {}", manifest.created_at);
    let fact = Fact::LogRestored { operator: operator::name(), detail: format!("{restored}; {trail}") };
    operator::record(&*log, None, fact).await?;
    single_use::revoke_all(&*log, manifest.created_at).await?;
    let finished = finish(log_dir.path())?;

    let mut lines = vec![format!("restored {restored}"), trail];
    for path in [&tokens_file, &audit_file, &log_file].into_iter().chain(&accounts_file) {
        let was_there = path.exists();
        let kept_as = storage::move_aside(path, "replaced")?;
        lines.extend(was_there.then(|| format!("kept the old file as {}", kept_as.display())));
    }
    if let Some((dir, path)) = accounts_dir.as_ref().zip(accounts_file.as_ref()) {
        storage::put_in_place(&dir.path().join(ACCOUNTS), path)?;
        lines.push("passwords and second factors are as they were then".into());
    }
    storage::put_in_place(&finished, &log_file)?;
    if !is_whole && config.audit.segments.is_on() {
        lines.push("set `audit.segments.dir` or `audit.segments.s3.url` to a new folder: the old one may hold the lost records, and segments are never replaced".into());
    }
    lines.push("every link issued until now is revoked".into());
    lines.push(
        "repeat what operators did after the backup, above all to callers and accounts, and every erasure"
            .into(),
    );
    Ok(lines)
}

fn unpack(
    options: &Options,
    manifest: &Manifest,
    config: &Config,
    log_folder: &Path,
    accounts_folder: Option<&Path>,
) -> anyhow::Result<Unpacked> {
    let log_dir = data_dir::workspace(log_folder)?;
    manifest.log.copy_checked(&options.dir.join(LOG), &log_dir.path().join(LOG))?;
    let log = resetd_log::open(&Config { data_dir: log_dir.path().to_owned(), ..config.clone() })?;
    let mut accounts_dir = None;
    if let Some((entry, folder)) = manifest.accounts.as_ref().zip(accounts_folder) {
        let copy = accounts_dir.insert(data_dir::workspace(folder)?).path().join(ACCOUNTS);
        entry.copy_checked(&options.dir.join(ACCOUNTS), &copy)?;
        BuiltinDirectory::open(&copy)?;
    }
    let verify = || {
        let keys = KeyRing::load(&Purpose::AuditPublic.path(&config.keys_dir), Purpose::AuditPublic)?;
        anyhow::Ok((trail::verify(&*log, &keys)?, keys))
    };
    let chain = (!options.skip_audit_check).then(verify).transpose().context(
        "the backup's audit trail does not verify; put back the keys that it was made with, or pass --skip-audit-check",
    )?;
    Ok(Unpacked { log, chain, log_dir, accounts_dir })
}

/// An earlier restore, finished or not, may have set the file aside, with no start since to make another.
fn latest_copy(file: &Path) -> anyhow::Result<PathBuf> {
    let set_aside = |path: PathBuf| {
        let time: i64 =
            path.file_name()?.to_str()?.strip_prefix(AUDIT)?.strip_prefix(".replaced-")?.parse().ok()?;
        Some((time, path))
    };
    let newest = storage::folder_of(file).read_dir()?.filter_map(|entry| set_aside(entry.ok()?.path())).max();
    Ok(newest.filter(|_| !file.exists()).map_or_else(|| file.to_owned(), |(_, path)| path))
}

/// Says how the chain goes on, for the operator and for whoever holds a longer copy of it; and
/// whether that is from its true end.
fn continue_trail(
    log: &dyn Log,
    chain: Option<(Head, KeyRing)>,
    file: &Path,
) -> anyhow::Result<(String, bool)> {
    let Some((head, keys)) = chain else { return Ok(("its audit trail was not checked".into(), false)) };
    let ends = format!("its audit trail ends at seq {}", head.seq);
    if !file.exists() {
        return Ok((format!("{ends}, and any later records are lost"), false));
    }
    Ok(match trail::check_continues(file, &head, &keys) {
        Ok(()) => {
            (format!("{ends}, and {AUDIT} gave {} later records", trail::carry_over(log, file, &head)?), true)
        }
        Err(error) => {
            tracing::warn!(error = format!("{error:#}"), "no records are taken from {AUDIT}");
            (format!("{ends}, and {AUDIT} does not continue it"), false)
        }
    })
}

/// One file with no journal, and with a new identity: offsets past the backup's will be used again,
/// so no copy of the old log may be continued in this one.
fn finish(workspace: &Path) -> anyhow::Result<PathBuf> {
    let finished = workspace.join("finished");
    storage::snapshot(&workspace.join(LOG), &finished)?;
    rusqlite::Connection::open(&finished)?
        .execute("UPDATE identity SET id = lower(hex(randomblob(16)))", [])?;
    Ok(finished)
}
