//! The accounts stage: the I/O around [`crate::rules`].

mod campaign;
mod chores;
mod codes;
mod listings;
mod mail;
mod policy;
mod quarantine;
mod store;
mod telemetry;
mod turns;
mod waiting;

use std::sync::Arc;
use std::time::Duration;

use resetd_base::keys::Purpose;
use resetd_base::telemetry::trace;
use resetd_directory::{Directory, SignOut};
use resetd_log::{Offsets, Partitions, Receipt};
use resetd_model::id::random_id;
use resetd_model::reason::Reason;
use resetd_model::records::command::{Answer, AnswerWithToken, Command, Issue, Offer, Order, Verdict};
use resetd_model::records::event::{Event, Fact, Failure};
use resetd_model::records::incident::Exit;
use resetd_model::records::look_up::Findings;
use resetd_model::records::mail::MailOrder;
use resetd_model::records::pacing::{LinkTerms, OrderWithTerms, Terms};
use resetd_model::records::{DecodeError, Envelope};
use resetd_model::requester::HOLD_HEADER;
use resetd_model::time::Timestamp;
use resetd_model::topic::{Outgoing, Record, Topic};
use resetd_model::trace::Trace;
use resetd_runtime::app::App;
use resetd_runtime::codes::CodeRelay;
use resetd_runtime::dead_letters::DeadLetters;
use resetd_runtime::keys::{Keys, Sealer};
use resetd_runtime::projection::Trust;
use resetd_runtime::stage::{self, Journal, RestoreFrom, Spec, Stage, Step, Tasks};
use resetd_runtime::threads::Task;
use resetd_runtime::tokens::Tokens;

use self::mail::Minter;
use self::quarantine::{Held, Screening};
use self::store::Store;
use self::telemetry::Tally;
use self::turns::WaitingRoom;
use self::waiting::pace::{Lane, Pace};
use crate::look_up::look_up;
use crate::rules::{self, Input, Mailer, Policy, Report};

const CONCURRENT_CHORES: u32 = 64;
const CONCURRENT_LOOK_UPS: usize = 16;
/// Nobody waits for the answer to an older one.
const LOOK_UP_LASTS: Duration = Duration::from_secs(30);
const SWEEP_EVERY: Duration = Duration::from_mins(1);
const GAUGE_EVERY: Duration = Duration::from_secs(2);
const REVIEW_EVERY: Duration = Duration::from_secs(2);
const PASS_EVERY: Duration = Duration::from_millis(300);
const PRUNE_EVERY: Duration = Duration::from_secs(10);

pub fn start(app: &App) -> anyhow::Result<Task> {
    let minter = Arc::new(Minter {
        tokens: Tokens::for_minting(app)?,
        sealer: Sealer(Keys::follow(app, Purpose::Mail)?),
        relay: CodeRelay(Keys::follow(app, Purpose::Relay)?),
    });
    let directory = Arc::new(Directory::open(&app.config)?);
    let shared = app.clone();
    stage::spawn(app, move |start| {
        Ok(Accounts {
            // A lost page could hide that a token is spent, so the whole file is inspected.
            store: Store::open(&shared.config.data_dir, start.trust(Trust::IfIntact))?,
            dead_letters: DeadLetters::new(&Accounts::SPEC, &shared.config),
            app: shared.clone(),
            minter: minter.clone(),
            directory: directory.clone(),
            chores: Tasks::new(&start.wake),
            look_ups: Tasks::new(&start.wake),
            waiting: WaitingRoom::new(Pace::new(&shared.config), &start.wake),
            campaign: campaign::Counts::default(),
            review_at: Timestamp::default(),
            pass_at: Timestamp::default(),
            prune_at: Timestamp::default(),
            sweep_at: Timestamp::default(),
            gauge_at: Timestamp::default(),
            tally: Tally::new(),
        })
    })
}

struct Accounts {
    app: App,
    store: Store,
    minter: Arc<Minter>,
    directory: Arc<Directory>,
    dead_letters: DeadLetters,
    /// By user id.
    chores: Tasks<String, Report>,
    /// By correlation id.
    look_ups: Tasks<String, Findings>,
    waiting: WaitingRoom,
    campaign: campaign::Counts,
    review_at: Timestamp,
    pass_at: Timestamp,
    prune_at: Timestamp,
    sweep_at: Timestamp,
    gauge_at: Timestamp,
    tally: Tally,
}

/// What the decisions of one step have in common.
struct Batch {
    policy: Policy,
    now: Timestamp,
    step: Step,
    /// That of the input which is being decided on.
    trace: Option<Trace>,
    /// That input's [`HOLD_HEADER`], for its mail.
    hold: Option<String>,
    /// How many mails it has ordered.
    ordered: usize,
}

impl Accounts {
    fn start_chores(&mut self, active: &Partitions, now: Timestamp) -> anyhow::Result<()> {
        for &partition in active {
            for user_id in self.store.due(partition, now, CONCURRENT_CHORES)? {
                if self.chores.count() < CONCURRENT_CHORES as usize
                    && !self.chores.is_running(partition, &user_id)
                    && let Some((_, chore)) = self.store.account(partition, &user_id)?.next_chore()
                {
                    let directory = self.directory.clone();
                    let account = self.store.account(partition, &user_id)?;
                    let (trace, (ordered_at, changed_at, failures)) =
                        (account.trace_of_chore(&chore), account.owed_sign_out_details());
                    let sign_out = SignOut {
                        user_id: user_id.clone(),
                        ordered_at,
                        changed_at,
                        is_first_try: failures == 0,
                    };
                    self.chores.spawn(partition, user_id, async move {
                        trace::within(trace, chores::perform(&directory, &sign_out, chore)).await
                    });
                }
            }
        }
        Ok(())
    }

    /// An admitted request already names its token. If the log has gone back since, as in a restore or a failover,
    /// that token may have been mailed and spent, and issuing it again would revive the link. Going back always
    /// revokes all links, so a request from before a revocation gets a new name.
    fn rename_if_in_doubt(&mut self, partition: i32, command: &mut Command) -> anyhow::Result<()> {
        if let (Order::Issue(request), Some(user_id)) = (&mut command.body, &command.user_id)
            && command.at <= self.app.control.state().revoke_before
            && self.store.account(partition, user_id)?.status(&request.jti).is_none()
        {
            request.jti = random_id();
        }
        Ok(())
    }

    fn screen(&self, order: &Order, now: Timestamp) -> Screening {
        match order {
            Order::Issue(request) => quarantine::screen(request, &self.app.control.state().rules, now),
            _ => Screening::Clear,
        }
    }

    /// Outputs go to the command's own partition, which is where the next owner will look for them.
    fn handle(
        &mut self,
        partition: i32,
        user_id: Option<&str>,
        input: Input<'_>,
        screening: Screening,
        batch: &mut Batch,
    ) -> anyhow::Result<Option<(Verdict, Offer)>> {
        // A bounce may be for an address that no account has any more.
        let key = user_id.unwrap_or_default();
        batch.policy.has_passed = matches!(screening, Screening::Allowed);
        batch.policy.mailer = match input {
            Input::Command { order: Order::Issue(request), .. } => self.room_for(partition, request)?,
            _ => Mailer::HasRoom,
        };
        batch.policy.hold = if let Screening::Held(hold) = screening { Some(hold) } else { None };
        let account = self.store.account(partition, key)?;
        policy::set_account(
            &mut batch.policy,
            key,
            input.address(account),
            &self.app.control.state(),
            batch.now,
        );
        batch.policy.guessed = match input {
            Input::Command { order: Order::Guess(guess), .. } => {
                self.minter.guessed(account, guess, batch.now)?
            }
            _ => None,
        };
        let decision = rules::decide(account, input, batch.now, &batch.policy);
        let listed =
            |address: &str| listings::suppressed_until(&self.app.control.state(), address, batch.now);
        let decision = rules::reinstate(decision, account, input, batch.now, &batch.policy, listed);
        for (correlation_id, fact) in decision.facts {
            let event = Event::new(&correlation_id, user_id, batch.now, fact);
            if let Some((order, link)) =
                self.minter.mail_for(&event, input, self.store.account(partition, key)?, &batch.policy)?
            {
                if let MailOrder::Send(mail) = &order {
                    self.waiting.pace.ordered(partition, Lane::of(mail), matches!(input, Input::Turn { .. }));
                }
                self.order(partition, &event, order, link, batch)?;
            }
            self.record(partition, &event, batch)?;
        }
        Ok(decision.verdict.map(|verdict| (verdict, decision.offer)))
    }

    fn reply(
        &mut self,
        partition: i32,
        command: &Command,
        verdict: Verdict,
        offer: Offer,
        batch: &mut Batch,
    ) -> anyhow::Result<()> {
        let sealed_token = match (&command.body, &batch.policy.guessed, verdict) {
            (Order::Guess(guess), Some(jti), Verdict::Done) => {
                let account = self.store.account(partition, command.key())?;
                // It fails only while a key is retired. Ingest then answers 503, and the code can be typed again.
                self.minter.token_for(command.key(), account, jti, guess, &command.id).ok()
            }
            _ => None,
        };
        let answer = Answer { command_id: command.id.clone(), verdict, offer };
        let reply =
            Envelope::new(&command.correlation_id, None, batch.now, AnswerWithToken { answer, sealed_token });
        batch
            .step
            .outputs
            .push(Outgoing::new(Topic::Replies, &command.id, reply.encode()).in_partition(partition));
        Ok(())
    }

    /// `cause` gives the order its account and its correlation id.
    fn order(
        &mut self,
        partition: i32,
        cause: &Event,
        order: MailOrder,
        link: Option<LinkTerms>,
        batch: &mut Batch,
    ) -> anyhow::Result<()> {
        let mut terms = None;
        if let MailOrder::Send(mail) = &order {
            let wants_report = self.waiting.pace.is_tight(partition)
                || waiting::table::count_of(self.store.db(), partition, mail.sender())? > 0;
            terms = Some(Terms { wants_report, link: link.map(Box::new) });
            batch.ordered += 1;
        }
        let user_id = cause.user_id.as_deref();
        let record =
            Envelope::new(&cause.correlation_id, user_id, batch.now, OrderWithTerms { order, terms });
        let mut record = Outgoing::new(Topic::Mail, user_id.unwrap_or_default(), record.encode());
        record.headers.extend(batch.hold.clone().map(|hold| (HOLD_HEADER.into(), hold)));
        batch.step.outputs.push(record.in_partition(partition).traced(batch.trace));
        Ok(())
    }

    fn record(&mut self, partition: i32, event: &Event, batch: &mut Batch) -> anyhow::Result<()> {
        self.tally.note(event, self.store.account(partition, event.user_id.as_deref().unwrap_or_default())?);
        batch.step.outputs.extend(listings::entry_for(event));
        batch.step.outputs.push(event.outgoing().in_partition(partition).traced(batch.trace));
        self.store.apply(partition, event, batch.trace)
    }

    fn drain_quarantine(&mut self, active: &Partitions, batch: &mut Batch) -> anyhow::Result<()> {
        let (now, keep_for) = (batch.now, self.app.config.detect.playbook.quarantine_for);
        let verdicts = quarantine::verdicts(&self.app.control.state().rules, batch.policy.paused, now);
        for &partition in active {
            let (exit, leaving) =
                quarantine::next_exits(self.store.db(), partition, &verdicts, keep_for, now)?;
            leaving.into_iter().try_for_each(|held| self.let_out(partition, held, exit, batch))?;
        }
        if now >= self.pass_at && !batch.policy.paused {
            self.pass_at = now + PASS_EVERY;
            let passed = quarantine::passed(self.store.db(), active, &self.app.control.state(), now)?;
            for (partition, held) in passed {
                self.let_out(partition, held, Exit::Released, batch)?;
            }
        }
        Ok(())
    }

    fn let_out(&mut self, partition: i32, held: Held, exit: Exit, batch: &mut Batch) -> anyhow::Result<()> {
        let (Held { subject, held_at, user_id, correlation_id, request, trace }, now) = (held, batch.now);
        batch.trace = trace;
        let event = |fact: Fact| Event::new(&correlation_id, Some(&user_id), now, fact);
        let left = Fact::Unquarantined { held: request.jti.clone(), held_at, subject, reason: exit };
        self.record(partition, &event(left), batch)?;
        let reason = match exit {
            Exit::Discarded => Reason::QuarantineDiscarded,
            Exit::Lapsed => Reason::QuarantineLapsed,
            Exit::Released => {
                // A new id, or a release that is repeated after a backup's restore would revive a spent link.
                let id = random_id();
                let order = Order::Issue(Issue { jti: id.clone(), received_at: now, ..request });
                let input = Input::Command { id: &id, correlation_id: &correlation_id, order: &order };
                return self.handle(partition, Some(&user_id), input, Screening::Allowed, batch).map(drop);
            }
        };
        let failure =
            Failure { request_key: request.request_key, ..Failure::because(reason, &request.client) };
        self.record(partition, &event(Fact::ResetFailed(failure)), batch)
    }

    fn set_gauges(&mut self, active: &Partitions, now: Timestamp) -> anyhow::Result<()> {
        if now >= self.gauge_at {
            self.gauge_at = now + GAUGE_EVERY;
            let counts = active.iter().map(|partition| quarantine::count(self.store.db(), *partition));
            let quarantined = counts.sum::<rusqlite::Result<i64>>()?;
            telemetry::set_gauges(&self.app.control.state(), quarantined, now);
            telemetry::set_waiting(self.store.db(), active, now)?;
        }
        Ok(())
    }
}

impl Stage for Accounts {
    const SPEC: Spec = stage::ACCOUNTS;
    const KEEPS_BOOKMARKS: bool = true;

    fn adopt(&mut self, journal: &Journal<'_>) -> anyhow::Result<RestoreFrom> {
        let rebuild = RestoreFrom::Time(Timestamp::now() - self.app.config.horizon());
        Ok(self.store.resume(journal)?.map_or(rebuild, RestoreFrom::Offset))
    }

    fn restore(&mut self, records: &[Record]) -> anyhow::Result<()> {
        let mut reached = Offsets::new();
        for record in records {
            match Event::decode(record.bytes()) {
                Ok(event) => self.store.apply(record.partition, &event, Trace::of(record))?,
                // Not one of ours, then; the audit sink sends it to the dead-letter topic.
                Err(DecodeError::Unreadable(_)) => {}
                Err(newer) => return Err(newer.into()),
            }
            reached.insert(record.partition, record.offset + 1);
        }
        self.store.reach(reached)
    }

    fn restored(&mut self) -> anyhow::Result<()> {
        self.store.commit_restored()
    }

    fn step(&mut self, input: Vec<Record>, active: &Partitions, now: Timestamp) -> anyhow::Result<Step> {
        if now >= self.prune_at && !self.store.prune(now, self.app.config.horizon())? {
            self.prune_at = now + PRUNE_EVERY;
        }
        // Before anything is decided, so that a chore rests only on what is committed.
        self.start_chores(active, now)?;
        self.waiting.pace.advance(now);
        self.set_gauges(active, now)?;
        let has_keys = self.minter.tokens.can_mint() && self.minter.sealer.0.signing_key().is_ok();
        let mut policy = policy::current(&self.app.config, &self.app.control.state(), now);
        policy.paused |= !has_keys;
        let mut batch = Batch { policy, now, step: Step::default(), trace: None, hold: None, ordered: 0 };
        // One replica is enough for this, and exactly one has the first partition.
        if active.contains(&0) && now >= self.sweep_at {
            self.sweep_at = now + SWEEP_EVERY;
            batch.step.outputs.extend(listings::lapsed(&self.app.control.state(), now));
        }
        for record in &input {
            batch.step.consume(record);
            let Some(mut command) =
                self.dead_letters.decode::<Order>(record, now, &mut batch.step.outputs)?
            else {
                continue;
            };
            match command.body {
                Order::QueueReport(report) => {
                    self.waiting.pace.hear(record.partition, *report);
                    // Ahead of the requests behind the report, or the mail that waits would never get its room.
                    self.serve_waiting(
                        &active.iter().copied().filter(|p| *p == record.partition).collect(),
                        &mut batch,
                    )?;
                    continue;
                }
                Order::LookUp { sought } => {
                    if self.look_ups.count() < CONCURRENT_LOOK_UPS && now < command.at + LOOK_UP_LASTS {
                        let (log, config) = (self.app.log.clone(), self.app.config.clone());
                        let work = look_up(sought, Ok(self.directory.clone()), log, config);
                        self.look_ups.spawn(record.partition, command.correlation_id, work);
                    }
                    continue;
                }
                Order::CampaignBatch { batch: accounts } => {
                    self.queue_batch(record.partition, accounts, &mut batch)?;
                    continue;
                }
                Order::Undelivered { ref jti } => {
                    let account = self
                        .store
                        .account(record.partition, command.user_id.as_deref().unwrap_or_default())?;
                    if let Some(issued_at) = account.campaign_mail_at(jti) {
                        self.campaign.fail(issued_at, record.partition, &self.app.control.state());
                    }
                }
                _ => {}
            }
            self.rename_if_in_doubt(record.partition, &mut command)?;
            let input = Input::Command {
                id: &command.id,
                correlation_id: &command.correlation_id,
                order: &command.body,
            };
            batch.trace = Trace::of(record);
            let screening = self.screen(&command.body, now);
            batch.hold = record.header(HOLD_HEADER).map(str::to_owned);
            let answer =
                self.handle(record.partition, command.user_id.as_deref(), input, screening, &mut batch)?;
            batch.hold = None;
            if let Some((verdict, offer)) = answer {
                self.reply(record.partition, &command, verdict, offer, &mut batch)?;
            }
        }
        for (partition, user_id, report) in self.chores.collect()? {
            batch.trace = self.store.account(partition, &user_id)?.trace_of_report(&report);
            self.handle(partition, Some(&user_id), Input::Report(&report), Screening::Clear, &mut batch)?;
        }
        for (partition, id, findings) in self.look_ups.collect()? {
            let answer = Event::new(&id, None, now, Fact::Answered { findings: Box::new(findings) });
            batch.step.outputs.push(answer.outgoing().in_partition(partition));
        }
        self.drain_quarantine(active, &mut batch)?;
        self.serve_waiting(active, &mut batch)?;
        let (is_review_due, mut has_more) = (now >= self.review_at, false);
        for &partition in active {
            if is_review_due {
                has_more |= self.review_waiting(partition, &mut batch)?
                    | self.review_batches(partition, &mut batch)?;
            }
            self.advance_campaign(partition, &mut batch)?;
        }
        if is_review_due && !has_more {
            self.review_at = now + REVIEW_EVERY;
        }
        self.store.flush()?;
        Ok(batch.step)
    }

    fn committed(&mut self, receipt: &Receipt) -> anyhow::Result<()> {
        self.tally.commit();
        self.store.commit_receipt(receipt)
    }

    /// The rows stay, so that only the difference is read should the partition come back.
    fn forget(&mut self, partition: i32) {
        self.chores.abort(partition);
        self.look_ups.abort(partition);
        self.waiting.forget(partition);
        self.campaign.forget(partition);
    }
}
