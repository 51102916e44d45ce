//! Blocking loops, each on a thread of its own, that end when the process stops.

use std::pin::Pin;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use resetd_base::work_signal::WorkSignal;
use tokio_util::sync::CancellationToken;

pub type Task = Pin<Box<dyn Future<Output = anyhow::Result<()>> + Send>>;

pub(crate) fn spawn(
    stop: &CancellationToken,
    name: &'static str,
    wake: &WorkSignal,
    run: impl FnOnce() -> anyhow::Result<()> + Send + 'static,
) -> Task {
    let (stop, wake) = (stop.clone(), wake.clone());
    Box::pin(async move {
        let (done, mut result) = tokio::sync::oneshot::channel();
        let runtime = tokio::runtime::Handle::current();
        std::thread::Builder::new().name(name.into()).spawn(move || {
            let _context = runtime.enter();
            let _ = done.send(run());
        })?;
        let result = match stop.run_until_cancelled(&mut result).await {
            Some(result) => result,
            None => {
                wake.wake();
                result.await
            }
        };
        result.map_err(|_| anyhow!("the {name} thread panicked"))?
    })
}

pub(crate) fn pause(stop: &CancellationToken, wake: &WorkSignal, duration: Duration) {
    let until = Instant::now() + duration;
    while !stop.is_cancelled() && Instant::now() < until {
        wake.wait(until.saturating_duration_since(Instant::now()));
    }
}

/// A blocking call that a loop must not wait for. Dropped, it runs to its end unseen.
pub struct Errand<T>(mpsc::Receiver<anyhow::Result<T>>);

impl<T: Send + 'static> Errand<T> {
    pub fn start(wake: &WorkSignal, run: impl FnOnce() -> anyhow::Result<T> + Send + 'static) -> Self {
        let ((done, result), wake) = (mpsc::channel(), wake.clone());
        // Without a thread the sender is dropped, which `finished` reports.
        let _ = std::thread::Builder::new().name("errand".into()).spawn(move || {
            let _ = done.send(run());
            wake.wake();
        });
        Self(result)
    }

    pub fn finished(&self) -> Option<anyhow::Result<T>> {
        match self.0.try_recv() {
            Ok(result) => Some(result),
            Err(mpsc::TryRecvError::Empty) => None,
            Err(mpsc::TryRecvError::Disconnected) => Some(Err(anyhow!("a thread ended without an answer"))),
        }
    }
}
