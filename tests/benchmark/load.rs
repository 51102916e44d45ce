//! The load tool of every system. Each load ends by itself.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

const CALL_DEADLINE: Duration = Duration::from_secs(30);

/// One connection's user.
pub trait Visitor: Send + 'static {
    /// Makes one call about this account. Any answer but the expected one is an error.
    fn visit(&mut self, account: usize) -> impl Future<Output = io::Result<()>> + Send;
}

#[derive(Clone)]
pub enum Pace {
    /// Each connection calls again as soon as it is answered.
    FlatOut,
    /// The same, but each call uses up a permit.
    OnCredit(Arc<Semaphore>),
    /// On a fixed schedule, however slow the answers are.
    PerSecond(f64),
}

#[derive(Clone)]
pub struct Plan {
    pub connections: usize,
    pub duration: Duration,
    pub pace: Pace,
}

pub struct Call {
    pub account: usize,
    /// When it should have started, so that waiting for a free connection counts as latency.
    pub due: Instant,
    /// None if it failed.
    pub answered: Option<Instant>,
}

impl Call {
    /// Infinite if `end` never came.
    pub fn milliseconds_until(&self, end: Option<Instant>) -> f64 {
        end.map_or(f64::INFINITY, |end| (end - self.due).as_secs_f64() * 1000.0)
    }
}

pub fn successes(calls: &[Call]) -> usize {
    calls.iter().filter(|call| call.answered.is_some()).count()
}

/// `account_for` is given each call's number, from 0.
pub async fn drive<V: Visitor>(
    plan: Plan,
    account_for: impl Fn(usize) -> usize + Clone + Send + 'static,
    visitor: impl Fn() -> V,
) -> Vec<Call> {
    let (started, next) = (Instant::now(), Arc::new(AtomicUsize::new(0)));
    let mut connections = JoinSet::new();
    for _ in 0..plan.connections {
        let (plan, next, account_for, mut visitor) =
            (plan.clone(), next.clone(), account_for.clone(), visitor());
        connections.spawn(async move {
            let (mut calls, mut last_error) = (Vec::new(), None);
            while let Some((number, due)) = turn(&plan, started, &next).await {
                let account = account_for(number);
                let result = timeout(CALL_DEADLINE, visitor.visit(account)).await;
                let error = result.unwrap_or_else(|elapsed| Err(elapsed.into())).err();
                calls.push(Call { account, due, answered: error.is_none().then(Instant::now) });
                last_error = error.or(last_error);
            }
            (calls, last_error)
        });
    }
    let (calls, errors): (Vec<_>, Vec<_>) = connections.join_all().await.into_iter().unzip();
    let calls: Vec<Call> = calls.into_iter().flatten().collect();
    if let Some(error) = errors.into_iter().flatten().next() {
        eprintln!("({} of {} calls failed, such as: {error})", calls.len() - successes(&calls), calls.len());
    }
    calls
}

/// Waits until the next call may start, and gives its number and time; none once the load is over.
async fn turn(plan: &Plan, started: Instant, next: &AtomicUsize) -> Option<(usize, Instant)> {
    let end = started + plan.duration;
    match &plan.pace {
        Pace::FlatOut => {}
        Pace::OnCredit(credits) => timeout_at(end, credits.acquire()).await.ok()?.ok()?.forget(),
        Pace::PerSecond(rate) => {
            let number = next.fetch_add(1, Ordering::Relaxed);
            let due =
                Some(started + Duration::from_secs_f64(number as f64 / rate)).filter(|due| *due < end)?;
            assert!(Instant::now() < end + CALL_DEADLINE, "the calls fell hopelessly behind their schedule");
            sleep_until(due).await;
            return Some((number, due));
        }
    }
    let now = Instant::now();
    (now < end).then(|| (next.fetch_add(1, Ordering::Relaxed), now))
}
