//! `resetd audit`.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use resetd_audit_sink::store;
use resetd_audit_sink::verify::{Summary, Verifier};
use resetd_shared::config::Config;
use resetd_shared::keys::{KeyRing, Purpose};
use resetd_shared::log::{self, Topic};

use crate::operator;

const MAX_LINE_BYTES: u64 = 1024 * 1024;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the whole trail as JSON Lines, checkpoints included
    Export {
        #[arg(long, default_value = "json")]
        format: Format,
    },
    /// Check the trail; exits 1 and names the first bad record if it is not intact
    Verify {
        /// Check this export instead of the log
        #[arg(long, value_name = "EXPORT")]
        file: Option<PathBuf>,
        /// [default: audit-checkpoint.pub in the keys folder]
        #[arg(long, value_name = "FILE")]
        public_key: Option<PathBuf>,
    },
}

#[derive(Clone, clap::ValueEnum)]
pub enum Format {
    Json,
}

pub fn run(command: Command, config: &Config) -> anyhow::Result<()> {
    let mut out = BufWriter::new(std::io::stdout().lock());
    match command {
        Command::Export { format: Format::Json } => {
            log::read_topic(&*operator::open_log(config)?, Topic::Audit, |record| {
                Ok(out.write_all(&[record.bytes(), b"\n"].concat())?)
            })?;
        }
        Command::Verify { file, public_key } => {
            let path = public_key.unwrap_or_else(|| Purpose::AuditPublic.path(&config.keys_dir));
            let keys = KeyRing::load(&path, Purpose::AuditPublic)?;
            let verified = match &file {
                Some(file) => verify_export(file, &keys),
                None => verify_log(config, &keys),
            };
            let Summary { records, checkpoints, partitions } =
                verified.context("the audit trail does not verify")?;
            writeln!(
                out,
                "intact: {records} records, {checkpoints} of them checkpoints, in {partitions} chain(s)"
            )?;
        }
    }
    Ok(out.flush()?)
}

fn verify_export(path: &Path, keys: &KeyRing) -> anyhow::Result<Summary> {
    let mut file =
        BufReader::new(File::open(path).with_context(|| format!("cannot read {}", path.display()))?);
    ensure!(!file.fill_buf()?.starts_with(b"\xff\xfe"), "{} is UTF-16; save it as UTF-8", path.display());
    let (mut verifier, mut line) = (Verifier::new(keys), Vec::new());
    while file.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? > 0 {
        // What an editor or a transfer adds around a record is no part of it.
        let record = line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&line).trim_ascii();
        if !record.is_empty() {
            verifier.push(record)?;
        }
        line.clear();
    }
    Ok(verifier.finish()?)
}

/// Where this machine has a SQLite copy, checks that too, and that the log still has all of it.
fn verify_log(config: &Config, keys: &KeyRing) -> anyhow::Result<Summary> {
    let log = operator::open_log(config)?;
    let copy = store::path(&config.data_dir);
    let mut heads = Vec::new();
    if copy.exists() {
        let mut verifier = Verifier::new(keys);
        let read = store::read(&copy, |record| Ok(verifier.push(record)?))
            .and_then(|heads| Ok((heads, verifier.finish_part()?)));
        (heads, _) = read.with_context(|| format!("in {}", copy.display()))?;
    }
    let mut verifier = Verifier::new(keys).expecting(heads);
    log::read_topic(&*log, Topic::Audit, |record| Ok(verifier.push(record.bytes())?))?;
    Ok(verifier.finish()?)
}
