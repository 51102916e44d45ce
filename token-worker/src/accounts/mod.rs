//! The accounts stage: the I/O around the rules in [`crate::account`].

mod chores;
mod listings;
mod mail;
mod store;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use resetd_shared::directory::Directory;
use resetd_shared::keys::{Keys, Purpose, Sealer};
use resetd_shared::log::{Offsets, Outgoing, Partitions, Receipt, Record, Topic};
use resetd_shared::process::{App, Task};
use resetd_shared::projection::Trust;
use resetd_shared::records::DecodeError;
use resetd_shared::records::command::{Answer, Offer, Order, Reply, Verdict};
use resetd_shared::records::dead_letter::DeadLetters;
use resetd_shared::records::event::{Event, Fact};
use resetd_shared::records::mail::MailRecord;
use resetd_shared::stage::{self, Journal, RestoreFrom, Spec, Stage, Step, Tasks};
use resetd_shared::telemetry::metrics::{self, Counter};
use resetd_shared::time::Timestamp;
use resetd_shared::token::Tokens;

use self::mail::Minter;
use self::store::Store;
use crate::account::{self, Input, Policy, Report};

const CONCURRENT_CHORES: u32 = 64;
const SWEEP_EVERY: Duration = Duration::from_mins(1);
const PRUNE_EVERY: Duration = Duration::from_secs(10);

static EVENTS: Counter = LazyLock::new(|| {
    metrics::counter(
        "resetd_account_events_total",
        "Committed decisions about accounts and tokens",
        &["event", "reason"],
    )
});

pub fn start(app: &App) -> anyhow::Result<Task> {
    let minter = Arc::new(Minter {
        tokens: Tokens::for_minting(app)?,
        sealer: Sealer(Keys::follow(app, Purpose::Mail)?),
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
            prune_at: Timestamp::default(),
            sweep_at: Timestamp::default(),
            uncounted: Vec::new(),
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
    prune_at: Timestamp,
    sweep_at: Timestamp,
    /// Metric labels of this step's events.
    uncounted: Vec<(&'static str, String)>,
}

/// What the decisions of one step have in common.
struct Batch {
    policy: Policy,
    now: Timestamp,
    step: Step,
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
                    self.chores.spawn(partition, user_id.clone(), async move {
                        chores::perform(&directory, &user_id, chore).await
                    });
                }
            }
        }
        Ok(())
    }

    /// Outputs go to the command's own partition, which is where the next owner will look for them.
    fn handle(
        &mut self,
        partition: i32,
        user_id: Option<&str>,
        input: Input<'_>,
        batch: &mut Batch,
    ) -> anyhow::Result<Option<(Verdict, Offer)>> {
        // A bounce may be for an address that no account has any more.
        let key = user_id.unwrap_or_default();
        let decision = account::decide(self.store.account(partition, key)?, input, batch.now, &batch.policy);
        for (correlation_id, fact) in decision.facts {
            let event = Event::new(&correlation_id, user_id, batch.now, fact);
            if let Some(order) = self.minter.mail_for(&event, input, self.store.account(partition, key)?)? {
                let mail = MailRecord::new(&correlation_id, user_id, batch.now, order);
                batch
                    .step
                    .outputs
                    .push(Outgoing::new(Topic::Mail, key, mail.encode()).in_partition(partition));
            }
            batch.step.outputs.extend(listings::entry_for(&event));
            self.store.apply(partition, &event)?;
            batch.step.outputs.push(event.outgoing().in_partition(partition));
            self.uncounted.extend(labels(event.body));
        }
        Ok(decision.verdict.map(|verdict| (verdict, decision.offer)))
    }
}

fn labels(fact: Fact) -> Option<(&'static str, String)> {
    let event = match fact {
        Fact::ResetFailed(failure) => return Some(("reset.failed", failure.reason)),
        Fact::StepUpFailed { .. } => "step_up.failed",
        Fact::TokenIssued(_) => "token.issued",
        Fact::TokenValidated { .. } => "token.validated",
        Fact::TokenReleased { .. } => "token.released",
        Fact::TokenRevoked { .. } => "token.revoked",
        Fact::TokenReported { .. } => "token.reported",
        Fact::EmailBounced(_) => "email.bounced",
        Fact::EmailComplained(_) => "email.complained",
        Fact::PasswordChanged { .. } => "password.changed",
        Fact::SessionsRevoked { .. } => "sessions.revoked",
        _ => return None,
    };
    Some((event, String::new()))
}

impl Stage for Accounts {
    const SPEC: Spec = stage::ACCOUNTS;

    fn adopt(&mut self, journal: &Journal<'_>) -> anyhow::Result<RestoreFrom> {
        let rebuild = RestoreFrom::Time(Timestamp::now() - self.app.config.horizon());
        Ok(self.store.resume(journal)?.map_or(rebuild, RestoreFrom::Offset))
    }

    fn restore(&mut self, records: &[Record]) -> anyhow::Result<()> {
        let mut reached = Offsets::new();
        for record in records {
            match Event::decode(record.bytes()) {
                Ok(event) => self.store.apply(record.partition, &event)?,
                // Not one of ours, then; the audit sink sends it to the dead-letter topic.
                Err(DecodeError::Unreadable(_)) => {}
                Err(newer) => return Err(newer.into()),
            }
            reached.insert(record.partition, record.offset + 1);
        }
        self.store.commit(reached)
    }

    fn step(&mut self, input: Vec<Record>, active: &Partitions, now: Timestamp) -> anyhow::Result<Step> {
        if now >= self.prune_at && !self.store.prune(now, self.app.config.horizon())? {
            self.prune_at = now + PRUNE_EVERY;
        }
        // Before anything is decided, so that a chore rests only on what is committed.
        self.start_chores(active, now)?;
        let has_keys = self.minter.tokens.can_mint() && self.minter.sealer.0.ring().is_usable();
        let mut policy = Policy::new(&self.app.config, &self.app.control.state());
        policy.paused |= !has_keys;
        let mut batch = Batch { policy, now, step: Step::default() };
        // One replica is enough for this, and exactly one has the first partition.
        if active.contains(&0) && now >= self.sweep_at {
            self.sweep_at = now + SWEEP_EVERY;
            batch.step.outputs.extend(listings::lapsed(&self.app.control.state(), now));
        }
        for record in &input {
            batch.step.consume(record);
            let Some(command) = self.dead_letters.decode::<Order>(record, now, &mut batch.step.outputs)?
            else {
                continue;
            };
            let input = Input::Command {
                id: &command.id,
                correlation_id: &command.correlation_id,
                order: &command.body,
            };
            if let Some((verdict, offer)) =
                self.handle(record.partition, command.user_id.as_deref(), input, &mut batch)?
            {
                let reply = Reply::new(
                    &command.correlation_id,
                    None,
                    now,
                    Answer { command_id: command.id.clone(), verdict, offer },
                );
                batch.step.outputs.push(
                    Outgoing::new(Topic::Replies, &command.id, reply.encode()).in_partition(record.partition),
                );
            }
        }
        for (partition, user_id, report) in self.chores.collect()? {
            self.handle(partition, Some(&user_id), Input::Report(&report), &mut batch)?;
        }
        self.store.flush()?;
        Ok(batch.step)
    }

    fn committed(&mut self, receipt: &Receipt) -> anyhow::Result<()> {
        for (event, reason) in self.uncounted.drain(..) {
            EVENTS.with_label_values(&[event, &reason]).inc();
        }
        self.store.commit_receipt(receipt)
    }

    /// The rows stay, so that only the difference is read should the partition come back.
    fn forget(&mut self, partition: i32) {
        self.chores.abort(partition);
    }
}
