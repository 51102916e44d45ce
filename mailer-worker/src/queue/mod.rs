//! The mailer stage.
//!
//! An order is first copied to the outbox topic, in the commit that consumes it; it leaves that
//! topic in the commit that records its outcome. So a mail that must wait holds up no other, and
//! each has exactly one outcome whichever replica finishes it.

mod cancellation;
mod delivery;
mod dispatch;
mod ending;
mod hand_back;
mod hold;
mod job;
mod outbox;
mod quota;
mod reports;
mod retry;
mod room;
mod slowdown;
mod turns;

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use resetd_base::telemetry::metrics::{self, Counter, Gauge};
use resetd_base::telemetry::trace;
use resetd_base::work_signal::WorkSignal;
use resetd_log::{Partitions, Receipt};
use resetd_model::reason::Reason;
use resetd_model::records::campaign::share_of_daily_cap;
use resetd_model::records::mail::MailOrder;
use resetd_model::records::pacing::{Delay, OrderWithTerms};
use resetd_model::records::{DecodeError, Envelope};
use resetd_model::sender::CAMPAIGN;
use resetd_model::time::Timestamp;
use resetd_model::topic::Record;
use resetd_model::trace::Trace;
use resetd_runtime::app::App;
use resetd_runtime::dead_letters::DeadLetters;
use resetd_runtime::recovery::is_bookmark;
use resetd_runtime::stage::{self, Journal, MAX_BATCH, RestoreFrom, Spec, Stage, Step, Tasks};
use resetd_runtime::threads::Task;
use tokio_util::sync::CancellationToken;

use self::delivery::{Attempt, Deliverer};
use self::dispatch::Dispatcher;
use self::ending::Ending;
use self::job::{Job, JobId, Pending, journal_entry, reset_key};
use self::outbox::{Class, Lane, Outbox};
use self::quota::Quota;
use self::reports::{MEASURE_EVERY, Reports};
use self::retry::retry_wait;
use self::room::{MAX_HELD, Meter};

const RESTED: &str = "not tried, since the relay has been failing for such mail";

static MAILS: Counter =
    LazyLock::new(|| metrics::counter("resetd_mails_total", "Mails by how they ended", &["kind", "outcome"]));
static HELD: Gauge =
    LazyLock::new(|| metrics::gauge("resetd_mail_outbox", "Mails that this replica has yet to send", &[]));
static USED: Gauge = LazyLock::new(|| {
    metrics::gauge(
        "resetd_mail_quota_used",
        "Reset mails counted against the daily cap, by all replicas",
        &[],
    )
});

pub fn start(app: &App) -> anyhow::Result<Task> {
    // A series that starts at 1 shows no increase, and its alert would miss the first failures.
    let failures = [Reason::Expired, Reason::DailyCap, Reason::RecipientRefused, Reason::MessageRefused];
    for outcome in failures.map(Reason::name).into_iter().chain(["sent", "postponed"]) {
        MAILS.with_label_values(&["reset", outcome]);
        MAILS.with_label_values(&["notice", outcome]);
    }
    hold::start_metrics();
    let (deliverer, shared) = (Arc::new(Deliverer::new(app)?), app.clone());
    stage::spawn(app, move |start| {
        Ok(Mailer {
            dead_letters: DeadLetters::new(&Mailer::SPEC, &shared.config),
            dispatcher: Dispatcher::new(&shared.config),
            app: shared.clone(),
            wake: start.wake.clone(),
            deliverer: deliverer.clone(),
            outbox: Outbox::default(),
            quota: Quota::new(),
            meter: Meter::new(&shared.config),
            reports: Reports::default(),
            measure_at: Timestamp::default(),
            sends: Tasks::new(&start.wake),
            started: HashMap::new(),
            active: Partitions::new(),
            control_version: 0,
            ended: Vec::new(),
        })
    })
}

struct Mailer {
    app: App,
    wake: WorkSignal,
    deliverer: Arc<Deliverer>,
    dead_letters: DeadLetters,
    dispatcher: Dispatcher,
    outbox: Outbox,
    quota: Quota,
    meter: Meter,
    reports: Reports,
    measure_at: Timestamp,
    sends: Tasks<Arc<str>, Tried>,
    /// Each send's means of calling it off.
    started: HashMap<JobId, CancellationToken>,
    active: Partitions,
    /// That of the control state with which the outbox was last compared.
    control_version: u64,
    /// This step's outcomes: the job's id, and the metric's labels.
    ended: Vec<(String, [&'static str; 2])>,
}

/// What came of a send, and how long it had its connection.
struct Tried {
    lane: Lane,
    attempt: Attempt,
    started_at: Instant,
    took: Duration,
}

impl Mailer {
    fn take_order(&mut self, record: &Record, now: Timestamp, step: &mut Step) -> anyhow::Result<()> {
        let Some(Envelope { v, id, correlation_id, at, user_id, body: OrderWithTerms { order, terms } }) =
            self.dead_letters.decode(record, now, &mut step.outputs)?
        else {
            return Ok(());
        };
        match order {
            MailOrder::Send(mail) => {
                let body = Pending { trace: Trace::of(record), terms, ..Pending::new(mail, now) };
                let mut job = Job { v, id, correlation_id, at, user_id, body };
                hold::apply(&mut job, record, now);
                let id = (record.partition, job.body.key());
                self.reports.note(id.0, &job, now);
                let is_crowded = room::is_crowded(&self.outbox, &Lane::of(&job.body))
                    && self.cancellation_of(&job, now).is_none();
                if self.outbox.get(&id).is_none()
                    && !(is_crowded && self.hand_back(&id, &job, Delay::Busy, now, step))
                {
                    step.outputs.push(journal_entry(&id, Some(&job)));
                    self.outbox.put(id.clone(), job);
                    self.end_if_cancelled(&id, now, step);
                }
            }
            MailOrder::Withdraw { jti } => self.withdraw(&(record.partition, reset_key(&jti)), now, step),
        }
        Ok(())
    }

    fn withdraw(&mut self, id: &JobId, now: Timestamp, step: &mut Step) {
        let (Some(job), Some(call_off)) = (self.outbox.get(id), self.started.get(id)) else {
            return self.end(id, Ending::Failed(Reason::Revoked, None), now, step);
        };
        // Its send may be past stopping, so the outcome waits for the attempt.
        call_off.cancel();
        let mut job = Job::clone(job);
        job.body.is_withdrawn = true;
        step.outputs.push(journal_entry(id, Some(&job)));
        self.outbox.amend(id, job);
    }

    fn learn(&mut self, Tried { lane, attempt, started_at, took }: &Tried, now: Timestamp) {
        match attempt {
            Attempt::NotTried => return self.dispatcher.not_tried(),
            Attempt::Sent { .. } if took.is_zero() => return,
            Attempt::Sent { .. } => self.dispatcher.sent(lane, *took),
            Attempt::Retry { reply, is_relay_at_fault: true, .. } if slowdown::is_asked_for(reply) => {
                self.dispatcher.slow_down(*started_at)
            }
            Attempt::Retry { .. } | Attempt::Failed { .. } => self.dispatcher.failed(lane, *took),
        }
        match attempt {
            Attempt::Retry { reply, is_relay_at_fault: true, .. } => self.meter.relay_failed(reply, now),
            _ => self.meter.served(lane, matches!(attempt, Attempt::Sent { .. })),
        }
    }

    fn conclude(&mut self, id: JobId, attempt: Attempt, now: Timestamp, step: &mut Step) {
        self.started.remove(&id);
        let Some(mut job) = self.outbox.get(&id).map(|job| Job::clone(job)) else { return };
        job.body.attempts += u32::from(!matches!(attempt, Attempt::NotTried));
        if let Attempt::Retry { reply, is_in_doubt, is_relay_at_fault } = &attempt {
            job.body.is_relay_at_fault = *is_relay_at_fault;
            // The dispatcher keeps to such a relay's pace, so the mail need only wait for its next turn.
            let is_too_fast = *is_relay_at_fault && slowdown::is_asked_for(reply);
            job.body.due_at = if is_too_fast { now } else { now + retry_wait(&job.body) };
            job.body.is_in_doubt |= is_in_doubt;
            step.outputs.extend(ending::deferral(&id, &job, reply, now));
            job.body.last_reply = Some(reply.clone());
        }
        let ending = match attempt {
            Attempt::Sent { reply } => Ending::Sent(reply),
            Attempt::Failed { reason, reply } => Ending::Failed(reason, Some(reply)),
            _ if self.cancellation_of(&job, now).is_some() => {
                self.outbox.put(id.clone(), job);
                return self.end_if_cancelled(&id, now, step);
            }
            Attempt::NotTried => {
                // Neither old nor called off, so it was kept from the relay. That wait is not our pacing.
                if now < hand_back::review_at(&job) && self.active.contains(&id.0) {
                    job.body.last_reply.get_or_insert_with(|| RESTED.to_owned());
                }
                return self.outbox.put(id, job);
            }
            Attempt::Retry { reply, is_relay_at_fault, .. } => {
                tracing::warn!(
                    correlation_id = job.correlation_id,
                    attempts = job.body.attempts,
                    reply,
                    is_relay_at_fault,
                    trace_id = job.body.trace.map(|trace| tracing::field::display(trace.id)),
                    "a mail will be tried again"
                );
                step.outputs.push(journal_entry(&id, Some(&job)));
                return self.outbox.put(id, job);
            }
        };
        self.outbox.amend(&id, job);
        self.end(&id, ending, now, step);
    }

    /// Calls off the sends whose partition is leaving, and cancels those that a new order is about.
    fn follow_changes(&mut self, active: &Partitions, now: Timestamp, step: &mut Step) {
        let version = self.app.control.state().version;
        if self.active == *active && self.control_version == version {
            return;
        }
        (self.active, self.control_version) = (active.clone(), version);
        self.started
            .iter()
            .filter(|(id, _)| !active.contains(&id.0))
            .for_each(|(_, call_off)| call_off.cancel());
        self.outbox.hold_back(active);
        let is_cancelled =
            |(id, job): &(&JobId, &Job)| active.contains(&id.0) && self.cancellation_of(job, now).is_some();
        for id in self.outbox.iter().filter(is_cancelled).map(|(id, _)| id.clone()).collect::<Vec<_>>() {
            self.end_if_cancelled(&id, now, step);
        }
    }

    /// How many more reset mails the daily cap allows, and how many of them to a campaign.
    /// None while that is not yet known.
    fn allowance(&self) -> Option<[usize; 2]> {
        let (cap, used) = (self.app.config.limits.mail.per_day.get(), self.quota.used()?);
        let left = |cap: u64| usize::try_from(cap.saturating_sub(used)).unwrap_or(usize::MAX);
        Some([left(cap.into()), left(share_of_daily_cap(cap))])
    }

    /// Past the cap a campaign's mail waits. Others fail, since their owners are waiting now.
    fn enforce_daily_cap(&mut self, active: &Partitions, now: Timestamp, step: &mut Step) {
        let Some([allowance, 0]) = self.allowance() else { return };
        self.outbox.advance(active, now);
        if self.outbox.count_of(CAMPAIGN) > 0 {
            for id in self.outbox.due_in(|lane| &*lane.sender == CAMPAIGN, MAX_BATCH) {
                // One that may have left would be replaced while it still works.
                if self.outbox.get(&id).is_some_and(|job| !job.body.is_in_doubt) {
                    self.hand_back_or_fail(&id, Delay::Campaign, Reason::DailyCap, now, step);
                }
            }
        }
        if allowance == 0 {
            let is_asked_for = |lane: &Lane| !lane.class.is_notice() && &*lane.sender != CAMPAIGN;
            for id in self.outbox.due_in(is_asked_for, MAX_BATCH) {
                self.end(&id, Ending::Failed(Reason::DailyCap, None), now, step);
            }
        }
    }

    fn report(&mut self, active: &Partitions, now: Timestamp, step: &mut Step) {
        let Some([_, daily]) = self.allowance().filter(|_| now >= self.measure_at) else { return };
        self.measure_at = now + MEASURE_EVERY;
        let gap = self.dispatcher.gap().max(self.app.config.limits.mail.gap());
        let room = self.meter.measure(&self.outbox, gap, daily, now);
        step.outputs.extend(self.reports.write(&room, active, &self.app.control.state().campaigns, now));
    }

    /// Runs only between commits, so that no mail leaves before its job is in the log.
    fn dispatch(&mut self, now: Timestamp) {
        self.outbox.advance(&self.active, now);
        let allowance = self.allowance().unwrap_or_default();
        while !self.deliverer.is_resting() {
            let started = self.started.len();
            let may_send = |class: Class, sender: &str| {
                class.is_notice() || started < allowance[usize::from(sender == CAMPAIGN)]
            };
            let Some((id, lane, shares)) = self.dispatcher.next(&mut self.outbox, may_send) else { break };
            let Some(job) = self.outbox.get(&id).cloned() else { continue };
            let (deliverer, call_off) = (self.deliverer.clone(), CancellationToken::new());
            if self.cancellation_of(&job, now).is_some() {
                call_off.cancel();
            }
            self.started.insert(id.clone(), call_off.clone());
            let started_at = Instant::now();
            self.sends.spawn(id.0, id.1, async move {
                if let Some(reply) = deliverer.already_sent(&job) {
                    return Tried {
                        lane,
                        attempt: Attempt::Sent { reply },
                        started_at,
                        took: Duration::ZERO,
                    };
                }
                let permits = call_off.run_until_cancelled(shares.acquire()).await;
                let began = Instant::now();
                let attempt = match permits.filter(|_| Timestamp::now() < hand_back::review_at(&job)) {
                    Some(permits) => {
                        trace::within(job.body.trace, deliverer.attempt(&job, permits, &call_off)).await
                    }
                    None => Attempt::NotTried,
                };
                Tried { lane, attempt, started_at, took: began.elapsed() }
            });
        }
    }
}

impl Stage for Mailer {
    const SPEC: Spec = stage::MAILER;
    const KEEPS_BOOKMARKS: bool = true;

    fn adopt(&mut self, journal: &Journal<'_>) -> anyhow::Result<RestoreFrom> {
        self.quota.catch_up(&*self.app.log, &self.wake)?;
        Ok(RestoreFrom::Offset(journal.offsets.start))
    }

    fn restore(&mut self, records: &[Record]) -> anyhow::Result<()> {
        let now = Timestamp::now();
        for record in records.iter().filter(|record| !is_bookmark(record)) {
            let id = (record.partition, String::from_utf8_lossy(&record.key).into());
            match record.value.as_deref().map(Job::decode) {
                None => drop(self.outbox.remove(&id)),
                Some(Ok(mut job)) => {
                    // Its last owner may have sent it and died before saying so.
                    job.body.is_in_doubt |= job.body.due_at <= now;
                    self.reports.note(id.0, &job, Timestamp::default());
                    self.outbox.put(id, job);
                }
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
        self.follow_changes(active, now, &mut step);
        self.quota.follow(now)?;
        for record in &input {
            step.consume(record);
            self.take_order(record, now, &mut step)?;
        }
        for (partition, key, tried) in self.sends.collect()? {
            self.learn(&tried, now);
            self.conclude((partition, key), tried.attempt, now, &mut step);
        }
        for id in self.outbox.to_review(active, now, MAX_BATCH) {
            self.review(&id, now, &mut step);
        }
        let sent = self.ended.iter().filter(|(_, labels)| *labels == ["reset", "sent"]).count();
        if sent > 0 {
            step.outputs.push(self.quota.add(sent as u64, now));
        }
        self.enforce_daily_cap(active, now, &mut step);
        self.report(active, now, &mut step);
        Ok(step)
    }

    fn committed(&mut self, _: &Receipt) -> anyhow::Result<()> {
        self.ended.iter().for_each(|(_, labels)| MAILS.with_label_values(labels).inc());
        self.deliverer.recorded(self.ended.drain(..).map(|(id, _)| id));
        self.dispatch(Timestamp::now());
        HELD.with_label_values::<&str>(&[]).set(i64::try_from(self.outbox.len())?);
        USED.with_label_values::<&str>(&[])
            .set(i64::try_from(self.quota.used().unwrap_or_default()).unwrap_or(i64::MAX));
        Ok(())
    }

    fn retrying_since(&self) -> Option<Timestamp> {
        // A replacement is as old as its request, less the time for which that has waited for its turn.
        let max_age = self.app.config.requests.max_age;
        let since = |job: &Job| {
            job.body.link_terms().map_or(job.at, |terms| job.at.min(terms.replace_until - max_age))
        };
        self.outbox.iter().map(|(_, job)| since(job)).min()
    }

    fn is_busy(&self, partition: i32) -> bool {
        self.sends.any_in(partition)
    }

    fn forget(&mut self, partition: i32) {
        self.sends.abort(partition);
        self.started.retain(|id, _| id.0 != partition);
        self.outbox.forget(partition);
        self.reports.forget(partition);
    }
}
