//! The ways in which a mail leaves the outbox: with its outcome, or back to the token worker.

use resetd_model::reason::Reason;
use resetd_model::records::command::{Command, Order};
use resetd_model::records::event::{Delivery, Event, Fact};
use resetd_model::records::pacing::Delay;
use resetd_model::time::Timestamp;
use resetd_model::topic::Outgoing;
use resetd_model::trace::Trace;
use resetd_runtime::stage::Step;

use super::cancellation::{self, Cancellation};
use super::job::{Job, JobId, journal_entry};
use super::{Mailer, hand_back};

/// The trail is permanent, and a server can change its answer for ever.
const MOST_DEFERRALS: u32 = 8;

pub(super) enum Ending {
    Sent(String),
    Failed(Reason, Option<String>),
}

fn command(id: &JobId, job: &Job, order: Order, now: Timestamp) -> Outgoing {
    let command = Command::new(&job.correlation_id, job.user_id.as_deref(), now, order);
    command.outgoing().traced(job.body.trace).in_partition(id.0)
}

/// The event for a try that is about to be noted in `job`, unless it tells nothing new.
pub(super) fn deferral(id: &JobId, job: &Job, reply: &str, now: Timestamp) -> Option<Outgoing> {
    let is_new = job.body.last_reply.as_ref().is_none_or(|last| last.get(..3) != reply.get(..3));
    (is_new && job.body.attempts <= MOST_DEFERRALS && !job.body.is_notice()).then(|| {
        let (jti, attempts) = (job.body.mail.jti.clone(), job.body.attempts);
        let fact = Fact::EmailDeferred { jti, attempts, reply: reply.to_owned() };
        let event = Event::new(&job.correlation_id, job.user_id.as_deref(), now, fact);
        event.outgoing().traced(job.body.trace).in_partition(id.0)
    })
}

impl Mailer {
    pub(super) fn cancellation_of(&self, job: &Job, now: Timestamp) -> Option<Cancellation> {
        cancellation::find(job, &self.app.control.state(), now)
    }

    /// Ends a job that must not be sent. One that has started ends when its attempt does.
    pub(super) fn end_if_cancelled(&mut self, id: &JobId, now: Timestamp, step: &mut Step) {
        let Some(job) = self.outbox.get(id).cloned() else { return };
        match (self.cancellation_of(&job, now), self.started.get(id)) {
            (None, _) => {}
            (Some(_), Some(call_off)) => call_off.cancel(),
            (Some(Cancellation::Recall(recall)), None) if self.deliverer.already_sent(&job).is_none() => {
                self.give_back(id, &job, Order::Recall(*recall), "recalled", now, step)
            }
            (Some(Cancellation::CampaignWaits), None) => {
                self.hand_back_or_fail(id, Delay::Campaign, Reason::Expired, now, step)
            }
            (Some(cancellation), None) => {
                self.end(id, Ending::Failed(cancellation.reason(), None), now, step)
            }
        }
    }

    /// For a job that has grown old. Its request's last link is tried until it expires.
    pub(super) fn review(&mut self, id: &JobId, now: Timestamp, step: &mut Step) {
        let Some(job) = self.outbox.get(id).cloned() else { return };
        if now >= job.body.mail.expires_at {
            self.hand_back_or_fail(id, Delay::Aged, Reason::Expired, now, step);
        } else if !self.hand_back(id, &job, Delay::Aged, now, step) {
            let mut job = Job::clone(&job);
            job.body.is_last_link = true;
            self.outbox.put(id.clone(), job);
        }
    }

    pub(super) fn hand_back_or_fail(
        &mut self,
        id: &JobId,
        delay: Delay,
        reason: Reason,
        now: Timestamp,
        step: &mut Step,
    ) {
        if self.outbox.get(id).cloned().is_some_and(|job| !self.hand_back(id, &job, delay, now, step)) {
            self.end(id, Ending::Failed(reason, None), now, step);
        }
    }

    /// Says whether the token worker is to keep it.
    pub(super) fn hand_back(
        &mut self,
        id: &JobId,
        job: &Job,
        reason: Delay,
        now: Timestamp,
        step: &mut Step,
    ) -> bool {
        let is_over =
            self.deliverer.already_sent(job).is_some() || (job.body.is_notice() && reason == Delay::Aged);
        let is_outage = self.deliverer.is_resting() || self.meter.is_stalled(now);
        let Some(work) = hand_back::work(job, is_outage, now).filter(|_| !is_over) else {
            return false;
        };
        self.give_back(id, job, Order::Postpone { reason, work }, "postponed", now, step);
        true
    }

    fn give_back(
        &mut self,
        id: &JobId,
        job: &Job,
        order: Order,
        outcome: &'static str,
        now: Timestamp,
        step: &mut Step,
    ) {
        step.outputs.push(command(id, job, order, now));
        step.outputs.extend(self.outbox.remove(id).map(|_| journal_entry(id, None)));
        self.ended.push((job.id.clone(), [if job.body.is_notice() { "notice" } else { "reset" }, outcome]));
    }

    pub(super) fn end(&mut self, id: &JobId, ending: Ending, now: Timestamp, step: &mut Step) {
        let Some(job) = self.outbox.remove(id) else { return };
        let (reason, reply) = match self.deliverer.already_sent(&job).map_or(ending, Ending::Sent) {
            Ending::Sent(reply) => (None, Some(reply)),
            Ending::Failed(reason, reply) => (
                Some(reason.name()),
                reply
                    .or_else(|| job.body.last_reply.clone())
                    .or_else(|| self.meter.failure().filter(|_| reason == Reason::Expired)),
            ),
        };
        let (jti, user_id) = (job.body.mail.jti.clone(), job.user_id.as_deref());
        let message_id = self.deliverer.composer.message_id(&job);
        let delivery = Delivery {
            jti: jti.clone(),
            message_id,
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
        if matches!(fact, Fact::EmailFailed(_)) && !job.body.is_in_doubt {
            step.outputs.push(command(id, &job, Order::Undelivered { jti }, now));
        }
        let event = Event::new(&job.correlation_id, user_id, now, fact);
        let has_no_link = job.body.link_terms().is_some_and(|terms| terms.needs_support);
        let record = if has_no_link { event.outgoing_with("mail", "help") } else { event.outgoing() };
        step.outputs.push(record.traced(job.body.trace).in_partition(id.0));
        if let Some(Trace { id, .. }) = job.body.trace {
            let (correlation_id, outcome) = (&job.correlation_id, reason.unwrap_or("sent"));
            tracing::info!(correlation_id, kind, outcome, trace_id = %id, "a traced mail has ended");
        }
        step.outputs.push(journal_entry(id, None));
        self.ended.push((job.id.clone(), [kind, reason.unwrap_or("sent")]));
    }
}
