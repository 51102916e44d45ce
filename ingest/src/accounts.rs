//! Asking the accounts stage: a command to the account's partition, and its reply.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use resetd_shared::log::{Log, LogError, Mark, Offsets, Topic};
use resetd_shared::process::{App, Task};
use resetd_shared::records::command::{Command, Reply, Verdict};
use resetd_shared::telemetry::Readiness;
use resetd_shared::wake::Wake;
use tokio::sync::oneshot;

const LONGEST_WAIT: Duration = Duration::from_secs(10);

/// By command id. Bounded by the edge's limit on redemptions.
type Waiters = Arc<Mutex<HashMap<String, oneshot::Sender<Verdict>>>>;

pub struct Accounts {
    log: Arc<dyn Log>,
    waiters: Waiters,
    readiness: Readiness,
    /// Short enough that a claim granted at its very end still outlasts the call to the directory.
    pub patience: Duration,
}

/// Takes a waiter off the list however its wait ends.
struct Waiting<'a>(&'a Waiters, &'a str);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.lock().remove(self.1);
    }
}

impl Accounts {
    pub fn new(app: &App) -> Self {
        let spare =
            app.config.token.claim_ttl.saturating_sub(app.config.directory.timeout + Duration::from_secs(1));
        Self {
            log: app.log.clone(),
            waiters: Waiters::default(),
            readiness: app.health.register("replies"),
            patience: spare.min(LONGEST_WAIT),
        }
    }

    /// After an error the command may or may not take effect.
    pub async fn ask(&self, command: &Command) -> Result<Verdict, LogError> {
        if !self.readiness.get() {
            return Err(LogError::Unavailable("replies cannot be read yet".into()));
        }
        let asked = std::time::Instant::now();
        let (sender, reply) = oneshot::channel();
        self.waiters.lock().insert(command.id.clone(), sender);
        let _waiting = Waiting(&self.waiters, &command.id);
        self.tell(command).await?;
        match tokio::time::timeout(self.patience.saturating_sub(asked.elapsed()), reply).await {
            // If this process was frozen, the reply is there but the claim may be gone.
            Ok(Ok(verdict)) if asked.elapsed() <= self.patience => Ok(verdict),
            _ => Err(LogError::Unavailable("the token worker did not answer in time".into())),
        }
    }

    /// The command is queued at once, even if the answer is never awaited.
    pub fn tell(&self, command: &Command) -> impl Future<Output = Result<(), LogError>> + use<> {
        self.log.append(command.outgoing()).wait()
    }

    /// Every replica reads every reply, from the moment it starts, and keeps its own.
    pub fn follow_replies(&self, app: &App) -> Task {
        let (follower, waiters, readiness, wake) =
            (app.clone(), self.waiters.clone(), self.readiness.clone(), Wake::default());
        app.on_thread("replies", &wake.clone(), move || {
            let mut positions = Offsets::new();
            while !follower.stop.is_cancelled() {
                match deliver(&follower, &waiters, &readiness, &mut positions, &wake) {
                    Ok(()) => {}
                    Err(error @ LogError::Setup(_)) if positions.is_empty() => return Err(error.into()),
                    Err(error) => tracing::warn!(%error, "cannot read replies; trying again"),
                }
                readiness.set(false);
                follower.pause(&wake, Duration::from_millis(250));
            }
            Ok(())
        })
    }
}

fn deliver(
    app: &App,
    waiters: &Waiters,
    readiness: &Readiness,
    positions: &mut Offsets,
    wake: &Wake,
) -> Result<(), LogError> {
    if positions.is_empty() {
        for topic in [Topic::Requested, Topic::Commands, Topic::Events] {
            app.log.partitions(topic)?;
        }
        // Fixed before any command goes out, or its reply could come before our starting point.
        *positions = app.log.offsets(Topic::Replies, &app.log.partitions(Topic::Replies)?, Mark::Written)?;
    }
    let mut reader = app.log.reader(Topic::Replies, positions, wake)?;
    readiness.set(true);
    while !app.stop.is_cancelled() {
        let records = reader.poll(1000)?;
        for record in &records {
            positions.insert(record.partition, record.offset + 1);
            if let Ok(reply) = Reply::decode(record.bytes())
                && let Some(waiter) = waiters.lock().remove(&reply.body.command_id)
            {
                let _ = waiter.send(reply.body.verdict);
            }
        }
        if records.is_empty() {
            wake.wait(Duration::from_millis(500));
        }
    }
    Ok(())
}
