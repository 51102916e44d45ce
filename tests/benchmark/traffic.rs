//! Requests for resets, set against the mail that comes of them. Every system is timed here.

use std::cell::Cell;
use std::ops::Range;
use std::time::Duration;

use tokio::time::Instant;

use crate::accounts;
use crate::load::{self, Call, Pace, Plan, Visitor};
use crate::sink::Sink;

/// Enough to fill every stage's batches, and few enough that a run drains soon after its load ends.
const WINDOW: usize = 4000;
const STALL_DEADLINE: Duration = Duration::from_secs(60);

pub struct Traffic {
    pub sink: Sink,
    pub accounts: usize,
    /// The most requests that may be waiting for their mail in [`Subject::saturate`].
    pub window: usize,
    asked: Cell<usize>,
    accepted: Cell<usize>,
}

impl Traffic {
    pub fn new(accounts: usize, mail_delay: Duration) -> Self {
        Self { sink: Sink::start(mail_delay), accounts, window: WINDOW, asked: 0.into(), accepted: 0.into() }
    }

    /// How many requests have been accepted so far.
    pub fn accepted(&self) -> usize {
        self.accepted.get()
    }

    /// Numbers for requests that reach the system some other way.
    pub fn reserve(&self, count: usize) -> Range<usize> {
        self.accepted.update(|accepted| accepted + count);
        self.asked.replace(self.asked.get() + count)..self.asked.get()
    }

    pub fn backlog(&self) -> usize {
        self.accepted().saturating_sub(self.sink.arrived())
    }

    async fn delivered(&self) {
        let (mut backlog, mut progressed) = (usize::MAX, Instant::now());
        while self.backlog() > 0 {
            if self.backlog() < backlog {
                (backlog, progressed) = (self.backlog(), Instant::now());
            }
            assert!(progressed.elapsed() < STALL_DEADLINE, "{backlog} accepted requests got no mail");
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}

/// A running system that mails reset links.
pub trait Subject {
    /// Enough to keep it busy.
    const CONNECTIONS: usize;

    fn traffic(&self) -> &Traffic;

    fn visitor(&self) -> impl Visitor;

    /// By name and id.
    fn processes(&self) -> Vec<(String, u32)>;

    /// Waits for whatever else a reset needs before it counts.
    async fn recorded(&self) {}

    /// Waits until every accepted request counts as a reset.
    async fn settled(&self) {
        self.traffic().delivered().await;
        self.recorded().await;
    }

    /// Asks for resets, and returns once they all count.
    async fn ask(&self, pace: Pace, duration: Duration) -> Vec<Call> {
        let traffic = self.traffic();
        let (first, accounts) = (traffic.asked.get(), traffic.accounts);
        let plan = Plan { connections: Self::CONNECTIONS, duration, pace };
        let account_for = move |number| accounts::for_request(first + number, accounts);
        let calls = load::drive(plan, account_for, || self.visitor()).await;
        traffic.asked.set(first + calls.len());
        traffic.accepted.update(|accepted| accepted + load::successes(&calls));
        self.settled().await;
        calls
    }

    /// Resets a second, from an idle start until the last one counts.
    async fn saturate(&self, duration: Duration) -> f64 {
        let credits = &self.traffic().sink.credits;
        credits.forget_permits(usize::MAX);
        credits.add_permits(self.traffic().window);
        let started = Instant::now();
        let calls = self.ask(Pace::OnCredit(credits.clone()), duration).await;
        let resets = load::successes(&calls);
        assert!(resets * 100 > calls.len() * 99, "only {resets} of {} requests were accepted", calls.len());
        resets as f64 / started.elapsed().as_secs_f64()
    }

    async fn rates(&self, runs: u32, duration: Duration) -> Vec<f64> {
        let mut rates = Vec::new();
        for _ in 0..runs {
            rates.push(self.saturate(duration).await);
        }
        rates
    }
}
