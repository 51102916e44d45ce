//! Asking the accounts stage: a command to the account's partition, and its reply.

use std::sync::Arc;
use std::time::{Duration, Instant};

use resetd_base::telemetry::{Readiness, trace};
use resetd_log::{Log, LogError, Mark};
use resetd_model::id::random_id;
use resetd_model::records::Envelope;
use resetd_model::records::command::{Answer, AnswerWithToken, Command, Order};
use resetd_model::time::Timestamp;
use resetd_model::topic::Topic;
use resetd_runtime::app::App;
use resetd_runtime::follower::TopicFollower;
use resetd_runtime::threads::Task;

use crate::waiters::Waiters;

const LONGEST_WAIT: Duration = Duration::from_secs(10);

pub struct AccountsStage {
    log: Arc<dyn Log>,
    waiters: Waiters<AnswerWithToken>,
    readiness: Readiness,
    /// Short enough that a claim granted at its very end still outlasts a factor's check and the password's call.
    pub max_wait: Duration,
}

pub fn command(user_id: &str, order: Order) -> Command {
    Command::new(&random_id(), Some(user_id), Timestamp::now(), order)
}

impl AccountsStage {
    pub fn new(app: &App) -> Self {
        let spare = app
            .config
            .token
            .claim_ttl
            .saturating_sub(app.config.directory.timeout * 2 + Duration::from_secs(1));
        Self {
            log: app.log.clone(),
            waiters: Waiters::new(),
            readiness: app.health.register("replies"),
            max_wait: spare.min(LONGEST_WAIT),
        }
    }

    /// After an error the command may or may not take effect.
    pub async fn ask(&self, command: &Command) -> Result<Answer, LogError> {
        Ok(self.ask_for_token(command).await?.answer)
    }

    pub async fn ask_for_token(&self, command: &Command) -> Result<AnswerWithToken, LogError> {
        if !self.readiness.get() {
            return Err(LogError::Unavailable("replies cannot be read yet".into()));
        }
        let (asked, mut waiter) = (Instant::now(), self.waiters.register(&command.id));
        self.tell(command).await?;
        match tokio::time::timeout(self.max_wait.saturating_sub(asked.elapsed()), &mut waiter.answer).await {
            // If this process was frozen, the reply is there but the claim may be gone.
            Ok(Ok(answer)) if asked.elapsed() <= self.max_wait => Ok(answer),
            _ => Err(LogError::Unavailable("the token worker did not answer in time".into())),
        }
    }

    /// The command is queued at once, even if the answer is never awaited.
    pub fn tell(&self, command: &Command) -> impl Future<Output = Result<(), LogError>> + use<> {
        self.log.append(command.outgoing().traced(trace::current())).wait()
    }

    /// Every replica reads every reply, from the moment it starts, and keeps its own.
    pub fn follow_replies(&self, app: &App) -> Task {
        let waiters = self.waiters.share();
        let written = &[Topic::Requested, Topic::Commands, Topic::Events];
        let tail = TopicFollower {
            topic: Topic::Replies,
            from: Mark::Written,
            written,
            readiness: self.readiness.clone(),
        };
        tail.follow(app, move |record| {
            if let Ok(reply) = Envelope::<AnswerWithToken>::decode(record.bytes()) {
                waiters.answer(&reply.body.answer.command_id.clone(), reply.body);
            }
        })
    }
}
