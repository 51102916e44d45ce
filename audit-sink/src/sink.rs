//! The audit stage. Each commit ends in a checkpoint, so no record is ever seen unsigned.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, LazyLock};

use anyhow::{Context, bail, ensure};
use resetd_shared::id::random_id;
use resetd_shared::keys::{Keys, Purpose, Sealer};
use resetd_shared::log::{Offsets, Outgoing, Partitions, Receipt, Record, Topic};
use resetd_shared::process::{App, Task};
use resetd_shared::projection::{Damaged, Trust};
use resetd_shared::records::dead_letter::DeadLetters;
use resetd_shared::stage::{self, Fatal, Journal, MAX_BATCH, RestoreFrom, Spec, Stage, Step};
use resetd_shared::telemetry::metrics::{self, Counter};
use resetd_shared::throttle::Pacer;
use resetd_shared::time::Timestamp;

use crate::record::{CHECKPOINT, Chain, CheckpointKey, Flaw, Head, Link};
use crate::redact::{AnyFact, Redactor};
use crate::store::{self, Store};

/// Far above any event that resetd writes, and far below what a broker would refuse.
const MAX_EVENT_BYTES: usize = 64 * 1024;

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
    let fixed = Arc::new(Fixed {
        redactor: Redactor {
            pseudonyms: keys(Purpose::Pseudonym)?,
            personal: Sealer(keys(Purpose::AuditPersonal)?),
        },
        signer: keys(Purpose::AuditCheckpoint)?,
        public_keys: keys(Purpose::AuditPublic)?,
        dead_letters: DeadLetters::new(&Sink::SPEC, &config),
        pacer: Pacer::per_second("audit", config.limits.audit.per_second),
        store_path: store::path(&config.data_dir).display().to_string(),
    });
    fixed.checkpoint_key()?;
    BREAKS.with_label_values::<&str>(&[]);
    // The file only grows, so reading all of it at each start would take ever longer.
    stage::spawn(app, move |start| {
        Ok(Sink::new(fixed.clone(), Store::open(&config.data_dir, start.trust(Trust::IfItOpens))?))
    })
}

/// What outlasts a restart of the stage.
struct Fixed {
    redactor: Redactor,
    signer: Keys,
    public_keys: Keys,
    dead_letters: DeadLetters,
    pacer: Pacer,
    store_path: String,
}

impl Fixed {
    /// A checkpoint that the public file cannot verify would break the trail for good.
    fn checkpoint_key(&self) -> anyhow::Result<CheckpointKey> {
        let rings = [&self.signer, &self.redactor.pseudonyms, &self.redactor.personal.0];
        ensure!(
            rings.iter().all(|keys| keys.ring().is_usable()),
            "an audit key is retired; install its new file"
        );
        let key = CheckpointKey::new(self.signer.ring().current());
        let ours = key.public();
        ensure!(
            self.public_keys.ring().find(&ours.id).is_some_and(|listed| listed.expose() == ours.expose()),
            "audit-checkpoint.pub lacks the public half of the current key in audit-checkpoint.key"
        );
        Ok(key)
    }
}

struct Sink {
    fixed: Arc<Fixed>,
    store: Store,
    chains: BTreeMap<i32, Chain>,
    /// Records met in a restore that no checkpoint has vouched for yet.
    unsigned: BTreeMap<i32, Vec<(Head, String)>>,
    partitions: usize,
    /// Events that the throttle has held back.
    waiting: VecDeque<Record>,
    /// This step's events and checkpoints.
    uncounted: [u64; 2],
}

impl Sink {
    fn new(fixed: Arc<Fixed>, store: Store) -> Self {
        Self {
            fixed,
            store,
            chains: BTreeMap::new(),
            unsigned: BTreeMap::new(),
            partitions: 0,
            waiting: VecDeque::new(),
            uncounted: [0; 2],
        }
    }

    fn write(
        &mut self,
        partition: i32,
        step: &mut Step,
        line: impl FnOnce(&mut Chain) -> serde_json::Result<String>,
    ) -> anyhow::Result<()> {
        let chain =
            self.chains.get_mut(&partition).context("a record came for a partition that is not ours")?;
        let line = line(chain)?;
        self.store.append(partition, chain.head.seq, &line)?;
        let key = format!("{partition}-{}", chain.head.seq);
        step.outputs.push(Outgoing::new(Topic::Audit, &key, line.into_bytes()).in_partition(partition));
        Ok(())
    }

    /// Only a checkpoint of ours moves the head. Otherwise our next one would vouch for whatever
    /// someone else had appended. Returns whether the head moved.
    fn follow(&mut self, record: &Record) -> anyhow::Result<bool> {
        let (partition, offset, line) = (record.partition, record.offset, record.bytes());
        let chain =
            self.chains.get_mut(&partition).context("a record came for a partition that is not ours")?;
        let unsigned = self.unsigned.entry(partition).or_default();
        let link = match Link::read(line)
            .and_then(|link| link.check(line, &self.fixed.public_keys.ring()).map(|()| link))
        {
            Err(flaw @ (Flaw::Version(_) | Flaw::UnknownKey(_))) => {
                bail!(Fatal(format!(
                    "cannot continue the audit chain past partition {partition}, offset {offset}: {flaw}"
                )))
            }
            other => other.ok().filter(|link| link.partition == partition && link.seq > chain.head.seq),
        };
        let tip = unsigned.last().map_or(&chain.head, |(head, _)| head);
        let follows = link.as_ref().is_some_and(|link| link.follows(tip)) && unsigned.len() <= MAX_BATCH;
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
            unsigned.drain(..).try_for_each(|(head, line)| self.store.append(partition, head.seq, &line))?;
            chain.head = link.head();
        }
        Ok(link.is_checkpoint())
    }
}

impl Stage for Sink {
    const SPEC: Spec = stage::AUDIT;

    fn adopt(&mut self, journal: &Journal<'_>) -> anyhow::Result<RestoreFrom> {
        let partition = journal.partition;
        let head = match self.store.last(partition)? {
            None => Head::default(),
            Some(line) => Link::read(line.as_bytes()).map_err(|flaw| Damaged(flaw.to_string()))?.head(),
        };
        let next = match self.store.projection.stored(partition)?.filter(|_| head.seq > 0) {
            None => {
                self.store.projection.start_over(partition, journal.log).map(|()| journal.offsets.start)?
            }
            Some(stored) if stored.log == journal.log && stored.next <= journal.offsets.end => stored.next,
            // It may be the only copy left of a trail that was deleted, so it is never overwritten.
            Some(_) => bail!(Fatal(format!(
                "{} holds audit records that this log lacks. If the log is meant to be a new one, move that file somewhere safe",
                self.fixed.store_path
            ))),
        };
        self.partitions = journal.partitions;
        self.chains.insert(partition, Chain { partition, head });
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
        if self.waiting.is_empty() { MAX_BATCH } else { 0 }
    }

    fn step(&mut self, input: Vec<Record>, active: &Partitions, now: Timestamp) -> anyhow::Result<Step> {
        let fixed = self.fixed.clone();
        let mut step = Step::default();
        // A chain begins with a checkpoint, so that every partition is in the trail from the start.
        let is_new = |partition: &i32| self.chains.get(partition).is_some_and(|chain| chain.head.seq == 0);
        let mut to_sign: Partitions = active.iter().copied().filter(is_new).collect();
        self.waiting.extend(input);
        while let Some(record) = self.waiting.pop_front_if(|_| fixed.pacer.check().is_ok()) {
            step.consume(&record);
            let Some(event) = fixed.dead_letters.decode::<AnyFact>(&record, now, &mut step.outputs)? else {
                continue;
            };
            if event.body.event == CHECKPOINT || record.bytes().len() > MAX_EVENT_BYTES {
                step.outputs.push(fixed.dead_letters.letter(
                    &record,
                    "no stage writes such an event",
                    &random_id(),
                    now,
                ));
                continue;
            }
            self.write(record.partition, &mut step, |chain| chain.append(&fixed.redactor.redact(event)))?;
            to_sign.insert(record.partition);
            self.uncounted[0] += 1;
        }
        for partition in to_sign {
            let (partitions, key) = (self.partitions, fixed.checkpoint_key()?);
            self.write(partition, &mut step, |chain| chain.checkpoint(partitions, &key, now))?;
            self.uncounted[1] += 1;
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
        self.unsigned.remove(&partition);
        self.waiting.retain(|record| record.partition != partition);
    }
}

#[cfg(test)]
mod tests {
    use resetd_shared::config::Config;
    use resetd_shared::keys::{Key, KeyRing};

    use super::*;
    use crate::record::Entry;

    fn signer(id: &str) -> CheckpointKey {
        CheckpointKey::new(&Key::new(id.into(), [1; 32]))
    }

    /// The head at which a new owner would go on.
    fn restored(lines: &[String]) -> anyhow::Result<Head> {
        let fixed = Fixed {
            redactor: Redactor {
                pseudonyms: KeyRing::generate().into(),
                personal: Sealer(KeyRing::generate().into()),
            },
            signer: KeyRing::new(Key::new("k".into(), [1; 32]), vec![]).into(),
            public_keys: KeyRing::new(signer("k").public(), vec![]).into(),
            dead_letters: DeadLetters::new(&Sink::SPEC, &Config::default()),
            pacer: Pacer::per_second("audit", std::num::NonZeroU32::MAX),
            store_path: String::new(),
        };
        let dir = tempfile::tempdir()?;
        let mut sink = Sink::new(Arc::new(fixed), Store::open(dir.path(), Trust::IfItOpens)?);
        sink.adopt(&Journal { partition: 0, partitions: 1, log: "log", offsets: 0..99 })?;
        for (line, offset) in lines.iter().zip(0..) {
            let value = Some(line.clone().into_bytes());
            sink.restore(&[Record {
                partition: 0,
                offset,
                timestamp: Timestamp(0),
                key: vec![],
                value,
                headers: vec![],
            }])?;
        }
        Ok(sink.chains[&0].head.clone())
    }

    fn event(chain: &mut Chain, name: &str) -> String {
        chain
            .append(&Entry {
                event: name.into(),
                timestamp: Timestamp(0),
                correlation_id: "c".into(),
                fields: Default::default(),
            })
            .unwrap()
    }

    #[test]
    fn a_new_owner_goes_on_from_our_last_checkpoint_whatever_else_is_in_the_topic() {
        let mut chain = Chain { partition: 0, head: Head::default() };
        let first = chain.checkpoint(1, &signer("k"), Timestamp(0)).unwrap();
        let forged_between = event(&mut chain.clone(), "forged");
        let (ours, second) =
            (event(&mut chain, "ours"), chain.checkpoint(1, &signer("k"), Timestamp(0)).unwrap());
        let forged_after = event(&mut chain.clone(), "forged");
        let lines = [first.clone(), forged_between, "junk".into(), ours, second, first, forged_after];
        assert_eq!(restored(&lines).unwrap(), chain.head);
    }

    #[test]
    fn a_sink_with_the_wrong_keys_stops_rather_than_forking_the_chain() {
        let theirs = Chain { partition: 0, head: Head::default() }
            .checkpoint(1, &signer("other"), Timestamp(0))
            .unwrap();
        assert!(restored(&[theirs]).unwrap_err().is::<Fatal>());
    }
}
