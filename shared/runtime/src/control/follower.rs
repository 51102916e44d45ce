//! The thread that keeps a process's copy of the control topic current.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard};
use resetd_base::telemetry::Readiness;
use resetd_base::work_signal::WorkSignal;
use resetd_log::{Log, LogError, Mark};
use resetd_model::time::Timestamp;
use resetd_model::topic::{Record, Topic};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::ControlState;
use crate::follow_loop::{FollowLoop, Visitor};
use crate::threads::{self, Task};

/// A copy that has not been current for this long may lack a revocation, so nothing is decided by it.
const TRUSTED_FOR: Duration = Duration::from_secs(30);
const CATCH_UP_DEADLINE: Duration = Duration::from_secs(3);

#[derive(Clone, Default)]
pub struct Control(Arc<Inner>);

#[derive(Default)]
struct Inner {
    state: RwLock<ControlState>,
    /// The last ticket handed out.
    asked: AtomicU64,
    /// Holders of tickets up to this one have seen all that was written before they asked.
    served: watch::Sender<Option<u64>>,
    current_at: Mutex<Option<Instant>>,
    /// How often the topic was found to have lost records.
    losses: AtomicU64,
    /// When it last was, until the break is in the audit trail.
    unrecorded_loss: Mutex<Option<Timestamp>>,
    wake: WorkSignal,
}

impl Control {
    pub(crate) fn trusting(networks: &[IpNet]) -> Self {
        let control = Self::default();
        control.0.state.write().rules.trust(networks);
        control
    }

    pub fn state(&self) -> RwLockReadGuard<'_, ControlState> {
        self.0.state.read()
    }

    /// Whether the topic has been read to its end. Nothing may be decided before that.
    pub fn is_loaded(&self) -> bool {
        self.0.served.borrow().is_some()
    }

    /// Whether it was current a short while ago.
    pub fn is_trusted(&self) -> bool {
        self.0.current_at.lock().is_some_and(|at| at.elapsed() < TRUSTED_FOR)
    }

    pub(crate) fn losses(&self) -> u64 {
        self.0.losses.load(Ordering::Acquire)
    }

    pub(crate) fn unrecorded_loss(&self) -> MutexGuard<'_, Option<Timestamp>> {
        self.0.unrecorded_loss.lock()
    }

    /// Looks something up, and if it is missing, looks again after catching up with the log.
    /// That way a key works the moment that `callers add` has printed it.
    pub async fn find<T>(&self, look_up: impl Fn(&ControlState) -> Option<T>) -> Result<Option<T>, LogError> {
        if self.is_trusted()
            && let Some(found) = look_up(&self.state())
        {
            return Ok(Some(found));
        }
        self.catch_up().await?;
        Ok(look_up(&self.state()))
    }

    /// Returns once this copy has all that was written before the call.
    pub async fn catch_up(&self) -> Result<(), LogError> {
        let ticket = Some(self.0.asked.fetch_add(1, Ordering::AcqRel) + 1);
        self.0.wake.wake();
        let mut served = self.0.served.subscribe();
        if tokio::time::timeout(CATCH_UP_DEADLINE, served.wait_for(|served| *served >= ticket)).await.is_err()
        {
            return Err(LogError::Unavailable("the control topic cannot be read".into()));
        }
        Ok(())
    }

    pub(crate) fn follow(&self, log: Arc<dyn Log>, stop: CancellationToken, readiness: Readiness) -> Task {
        let (topic, wake) = (Topic::Control, self.0.wake.clone());
        let following =
            FollowLoop { log, topic, from: Mark::First, written: &[], readiness, stop: stop.clone(), wake };
        let copier = Copier { control: self.0.clone(), fresh: None, ticket: 0 };
        threads::spawn(&stop, "control", &self.0.wake, move || following.run(copier))
    }
}

/// After any interruption it reads the whole topic again, since a tombstone may have come and gone meanwhile.
struct Copier {
    control: Arc<Inner>,
    /// Takes the old state's place only when it is complete, so that old settings never come back.
    fresh: Option<ControlState>,
    /// The last that was handed out before the last probe.
    ticket: u64,
}

impl Visitor for Copier {
    const CURRENT_AT: Mark = Mark::Written;

    fn start_afresh(&mut self) -> bool {
        self.fresh = Some(ControlState::default());
        true
    }

    fn visit(&mut self, record: &Record) -> anyhow::Result<()> {
        match &mut self.fresh {
            Some(fresh) => Ok(fresh.apply(record)?),
            None => Ok(self.control.state.write().apply(record)?),
        }
    }

    fn is_awaited(&self) -> bool {
        Some(self.control.asked.load(Ordering::Acquire)) > *self.control.served.borrow()
    }

    fn probing(&mut self) {
        self.ticket = self.control.asked.load(Ordering::Acquire);
    }

    fn current(&mut self, as_of: Instant) -> anyhow::Result<()> {
        if let Some(mut fresh) = self.fresh.take() {
            let mut state = self.control.state.write();
            fresh.version += state.version + 1;
            fresh.rules.trust(&state.rules.trusted);
            *state = fresh;
        }
        *self.control.current_at.lock() = Some(as_of);
        self.control.served.send_replace(Some(self.ticket));
        Ok(())
    }

    fn lost_records(&mut self) {
        *self.control.unrecorded_loss.lock() = Some(Timestamp::now());
        self.control.losses.fetch_add(1, Ordering::AcqRel);
    }
}
