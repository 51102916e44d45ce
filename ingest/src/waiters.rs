//! Requests that wait for a record to come back from the log.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

/// By the id of what was sent. Bounded by the number of connections.
pub struct Waiters<T>(Arc<Mutex<HashMap<String, oneshot::Sender<T>>>>);

/// Takes itself off the list however its wait ends.
pub struct Waiter<'a, T> {
    list: &'a Waiters<T>,
    id: &'a str,
    pub answer: oneshot::Receiver<T>,
}

impl<T> Waiters<T> {
    pub fn new() -> Self {
        Self(Arc::default())
    }

    pub fn share(&self) -> Self {
        Self(self.0.clone())
    }

    pub fn register<'a>(&'a self, id: &'a str) -> Waiter<'a, T> {
        let (sender, answer) = oneshot::channel();
        self.0.lock().insert(id.to_owned(), sender);
        Waiter { list: self, id, answer }
    }

    /// Does nothing if the id is another replica's.
    pub fn answer(&self, id: &str, answer: T) {
        if let Some(waiter) = self.0.lock().remove(id) {
            let _ = waiter.send(answer);
        }
    }
}

impl<T> Drop for Waiter<'_, T> {
    fn drop(&mut self) {
        self.list.0.lock().remove(self.id);
    }
}
