//! The audit stage. Each commit ends in a checkpoint, so no record is ever seen unsigned.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use resetd_base::config::audit::Audit;
use resetd_base::keys::Purpose;
use resetd_base::pacer::Pacer;
use resetd_base::telemetry::metrics::{self, Counter};
use resetd_log::{Log, LogError, Offsets, Partitions, Receipt};
use resetd_model::id::random_id;
use resetd_model::time::Timestamp;
use resetd_model::topic::{Record, Topic};
use resetd_runtime::app::App;
use resetd_runtime::dead_letters::DeadLetters;
use resetd_runtime::keys::{Keys, Sealer};
use resetd_runtime::projection::{Damaged, Trust};
use resetd_runtime::stage::{self, Fatal, Journal, MAX_BATCH, RestoreFrom, Spec, Stage, Step};
use resetd_runtime::threads::Task;

use super::personal::Secrets;
use super::record::{CHECKPOINT, Chain, CheckpointKey, Flaw, Head, Link, Previous, Statement, outgoing};
use super::redact::{AnyFact, Redactor};
use super::rejoin::{self, Meeting, Refill};
use super::store::{self, Store};

/// Far above any event that resetd writes, and far below what a broker would refuse.
const MAX_EVENT_BYTES: usize = 64 * 1024;
/// A reset makes three events, so with no more than the others this stage would fall behind them.
const EVENTS_PER_STEP: usize = 3 * MAX_BATCH;
/// A restore takes a longer run of records without a checkpoint for a break.
const MAX_UNSIGNED: usize = 500;
/// It passes from the token worker to the console, and is no fact about a reset.
const UNAUDITED: &str = "directory.answered";
const PRUNE_EVERY: Duration = Duration::from_secs(5);

static RECORDS: Counter =
    LazyLock::new(|| metrics::counter("resetd_audit_records_total", "Audit records written", &["kind"]));
static BREAKS: Counter = LazyLock::new(|| {
    metrics::counter(
        "resetd_audit_breaks_total",
        "Records met in a restore that do not continue their chain",
        &[],
    )
});

pub fn start(app: &App) -> anyhow::Result<Task> {
    let config = app.config.clone();
    let keys = |purpose: Purpose| Keys::follow(app, purpose);
    let resources = Arc::new(Resources {
        log: app.log.clone(),
        redactor: Redactor {
            pseudonyms: keys(Purpose::Pseudonym)?,
            personal: Sealer(keys(Purpose::AuditPersonal)?),
            control: app.control.clone(),
        },
        signer: keys(Purpose::AuditCheckpoint)?,
        public_keys: keys(Purpose::AuditPublic)?,
        dead_letters: DeadLetters::new(&Sink::SPEC, &config),
        pacer: Pacer::per_second("audit", config.limits.audit.per_second),
        store_path: store::path(&config.data_dir).display().to_string(),
        settings: config.audit.clone(),
    });
    resources.checkpoint_key()?;
    BREAKS.with_label_values::<&str>(&[]);
    // The file only grows, so reading all of it at each start would take ever longer.
    stage::spawn(app, move |start| {
        Ok(Sink::new(resources.clone(), Store::open(&config.data_dir, start.trust(Trust::IfItOpens))?))
    })
}

/// What outlasts a restart of the stage.
struct Resources {
    log: Arc<dyn Log>,
    redactor: Redactor,
    signer: Keys,
    public_keys: Keys,
    dead_letters: DeadLetters,
    pacer: Pacer,
    store_path: String,
    settings: Audit,
}

impl Resources {
    /// A checkpoint that the public file cannot verify would break the trail for good.
    fn checkpoint_key(&self) -> anyhow::Result<CheckpointKey> {
        // Asked now, so that the stage does not start on a step that it cannot finish.
        self.redactor.pseudonyms.signing_key()?;
        self.redactor.personal.0.signing_key()?;
        let key = CheckpointKey::new(&*self.signer.signing_key()?);
        let ours = key.public();
        ensure!(
            self.public_keys.ring().find(&ours.id).is_some_and(|listed| listed.expose() == ours.expose()),
            "audit-checkpoint.pub lacks the public half of the current key in audit-checkpoint.key"
        );
        Ok(key)
    }

    /// An installation that was upgraded on Kafka lacks the topic until an operator makes it.
    fn can_keep_secrets(&self) -> Result<bool, LogError> {
        match self.settings.erasable.then(|| self.log.partitions(Topic::Secrets)).transpose() {
            Err(LogError::Setup(why)) => {
                tracing::warn!(
                    why,
                    "`resetd erase` will not be able to destroy the personal data that is sealed now"
                );
                Ok(false)
            }
            other => Ok(other?.is_some()),
        }
    }
}

/// A chain's last checkpoint.
struct LastCheckpoint {
    seq: i64,
    at: Timestamp,
    retention: Option<Duration>,
}

impl From<&Link> for LastCheckpoint {
    fn from(link: &Link) -> Self {
        Self { seq: link.seq, at: link.time(), retention: link.retention() }
    }
}

struct Sink {
    resources: Arc<Resources>,
    store: Store,
    chains: BTreeMap<i32, Chain>,
    signed: BTreeMap<i32, LastCheckpoint>,
    /// Records met in a restore that no checkpoint has vouched for yet.
    unsigned: BTreeMap<i32, Vec<(Head, String)>>,
    /// Chains whose end the topic lacks.
    owed: BTreeMap<i32, Refill>,
    /// None for a partition whose personal data is sealed with the key alone.
    secrets: BTreeMap<i32, Secrets>,
    partitions: usize,
    /// Events that the throttle has held back.
    waiting: VecDeque<Record>,
    /// This step's events and checkpoints.
    uncounted: [u64; 2],
    next_prune: Instant,
}

impl Sink {
    fn new(resources: Arc<Resources>, store: Store) -> Self {
        Self {
            resources,
            store,
            chains: BTreeMap::new(),
            signed: BTreeMap::new(),
            unsigned: BTreeMap::new(),
            owed: BTreeMap::new(),
            secrets: BTreeMap::new(),
            partitions: 0,
            waiting: VecDeque::new(),
            uncounted: [0; 2],
            next_prune: Instant::now(),
        }
    }

    fn write(
        &mut self,
        partition: i32,
        step: &mut Step,
        line: impl FnOnce(&mut Chain) -> serde_json::Result<String>,
    ) -> anyhow::Result<i64> {
        let chain =
            self.chains.get_mut(&partition).context("a record came for a partition that is not ours")?;
        let line = line(chain)?;
        self.store.append(partition, chain.head.seq, &line)?;
        step.outputs.push(outgoing(partition, chain.head.seq, line));
        Ok(chain.head.seq)
    }

    /// The offset from which to restore a chain that the store has from another log, or from before a loss.
    fn rejoin(&mut self, journal: &Journal<'_>, made_from: &str, last: &Link) -> anyhow::Result<i64> {
        let partition = journal.partition;
        match rejoin::meet(&*self.resources.log, journal, &self.store, made_from, last)? {
            Meeting::At(next) => {
                self.store.projection.begin()?;
                self.store.projection.start_over(partition, journal.log)?;
                self.store.projection.commit([(partition, next)])?;
                Ok(next)
            }
            Meeting::Behind(seq) => {
                tracing::warn!(
                    partition,
                    seq,
                    "the audit topic lacks the rest of a chain; writing it again from the store"
                );
                self.owed.insert(partition, Refill::begin(&self.store, journal, made_from, seq)?);
                Ok(journal.offsets.end)
            }
            // The store may be the only copy left of a trail that was deleted, so it is never overwritten.
            Meeting::Never => bail!(Fatal(format!(
                "{} holds audit records that this log lacks. If the log is meant to be a new one, move that file somewhere safe",
                self.resources.store_path
            ))),
        }
    }

    /// A new chain begins with a checkpoint, so that every partition is in the trail from the start.
    /// An idle one gets more, so that silence can be told from a lost end.
    fn is_due(&self, partition: i32, now: Timestamp) -> bool {
        let Audit { retention, checkpoint_interval, .. } = &self.resources.settings;
        self.signed
            .get(&partition)
            .is_none_or(|last| now.since(last.at) >= *checkpoint_interval || last.retention != *retention)
    }

    fn sign(&mut self, partition: i32, step: &mut Step, now: Timestamp) -> anyhow::Result<()> {
        let (key, retention) = (self.resources.checkpoint_key()?, self.resources.settings.retention);
        let previous = self
            .signed
            .get(&partition)
            .map(|last| Previous { seq: last.seq, timestamp: last.at.to_string() });
        let statement = Statement { partitions: self.partitions, retention, previous };
        let seq = self.write(partition, step, |chain| chain.sign(&statement, &key, now))?;
        self.signed.insert(partition, LastCheckpoint { seq, at: now, retention });
        self.uncounted[1] += 1;
        Ok(())
    }

    /// Whether all that the store has of a chain is past retention, so that the log may well begin later.
    fn has_lapsed(&self, partition: i32) -> bool {
        self.resources.settings.retention.is_some_and(|retention| {
            self.signed.get(&partition).is_none_or(|last| last.at + retention <= Timestamp::now())
        })
    }

    /// Only a checkpoint of ours moves the head. Otherwise our next one would vouch for whatever
    /// someone else had appended. Returns whether the head moved.
    fn follow(&mut self, record: &Record) -> anyhow::Result<bool> {
        let (partition, offset, line) = (record.partition, record.offset, record.bytes());
        let has_lapsed = self.has_lapsed(partition);
        let chain =
            self.chains.get_mut(&partition).context("a record came for a partition that is not ours")?;
        let unsigned = self.unsigned.entry(partition).or_default();
        let link = match Link::read(line)
            .and_then(|link| link.check(line, &self.resources.public_keys.ring()).map(|()| link))
        {
            Err(flaw @ (Flaw::Version(_) | Flaw::UnknownKey(_))) => {
                bail!(Fatal(format!(
                    "cannot continue the audit chain past partition {partition}, offset {offset}: {flaw}"
                )))
            }
            other => other.ok().filter(|link| link.partition == partition && link.seq > chain.head.seq),
        };
        let tip = unsigned.last().map_or(&chain.head, |(head, _)| head);
        let may_skip = has_lapsed && unsigned.is_empty();
        let follows =
            link.as_ref().is_some_and(|link| may_skip || link.follows(tip)) && unsigned.len() <= MAX_UNSIGNED;
        if !follows {
            BREAKS.with_label_values::<&str>(&[]).inc();
            tracing::error!(
                partition,
                offset,
                "the audit topic has a record that does not continue its chain; run `resetd audit verify`"
            );
        }
        let Some(link) = link.filter(|link| follows || link.is_checkpoint()) else { return Ok(false) };
        if !follows {
            unsigned.clear();
        }
        unsigned.push((link.head(), String::from_utf8_lossy(line).into_owned()));
        if link.is_checkpoint() {
            // Left where it is, the expired part would be followed by a gap.
            if has_lapsed && unsigned.first().is_some_and(|(first, _)| first.seq - 1 > chain.head.seq) {
                self.store.remove_before(partition, chain.head.seq + 1)?;
            }
            unsigned.drain(..).try_for_each(|(head, line)| self.store.append(partition, head.seq, &line))?;
            chain.head = link.head();
            self.signed.insert(partition, LastCheckpoint::from(&link));
        }
        Ok(link.is_checkpoint())
    }
}

impl Stage for Sink {
    const SPEC: Spec = stage::AUDIT;
    const KEEPS_BOOKMARKS: bool = true;
    /// Each commit costs a signature, and a checkpoint that is kept for good.
    const GATHER: Duration = Duration::from_millis(50);

    fn adopt(&mut self, journal: &Journal<'_>) -> anyhow::Result<RestoreFrom> {
        let partition = journal.partition;
        let last = self.store.last(partition)?.map(|line| Link::read(line.as_bytes()));
        let last = last.transpose().map_err(|flaw| Damaged(flaw.to_string()))?;
        let head = last.as_ref().map(Link::head).unwrap_or_default();
        let next = match self.store.projection.stored(partition)?.zip(last.as_ref()) {
            None => {
                self.store.projection.start_over(partition, journal.log).map(|()| journal.offsets.start)?
            }
            Some((stored, _)) if stored.log == journal.log && stored.next <= journal.offsets.end => {
                stored.next
            }
            Some((stored, last)) => self.rejoin(journal, &stored.log, last)?,
        };
        if self.resources.can_keep_secrets()? {
            self.secrets.insert(partition, Secrets::new(partition));
        }
        self.partitions = journal.partitions;
        self.chains.insert(partition, Chain { partition, head });
        self.signed.extend(last.map(|last| (partition, LastCheckpoint::from(&last))));
        Ok(RestoreFrom::Offset(next))
    }

    fn restore(&mut self, records: &[Record]) -> anyhow::Result<()> {
        let mut reached = Offsets::new();
        for record in records {
            if self.follow(record)? {
                reached.insert(record.partition, record.offset + 1);
            }
        }
        Ok(self.store.projection.commit(reached)?)
    }

    fn room(&self) -> usize {
        if self.waiting.is_empty() && self.owed.is_empty() { EVENTS_PER_STEP } else { 0 }
    }

    fn step(&mut self, input: Vec<Record>, active: &Partitions, now: Timestamp) -> anyhow::Result<Step> {
        let resources = self.resources.clone();
        let mut step = Step::default();
        self.waiting.extend(input);
        if let Some((&partition, refill)) =
            self.owed.iter_mut().find(|(partition, _)| active.contains(partition))
        {
            if refill.write_more(&self.store, &mut step.outputs, now)? {
                self.owed.remove(&partition);
            }
            return Ok(step);
        }
        // By partition: how many records the checkpoint that ends this step is to cover.
        let mut unsigned: BTreeMap<i32, usize> = active
            .iter()
            .filter(|partition| self.is_due(**partition, now))
            .map(|partition| (*partition, 0))
            .collect();
        while let Some(record) = self.waiting.pop_front_if(|_| resources.pacer.check().is_ok()) {
            step.consume(&record);
            let Some(event) = resources.dead_letters.decode::<AnyFact>(&record, now, &mut step.outputs)?
            else {
                continue;
            };
            if event.body.event == UNAUDITED {
                continue;
            }
            if event.body.event == CHECKPOINT || record.bytes().len() > MAX_EVENT_BYTES {
                step.outputs.push(resources.dead_letters.letter(
                    &record,
                    "no stage writes such an event",
                    &random_id(),
                    now,
                ));
                continue;
            }
            let run = unsigned.entry(record.partition).or_default();
            if *run == MAX_UNSIGNED {
                self.sign(record.partition, &mut step, now)?;
                *run = 0;
            }
            *run += 1;
            let secrets = self.secrets.get_mut(&record.partition);
            let entry = resources.redactor.redact(event, &record, secrets, &mut step.outputs)?;
            self.write(record.partition, &mut step, |chain| chain.append(&entry))?;
            self.uncounted[0] += 1;
        }
        for partition in unsigned.into_keys() {
            self.sign(partition, &mut step, now)?;
        }
        if let Some(retention) = resources.settings.retention.filter(|_| Instant::now() >= self.next_prune)
            && !self.store.prune(retention, now)?
        {
            self.next_prune = Instant::now() + PRUNE_EVERY;
        }
        Ok(step)
    }

    fn committed(&mut self, receipt: &Receipt) -> anyhow::Result<()> {
        for (kind, count) in ["event", "checkpoint"].into_iter().zip(std::mem::take(&mut self.uncounted)) {
            RECORDS.with_label_values(&[kind]).inc_by(count);
        }
        Ok(self.store.projection.commit_receipt(receipt)?)
    }

    fn forget(&mut self, partition: i32) {
        self.chains.remove(&partition);
        self.signed.remove(&partition);
        self.unsigned.remove(&partition);
        self.owed.remove(&partition);
        self.secrets.remove(&partition);
        self.waiting.retain(|record| record.partition != partition);
    }
}

#[cfg(test)]
mod tests;
