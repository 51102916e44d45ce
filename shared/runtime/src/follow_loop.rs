//! The one loop that follows a topic outside any group.
//!
//! A client that is cut off just returns nothing, and librdkafka reads its certificates only once. So the
//! loop keeps asking where the topic ends. If it cannot get there, it starts over with a new client.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use resetd_base::telemetry::{Readiness, metrics};
use resetd_base::work_signal::WorkSignal;
use resetd_log::{Log, LogError, Mark, Offsets, Partitions};
use resetd_model::records::DecodeError;
use resetd_model::time::Timestamp;
use resetd_model::topic::{Record, Topic};
use tokio_util::sync::CancellationToken;

use crate::threads::{self, Errand};

const PROBE_EVERY: Duration = Duration::from_secs(2);
/// Keeps a flood of wrong keys from becoming a flood of questions to the log.
const PROBE_GAP: Duration = Duration::from_millis(20);
const PROBE_DEADLINE: Duration = Duration::from_secs(5);
/// Longer than it takes Kafka to replace a leader that died.
const CUT_OFF_AFTER: Duration = Duration::from_secs(10);
/// Longer than a killed replica's transaction stays open.
const STALLED_AFTER: Duration = Duration::from_secs(25);
/// Twice the loop's longest wait. Meanwhile the topic may have been recreated and have outgrown the reader's place.
const FROZEN_AFTER: Duration = Duration::from_secs(1);

/// What is done with a topic's records.
pub trait Visitor {
    /// How far it must have read to be current.
    const CURRENT_AT: Mark;
    const RETRY_AFTER: Duration = Duration::from_millis(250);

    /// Before each new client. Says whether to begin at the first record again.
    fn start_afresh(&mut self) -> bool {
        false
    }

    /// Before each new client, for a visitor that keeps its own place. A partition that it leaves out begins at its first record.
    fn resume(&mut self) -> anyhow::Result<Option<Offsets>> {
        Ok(None)
    }

    /// A [`DecodeError`] stops the process. After any other there is a new client.
    fn visit(&mut self, record: &Record) -> anyhow::Result<()>;

    /// Whether somebody waits for it to be current.
    fn is_awaited(&self) -> bool {
        false
    }

    /// The topic's end is about to be asked for.
    fn probing(&mut self) {}

    /// It has visited all that was there at the last [`Visitor::probing`], which was at this time.
    fn current(&mut self, _as_of: Instant) -> anyhow::Result<()> {
        Ok(())
    }

    fn lost_records(&mut self) {}
}

pub(crate) struct FollowLoop {
    pub log: Arc<dyn Log>,
    pub topic: Topic,
    pub from: Mark,
    /// Topics that the process writes, so that a missing one is found at the start.
    pub written: &'static [Topic],
    /// Set once it has been current, until it is cut off.
    pub readiness: Readiness,
    pub stop: CancellationToken,
    pub wake: WorkSignal,
}

/// What outlasts a client.
struct Progress {
    /// Empty until the first connection.
    positions: Offsets,
    topic_id: String,
    /// The latest time on a record so far.
    newest: Timestamp,
    /// The same, when the last probe began that found the topic unchanged. Where offsets have changed their
    /// meaning, reading goes on from then, since what was read later may lie beyond a gap.
    confirmed: Timestamp,
    has_gone_back: bool,
    current_at: Instant,
}

/// A topic as one probe found it.
struct Ends {
    topic_id: Option<String>,
    written: Offsets,
    goal: Offsets,
}

impl Ends {
    fn ask(log: &dyn Log, topic: Topic, partitions: &Partitions, goal: Mark) -> anyhow::Result<Self> {
        let written = log.offsets(topic, partitions, Mark::Written)?;
        let goal = match goal {
            Mark::Written => written.clone(),
            mark => log.offsets(topic, partitions, mark)?,
        };
        Ok(Self { topic_id: log.topic_ids(&[topic], PROBE_DEADLINE)?.remove(&topic), written, goal })
    }

    /// Whether this is no longer the history in which these positions were reached.
    fn disown(&self, topic_id: &str, positions: &Offsets) -> bool {
        self.topic_id.as_deref().is_some_and(|id| !resetd_log::is_same_topic(id, topic_id))
            || self.written.iter().any(|(partition, end)| positions.get(partition) > Some(end))
    }
}

impl FollowLoop {
    pub fn run<V: Visitor>(self, mut visitor: V) -> anyhow::Result<()> {
        let topic = self.topic.suffix();
        metrics::LOG_BREAKS.with_label_values(&[topic]);
        let start = if let Mark::Time(time) = self.from { time } else { Timestamp::default() };
        let mut progress = Progress {
            positions: Offsets::new(),
            topic_id: String::new(),
            newest: start,
            confirmed: start,
            has_gone_back: false,
            current_at: Instant::now(),
        };
        while !self.stop.is_cancelled()
            && let Err(error) = self.connect(&mut progress, &mut visitor)
        {
            self.readiness.set(false);
            self.gauge(&progress);
            let is_setup = matches!(error.downcast_ref(), Some(LogError::Setup(_)));
            if is_setup && progress.positions.is_empty() {
                return Err(error);
            }
            if error.is::<DecodeError>() {
                return Err(error.context(format!("cannot read the {topic} topic")));
            }
            tracing::warn!(topic, %error, "cannot follow a topic; trying again");
            threads::pause(&self.stop, &self.wake, V::RETRY_AFTER);
        }
        Ok(())
    }

    fn gauge(&self, progress: &Progress) {
        let stale = i64::try_from(progress.current_at.elapsed().as_secs()).unwrap_or(i64::MAX);
        metrics::FOLLOWER_STALE.with_label_values(&[self.topic.suffix()]).set(stale);
    }

    /// Decides where a new client begins, and reads from there.
    fn connect<V: Visitor>(&self, progress: &mut Progress, visitor: &mut V) -> anyhow::Result<()> {
        let (log, topic) = (&*self.log, self.topic);
        let partitions = log.partitions(topic)?;
        let ends = Ends::ask(log, topic, &partitions, Mark::Written)?;
        let is_first = progress.positions.is_empty();
        let has_lost = progress.has_gone_back || ends.disown(&progress.topic_id, &progress.positions);
        if is_first {
            self.written.iter().try_for_each(|topic| log.partitions(*topic).map(drop))?;
        }
        let mark = match (visitor.start_afresh(), is_first, has_lost) {
            (true, ..) => Some(Mark::First),
            (_, true, _) => Some(self.from),
            (.., true) => Some(Mark::Time(progress.confirmed)),
            _ => None,
        };
        if let Some(mark) = mark {
            progress.positions = log.offsets(topic, &partitions, mark)?;
        }
        if let Some(own) = visitor.resume()? {
            progress.positions = log.offsets(topic, &partitions, Mark::First)?;
            progress.positions.extend(own);
        }
        for partition in &partitions {
            progress.positions.entry(*partition).or_default();
        }
        if has_lost {
            tracing::error!(
                topic = topic.suffix(),
                "a topic was recreated or cut short; reading what it has now"
            );
            metrics::LOG_BREAKS.with_label_values(&[topic.suffix()]).inc();
            visitor.lost_records();
        }
        (progress.topic_id, progress.has_gone_back) = (ends.topic_id.unwrap_or_default(), false);
        self.read(partitions, progress, visitor)
    }

    /// Returns `Ok` only on shutdown.
    fn read<V: Visitor>(
        &self,
        partitions: Partitions,
        progress: &mut Progress,
        visitor: &mut V,
    ) -> anyhow::Result<()> {
        let mut reader = self.log.reader(self.topic, &progress.positions, &self.wake)?;
        // With the positions and the newest time as they were when it asked, since reading goes on meanwhile.
        let mut probe: Option<(Errand<Ends>, Offsets, Timestamp)> = None;
        let (mut last_turn, mut is_in_doubt) = (Instant::now(), false);
        let mut goal: Option<Offsets> = None;
        let mut probed: Option<Instant> = None;
        let (mut answered, mut moved, mut failure) = (Instant::now(), Instant::now(), None);
        while !self.stop.is_cancelled() {
            // This also ends a client after the process was frozen.
            let turn = Instant::now();
            if turn.duration_since(answered) > CUT_OFF_AFTER {
                return Err(failure.unwrap_or_else(|| anyhow::anyhow!("the log has not been heard from")));
            }
            if turn.duration_since(std::mem::replace(&mut last_turn, turn)) > FROZEN_AFTER {
                (probe, goal, probed, is_in_doubt) = (None, None, None, true);
            }
            let gap = if visitor.is_awaited() && failure.is_none() { PROBE_GAP } else { PROBE_EVERY };
            if probe.is_none() && goal.is_none() && probed.is_none_or(|probed| probed.elapsed() >= gap) {
                visitor.probing();
                probed = Some(Instant::now());
                let (log, topic, partitions) = (self.log.clone(), self.topic, partitions.clone());
                let ask = move || Ends::ask(&*log, topic, &partitions, V::CURRENT_AT);
                probe = Some((Errand::start(&self.wake, ask), progress.positions.clone(), progress.newest));
            }
            if let Some((errand, positions, newest)) = &probe
                && let Some(answer) = errand.finished()
            {
                match answer {
                    Ok(ends) if ends.disown(&progress.topic_id, positions) => {
                        progress.has_gone_back = true;
                        bail!("its offsets went back");
                    }
                    // The probe has a client of its own, which the brokers do take.
                    Ok(_) if reader.is_refused() => {
                        bail!("its reader's certificates or login are out of date")
                    }
                    Ok(ends) => {
                        (goal, failure, moved) = (Some(ends.goal), None, Instant::now());
                        (progress.confirmed, is_in_doubt) = (*newest, false);
                    }
                    Err(error) => failure = Some(error),
                }
                probe = None;
            }
            let records = if is_in_doubt { Vec::new() } else { reader.poll(1000)? };
            for record in &records {
                progress.has_gone_back = Some(&record.offset) < progress.positions.get(&record.partition);
                ensure!(!progress.has_gone_back, "its offsets went back");
                visitor.visit(record)?;
                progress.positions.insert(record.partition, record.offset + 1);
                progress.newest = progress.newest.max(record.timestamp.min(Timestamp::now()));
                moved = Instant::now();
            }
            if let Some((ends, as_of)) = goal.as_ref().zip(probed) {
                answered = turn;
                let reached = reader.positions()?;
                if ends.iter().all(|(partition, end)| reached.get(partition) >= Some(end)) {
                    (goal, progress.current_at) = (None, as_of);
                    visitor.current(as_of)?;
                    self.readiness.set(true);
                }
                ensure!(moved.elapsed() < STALLED_AFTER, "its records do not arrive");
            }
            self.gauge(progress);
            if records.is_empty() {
                let is_busy = goal.is_some() || visitor.is_awaited();
                self.wake.wait(if is_busy { PROBE_GAP } else { PROBE_EVERY / 4 });
            }
        }
        Ok(())
    }
}
