//! The mailer stage.
//!
//! An order is first copied to the outbox topic, in the commit that consumes it; it leaves that
//! topic in the commit that records its outcome. So a mail that must wait holds up no other, and
//! each has exactly one outcome whichever replica finishes it.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use resetd_shared::log::{Partitions, Receipt, Record};
use resetd_shared::process::{App, Task};
use resetd_shared::records::dead_letter::DeadLetters;
use resetd_shared::records::event::{Delivery, Event, Fact};
use resetd_shared::records::mail::MailOrder;
use resetd_shared::records::{DecodeError, Envelope};
use resetd_shared::stage::{self, Journal, MAX_BATCH, RestoreFrom, Spec, Stage, Step, Tasks};
use resetd_shared::telemetry::metrics::{self, Counter, Gauge};
use resetd_shared::throttle::Pacer;
use resetd_shared::time::{Timestamp, backoff};
use tokio_util::sync::CancellationToken;

use crate::courier::{Attempt, Courier};
use crate::outbox::{self, Job, JobId, Lane, Outbox, Pending};

/// About 15 MB. Past it, orders wait in their topic.
const MAX_HELD: usize = 10_000;
/// Mail is started ahead of free connections, so that they stay busy while a commit is under way.
const STARTED_PER_CONNECTION: usize = 8;
const FIRST_RETRY: Duration = Duration::from_secs(1);
/// A link lives for minutes, so its mail cannot wait long between tries.
const LONGEST_RESET_RETRY: Duration = Duration::from_secs(30);
const LONGEST_NOTICE_RETRY: Duration = Duration::from_mins(10);

static MAILS: Counter =
    LazyLock::new(|| metrics::counter("resetd_mails_total", "Mails by how they ended", &["kind", "outcome"]));
static HELD: Gauge =
    LazyLock::new(|| metrics::gauge("resetd_mail_outbox", "Mails that this replica has yet to send", &[]));

pub fn start(app: &App) -> anyhow::Result<Task> {
    let courier = Arc::new(Courier::new(&app.config)?);
    let pacer = Arc::new(Pacer::per_second("mail", app.config.limits.mail.per_second));
    let shared = app.clone();
    stage::spawn(app, move |start| {
        Ok(Mailer {
            dead_letters: DeadLetters::new(&Mailer::SPEC, &shared.config),
            app: shared.clone(),
            courier: courier.clone(),
            pacer: pacer.clone(),
            outbox: Outbox::default(),
            sends: Tasks::new(&start.wake),
            started: HashMap::new(),
            active: Partitions::new(),
            ended: Vec::new(),
        })
    })
}

struct Mailer {
    app: App,
    courier: Arc<Courier>,
    pacer: Arc<Pacer>,
    dead_letters: DeadLetters,
    outbox: Outbox,
    sends: Tasks<Arc<str>, Attempt>,
    started: HashMap<JobId, (Lane, CancellationToken)>,
    active: Partitions,
    /// This step's outcomes: the job's id, and the metric's labels.
    ended: Vec<(String, [&'static str; 2])>,
}

enum Ending {
    Sent(String),
    Failed(&'static str, Option<String>),
}

impl Mailer {
    fn take_order(&mut self, record: &Record, now: Timestamp, step: &mut Step) -> anyhow::Result<()> {
        let Some(Envelope { v, id, correlation_id, at, user_id, body }) =
            self.dead_letters.decode(record, now, &mut step.outputs)?
        else {
            return Ok(());
        };
        match body {
            MailOrder::Send(mail) => {
                let job = Job { v, id, correlation_id, at, user_id, body: Pending::new(mail, now) };
                let id = (record.partition, job.body.key());
                if self.outbox.get(&id).is_none() {
                    step.outputs.push(outbox::journal_entry(&id, Some(&job)));
                    self.outbox.put(id, job);
                }
            }
            MailOrder::Withdraw { jti } => {
                self.withdraw(&(record.partition, outbox::reset_key(&jti)), now, step)
            }
        }
        Ok(())
    }

    fn withdraw(&mut self, id: &JobId, now: Timestamp, step: &mut Step) {
        let (Some(job), Some((_, call_off))) = (self.outbox.get(id), self.started.get(id)) else {
            return self.end(id, Ending::Failed("revoked", None), now, step);
        };
        // Its send may be past stopping, so the outcome waits for the attempt.
        call_off.cancel();
        let mut job = Job::clone(job);
        job.body.is_withdrawn = true;
        step.outputs.push(outbox::journal_entry(id, Some(&job)));
        self.outbox.amend(id, job);
    }

    fn conclude(&mut self, id: JobId, attempt: Attempt, now: Timestamp, step: &mut Step) {
        self.started.remove(&id);
        let Some(mut job) = self.outbox.get(&id).map(|job| Job::clone(job)) else { return };
        job.body.attempts += u32::from(!matches!(attempt, Attempt::NotTried));
        let ending = match attempt {
            Attempt::Sent { reply } => Ending::Sent(reply),
            Attempt::Failed { reason, reply } => Ending::Failed(reason, Some(reply)),
            Attempt::NotTried => return self.outbox.put(id, job),
            Attempt::Retry { reply, is_in_doubt } => {
                tracing::warn!(
                    correlation_id = job.correlation_id,
                    attempts = job.body.attempts,
                    reply,
                    "a mail will be tried again"
                );
                job.body.due_at = if job.body.is_withdrawn { now } else { now + retry_wait(&job.body) };
                job.body.is_in_doubt |= is_in_doubt;
                job.body.last_reply = Some(reply);
                step.outputs.push(outbox::journal_entry(&id, Some(&job)));
                return self.outbox.put(id, job);
            }
        };
        self.outbox.amend(&id, job);
        self.end(&id, ending, now, step);
    }

    fn end(&mut self, id: &JobId, ending: Ending, now: Timestamp, step: &mut Step) {
        let Some(job) = self.outbox.remove(id) else { return };
        let (reason, reply) = match self.courier.already_sent(&job).map_or(ending, Ending::Sent) {
            Ending::Sent(reply) => (None, Some(reply)),
            Ending::Failed(reason, reply) => (Some(reason), reply.or_else(|| job.body.last_reply.clone())),
        };
        let delivery = Delivery {
            jti: job.body.mail.jti.clone(),
            message_id: self.courier.composer.message_id(&job),
            attempts: job.body.attempts,
            reason: reason.map(str::to_owned),
            reply,
        };
        let (kind, fact) = match (job.body.is_notice(), reason) {
            (false, None) => ("reset", Fact::EmailSent(delivery)),
            (false, Some(_)) => ("reset", Fact::EmailFailed(delivery)),
            (true, None) => ("notice", Fact::NoticeSent(delivery)),
            (true, Some(_)) => ("notice", Fact::NoticeFailed(delivery)),
        };
        step.outputs.push(
            Event::new(&job.correlation_id, job.user_id.as_deref(), now, fact).outgoing().in_partition(id.0),
        );
        step.outputs.push(outbox::journal_entry(id, None));
        self.ended.push((job.id.clone(), [kind, reason.unwrap_or("sent")]));
    }

    /// Runs only between commits, so that no mail leaves before its job is in the log.
    fn dispatch(&mut self, now: Timestamp) {
        self.outbox.advance(&self.active, now);
        let revoke_before = self.app.control.state().revoke_before;
        let window = self.app.config.smtp.connections.get() as usize * STARTED_PER_CONNECTION;
        while self.started.len() < window && self.outbox.has_due() && self.pacer.check().is_ok() {
            let Some((id, lane)) = self.outbox.take(|_| true) else { break };
            let Some(job) = self.outbox.get(&id).cloned() else { continue };
            if !self.active.contains(&id.0) {
                self.outbox.put(id, Job::clone(&job));
                continue;
            }
            let (courier, call_off) = (self.courier.clone(), CancellationToken::new());
            self.started.insert(id.clone(), (lane, call_off.clone()));
            let is_revoked = job.body.is_withdrawn || (!job.body.is_notice() && job.at <= revoke_before);
            self.sends.spawn(id.0, id.1, async move {
                match courier.already_sent(&job) {
                    Some(reply) => Attempt::Sent { reply },
                    None if is_revoked => {
                        Attempt::Failed { reason: "revoked", reply: "the link was revoked".into() }
                    }
                    None => courier.attempt(&job, &call_off).await,
                }
            });
        }
    }
}

/// Jitter keeps mails that failed together from coming back together.
fn retry_wait(job: &Pending) -> Duration {
    let longest = if job.is_notice() { LONGEST_NOTICE_RETRY } else { LONGEST_RESET_RETRY };
    backoff(job.attempts, FIRST_RETRY, longest).mul_f64(rand::random_range(0.5..=1.0))
}

impl Stage for Mailer {
    const SPEC: Spec = stage::MAILER;

    fn adopt(&mut self, journal: &Journal<'_>) -> anyhow::Result<RestoreFrom> {
        Ok(RestoreFrom::Offset(journal.offsets.start))
    }

    fn restore(&mut self, records: &[Record]) -> anyhow::Result<()> {
        for record in records {
            let id = (record.partition, String::from_utf8_lossy(&record.key).into());
            match record.value.as_deref().map(Job::decode) {
                None => drop(self.outbox.remove(&id)),
                Some(Ok(job)) => self.outbox.put(id, job),
                Some(Err(error @ DecodeError::Unreadable(_))) => {
                    tracing::error!(%error, offset = record.offset, "skipping a record of the outbox")
                }
                Some(Err(newer)) => return Err(newer.into()),
            }
        }
        Ok(())
    }

    fn room(&self) -> usize {
        MAX_HELD.saturating_sub(self.outbox.len()).min(MAX_BATCH)
    }

    fn step(&mut self, input: Vec<Record>, active: &Partitions, now: Timestamp) -> anyhow::Result<Step> {
        let mut step = Step::default();
        if self.active != *active {
            self.active = active.clone();
            self.started
                .iter()
                .filter(|(id, _)| !active.contains(&id.0))
                .for_each(|(_, (_, call_off))| call_off.cancel());
        }
        for (partition, key, attempt) in self.sends.collect()? {
            self.conclude((partition, key), attempt, now, &mut step);
        }
        for record in &input {
            step.consume(record);
            self.take_order(record, now, &mut step)?;
        }
        for id in self.outbox.expired(active, now, MAX_BATCH) {
            self.end(&id, Ending::Failed("expired", None), now, &mut step);
        }
        Ok(step)
    }

    fn committed(&mut self, _: &Receipt) -> anyhow::Result<()> {
        self.ended.iter().for_each(|(_, labels)| MAILS.with_label_values(labels).inc());
        self.courier.recorded(self.ended.drain(..).map(|(id, _)| id));
        self.dispatch(Timestamp::now());
        HELD.with_label_values::<&str>(&[]).set(i64::try_from(self.outbox.len())?);
        Ok(())
    }

    fn is_busy(&self, partition: i32) -> bool {
        self.sends.any_in(partition)
    }

    fn forget(&mut self, partition: i32) {
        self.sends.abort(partition);
        self.started.retain(|id, _| id.0 != partition);
        self.outbox.forget(partition);
    }
}
