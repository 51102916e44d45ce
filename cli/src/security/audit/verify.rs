//! `resetd audit verify`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use resetd_audit_sink::trail::fields::printable;
use resetd_audit_sink::trail::record::{Head, RecordedBreak};
use resetd_audit_sink::trail::source::Source;
use resetd_audit_sink::trail::store;
use resetd_audit_sink::trail::verify::{Break, ChainRange, KeptCheckpoints, Reach, Summary, Verifier};
use resetd_base::keys::{KeyRing, Purpose};
use resetd_log::{Mark, Offsets};
use resetd_model::time::Timestamp;
use resetd_model::topic::Topic;
use serde::Serialize;
use serde_json::json;

use super::lazy_config::LazyConfig;
use super::reading::TrailArg;
use crate::common::output::Json;
use crate::common::time_flags::{self, Start};

/// How often the log is read before retention running alongside is no longer taken as the cause of a gap.
const MAX_READS: usize = 3;
/// A break is dated by another machine's clock.
const CLOCK_MARGIN: Duration = Duration::from_mins(1);

const SINCE_HELP: &str =
    "Demand all that was signed after this time and nothing older, whatever retention the trail states";

#[derive(clap::Args)]
#[command(mut_args(Json::help(Json::ONE_OBJECT)))]
#[command(mut_arg("since", |arg| arg.help(SINCE_HELP)))]
pub struct Options {
    #[command(flatten)]
    trail: TrailArg,
    /// [default: audit-checkpoint.pub in the keys folder]
    #[arg(long, value_name = "FILE")]
    public_key: Option<PathBuf>,
    /// Checkpoints kept elsewhere, which the trail must still hold; from `audit checkpoints` or `status --json`
    #[arg(long, value_name = "FILE")]
    checkpoints: Vec<PathBuf>,
    /// Accept a leaked key's signatures only as far as the kept checkpoints go
    #[arg(long, value_name = "KEY_ID")]
    distrust: Vec<String>,
    #[command(flatten)]
    start: Start,
    /// Pass in spite of the losses in Kafka that the trail records up to this time
    #[arg(long, value_name = "TIME", value_parser = time_flags::parse)]
    accept_breaks_until: Option<Timestamp>,
    /// Do not demand every chain, as for one replica's SQLite file or one segment
    #[arg(long, requires = "file")]
    partial: bool,
    #[command(flatten)]
    json: Json,
}

#[derive(Serialize)]
struct Report {
    intact: bool,
    #[serde(flatten)]
    summary: Summary,
    chains: Vec<ChainRange>,
    /// How many checkpoints each has signed.
    keys: BTreeMap<String, u64>,
    notes: Vec<String>,
}

pub(super) fn run(options: &Options, config: &mut LazyConfig<'_>) -> anyhow::Result<()> {
    let report = verify(options, config).inspect_err(|error| {
        // A closed pipe is forgiven, so it must not take this error's place.
        let _ = options.json.print(&json!({"intact": false, "error": format!("{error:#}")}), []);
    })?;
    let Summary { records, checkpoints, partitions } = report.summary;
    let verdict =
        format!("intact: {records} records, {checkpoints} of them checkpoints, in {partitions} chain(s)");
    let notes = report.notes.iter().map(|note| format!("note: {note}"));
    options.json.print(&report, std::iter::once(verdict).chain(notes))
}

fn verify(options: &Options, config: &mut LazyConfig<'_>) -> anyhow::Result<Report> {
    ensure!(
        options.accept_breaks_until <= Some(Timestamp::now() + CLOCK_MARGIN),
        "--accept-breaks-until is in the future, so it would hide breaks that have not happened yet"
    );
    let path = match &options.public_key {
        Some(path) => path.clone(),
        None => Purpose::AuditPublic.path(config.keys_dir()?),
    };
    let keys = KeyRing::load(&path, Purpose::AuditPublic)?;
    for id in &options.distrust {
        ensure!(keys.find(id).is_some(), "{} has no key {} to distrust", path.display(), printable(id));
    }
    let check = Check { options, kept: read_kept(&options.checkpoints, &keys)?, keys: &keys };
    let source = options.trail.open(config)?;
    let verified = match &source {
        Source::Log(_) => check.live(&source, store::path(&config.get()?.data_dir)),
        _ => check.trail(&source, Vec::new()),
    };
    verified.context("the audit trail does not verify")
}

fn read_kept(paths: &[PathBuf], keys: &KeyRing) -> anyhow::Result<KeptCheckpoints> {
    let (mut kept, mut number) = (KeptCheckpoints::default(), 0);
    for path in paths {
        let before = number;
        let read = Source::Export(path.clone()).read(|line| {
            number += 1;
            kept.add(line, keys).with_context(|| format!("checkpoint {}", number - before))
        });
        read.context("cannot use the kept checkpoints")?;
        ensure!(number > before && !kept.is_empty(), "{} holds no checkpoint", path.display());
    }
    Ok(kept)
}

struct Check<'a> {
    options: &'a Options,
    keys: &'a KeyRing,
    kept: KeptCheckpoints,
}

impl Check<'_> {
    /// Where this machine has a SQLite copy, checks that too, and that the log still has all of it.
    fn live(&self, log: &Source, copy: PathBuf) -> anyhow::Result<Report> {
        let mut heads = Vec::new();
        if copy.exists() {
            let mut verifier = Verifier::new(self.keys).reaching(self.reach(log));
            feed(&Source::Sqlite(copy.clone()), &mut verifier)?;
            let head = |span: ChainRange| (span.partition, Head { seq: span.last_seq, hash: span.hash });
            heads.extend(verifier.spans().into_iter().map(head));
            verifier.finish_part().with_context(|| format!("in {}", copy.display()))?;
        }
        for _ in 1..MAX_READS {
            let before = first_offsets(log)?;
            match self.trail(log, heads.clone()) {
                // Retention may have overtaken the read, and left a gap that the log never had.
                Err(error) if error.is::<Break>() && first_offsets(log)? != before => {}
                other => return other,
            }
        }
        self.trail(log, heads)
    }

    fn reach(&self, source: &Source) -> Reach {
        match (self.options.start.since, source) {
            (Some(since), _) => Reach::Since(since),
            (None, Source::Segments(_) | Source::Bucket(_)) => Reach::Start,
            (None, _) => Reach::Retention,
        }
    }

    fn trail(&self, source: &Source, heads: Vec<(i32, Head)>) -> anyhow::Result<Report> {
        let mut verifier = Verifier::new(self.keys)
            .expecting(heads)
            .keeping(self.kept.clone())
            .distrusting(self.options.distrust.clone())
            .reaching(self.reach(source));
        feed(source, &mut verifier)?;
        let (chains, keys) = (verifier.spans(), verifier.signers().clone());
        let recorded = verifier.recorded_breaks();
        let is_partial = self.options.partial && !chains.is_empty();
        let summary = if is_partial { verifier.finish_part() } else { verifier.finish() }?;
        let notes = [self.accept(&recorded)?, self.notes(&chains, &keys)].concat();
        Ok(Report { intact: true, summary, notes, chains, keys })
    }

    /// A note for each break, or an error if one is not accepted.
    fn accept(&self, recorded: &[(Timestamp, RecordedBreak)]) -> anyhow::Result<Vec<String>> {
        let line = |(time, recorded): &(Timestamp, RecordedBreak)| {
            format!("a break at {time}: {}", printable(&recorded.detail))
        };
        let (accepted, open) = recorded
            .split_at(recorded.partition_point(|(time, _)| Some(*time) <= self.options.accept_breaks_until));
        if let Some((last, _)) = open.last() {
            bail!(
                "its chains are whole, but it records that Kafka lost history (log.broken), so events may be missing:\n  {}\n\
                 Once that is looked into, pass --accept-breaks-until {last}",
                open.iter().map(line).collect::<Vec<_>>().join("\n  ")
            );
        }
        Ok(accepted.iter().map(line).collect())
    }

    /// What "intact" must not be taken to cover.
    fn notes(&self, chains: &[ChainRange], signers: &BTreeMap<String, u64>) -> Vec<String> {
        let late = chains.iter().filter(|chain| chain.first_seq > 1).map(|ChainRange { partition, first_seq, .. }| {
            format!("partition {partition} starts at seq {first_seq}; the records before it are old enough to be gone")
        });
        #[expect(clippy::disallowed_methods, reason = "a public key signs nothing")]
        let is_doubtful = |id: &String| *id != self.keys.current().id && !self.options.distrust.contains(id);
        let old_keys = signers.iter().filter(|(id, _)| is_doubtful(id)).map(|(id, count)| {
            format!("{id} is not the current key, and signed {count} checkpoint(s); if it leaked, pass --distrust {id} and --checkpoints")
        });
        late.chain(old_keys).collect()
    }
}

fn first_offsets(source: &Source) -> anyhow::Result<Offsets> {
    let Source::Log(log) = source else { return Ok(Offsets::new()) };
    Ok(log.offsets(Topic::Audit, &log.partitions(Topic::Audit)?, Mark::First)?)
}

/// indicatif draws on standard error, and only if that is a terminal.
fn feed(source: &Source, verifier: &mut Verifier<'_>) -> anyhow::Result<()> {
    let style =
        ProgressStyle::with_template("verifying {wide_bar} {percent:>3}%  {msg} records, {eta} left")?;
    let bar = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
    let mut count = 0;
    source.read_chunks(|records, progress| {
        verifier.push_all(records)?;
        count += records.len();
        bar.update(|state| {
            state.set_len(progress.total);
            state.set_pos(progress.done);
        });
        bar.set_message(count.to_string());
        Ok(())
    })
}
