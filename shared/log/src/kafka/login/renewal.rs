//! Keeps one token fresh, on a thread of its own, and hands it to every client of the process.
//!
//! No client waits for the issuer: one that has no token yet does not connect, and one that has keeps it
//! until there is a newer one.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use resetd_base::config;
use resetd_base::config::AwsLogin;
use resetd_base::telemetry::metrics::{self, Counter};
use resetd_model::time::{Timestamp, backoff};
use secrecy::{ExposeSecret, SecretString};

use super::native::TokenSlot;
use super::source::Source;

/// The shortest time between two fetches, and the first wait after a failed one.
const PAUSE: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(10);
/// A token that a broker refuses is replaced at this age: it may have been revoked, or its key rotated.
const DOUBTED_AFTER: Duration = Duration::from_secs(10);
const WARN_EVERY: Duration = Duration::from_mins(1);

static FAILURES: Counter = LazyLock::new(|| {
    metrics::counter("resetd_kafka_token_failures_total", "Failed tries to get a token for Kafka", &[])
});
static RENEWALS: Mutex<Vec<Weak<Renewal>>> = Mutex::new(Vec::new());
/// Logins that any broker has refused this process.
static REFUSALS: AtomicU64 = AtomicU64::new(0);

/// Before the first failure, so that an alert sees the rise.
pub fn export_metrics() {
    FAILURES.with_label_values::<&str>(&[]);
}

pub fn note_refused_login() {
    REFUSALS.fetch_add(1, Ordering::Relaxed);
}

pub struct Renewal {
    /// The same for the same settings, within one process.
    pub id: String,
    extensions: Vec<CString>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    token: Option<SecretString>,
    /// Of the last fetch.
    failure: Option<String>,
    slots: BTreeMap<u64, TokenSlot>,
    subscriptions: u64,
}

impl Renewal {
    /// The one that already serves these settings, or a new one. It ends with its last user.
    pub fn shared(config: &config::Kafka, source: Source) -> anyhow::Result<Arc<Self>> {
        let (id, mut renewals) = (fingerprint(config), RENEWALS.lock());
        renewals.retain(|renewal| renewal.strong_count() > 0);
        if let Some(known) = renewals.iter().filter_map(Weak::upgrade).find(|known| known.id == id) {
            return Ok(known);
        }
        let renewal = Arc::new(Self { id, extensions: source.extensions.clone(), state: Mutex::default() });
        let (weak, config) = (Arc::downgrade(&renewal), config.clone());
        renewals.push(weak.clone());
        let (started, start) = std::sync::mpsc::sync_channel(1);
        // The runtime is made on that thread, since one must not be dropped inside another.
        std::thread::Builder::new().name("kafka-token".into()).spawn(move || {
            match tokio::runtime::Builder::new_current_thread().enable_all().build() {
                Ok(runtime) => {
                    let _ = started.send(Ok(()));
                    runtime.block_on(renew(&weak, &source, &config));
                }
                Err(error) => drop(started.send(Err(error))),
            }
        })?;
        start.recv()??;
        Ok(renewal)
    }

    pub fn find(id: &str) -> Option<Arc<Self>> {
        RENEWALS.lock().iter().filter_map(Weak::upgrade).find(|renewal| renewal.id == id)
    }

    pub fn subscribe(self: Arc<Self>, slot: TokenSlot) -> Subscription {
        let mut state = self.state.lock();
        if let Some(token) = &state.token {
            slot.fill(token.expose_secret(), &self.extensions);
        }
        state.subscriptions += 1;
        let number = state.subscriptions;
        state.slots.insert(number, slot);
        drop(state);
        Subscription { renewal: self, number }
    }

    fn hand_out(&self, token: SecretString) {
        let mut state = self.state.lock();
        if state.failure.take().is_some() {
            tracing::info!("there is a fresh token for Kafka again");
        }
        if state.token.as_ref().is_none_or(|known| known.expose_secret() != token.expose_secret()) {
            state.slots.values().for_each(|slot| slot.fill(token.expose_secret(), &self.extensions));
            state.token = Some(token);
        }
    }
}

/// While it lasts, one client is handed each new token.
pub struct Subscription {
    renewal: Arc<Renewal>,
    number: u64,
}

impl Subscription {
    /// Why the client has no fresh token.
    pub fn failure(&self) -> Option<String> {
        let state = self.renewal.state.lock();
        match (&state.failure, &state.token) {
            (Some(failure), None) => Some(format!("there is no token to log in with: {failure}")),
            (Some(failure), Some(_)) => Some(format!("the token could not be renewed: {failure}")),
            (None, None) => Some("there is no token to log in with: its issuer has not answered yet".into()),
            (None, Some(_)) => None,
        }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.renewal.state.lock().slots.remove(&self.number);
    }
}

async fn renew(renewal: &Weak<Renewal>, source: &Source, config: &config::Kafka) {
    let (mut failures, mut warned_at) = (0u32, None::<Instant>);
    loop {
        let asked_at = Timestamp::now();
        let fetched = source.fetch(config).await;
        let Some(live) = renewal.upgrade() else { return };
        let (refusals, fetched_at) = (REFUSALS.load(Ordering::Relaxed), Instant::now());
        let due = match fetched {
            Ok(grant) => {
                (failures, warned_at) = (0, None);
                live.hand_out(grant.token);
                // The other half is for outlasting an outage of the issuer.
                asked_at + grant.life / 2
            }
            Err(error) => {
                failures = failures.saturating_add(1);
                FAILURES.with_label_values::<&str>(&[]).inc();
                if warned_at.is_none_or(|then| then.elapsed() >= WARN_EVERY) {
                    tracing::warn!("cannot get a token for Kafka: {error:#}");
                    warned_at = Some(Instant::now());
                }
                live.state.lock().failure = Some(format!("{error:#}"));
                Timestamp::now() + backoff(failures, PAUSE, LONGEST_RETRY)
            }
        };
        drop(live);
        // A token expires by the wall clock, which also runs while a machine is suspended, but can be set back.
        let longest = due.since(Timestamp::now());
        loop {
            tokio::time::sleep(PAUSE).await;
            if renewal.strong_count() == 0 {
                return;
            }
            let age = fetched_at.elapsed();
            let is_doubted = age >= DOUBTED_AFTER && REFUSALS.load(Ordering::Relaxed) != refusals;
            if Timestamp::now() >= due || age >= longest || is_doubted {
                break;
            }
        }
    }
}

/// Keyed, so that it tells nothing about a secret.
fn fingerprint(config: &config::Kafka) -> String {
    static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    let properties: Vec<_> =
        config.properties.iter().map(|(name, value)| (name, value.expose_secret())).collect();
    let keys = config.aws.keys().map(|key| (key.given.map(|given| given.expose_secret()), key.file));
    let routes = [config.oauth.connection(None), config.aws.connection(None)].map(|route| {
        (
            route.ca_files,
            route.cert_file,
            route.proxy.given.map(|given| given.expose_secret()),
            route.proxy.file,
        )
    });
    let settings = (&config.brokers, properties, &config.oauth.token_file, &config.aws.region, keys, routes);
    format!("resetd-{:016x}", HASHER.hash_one(settings))
}
