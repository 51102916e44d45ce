//! The harness of the system tests: real resetd processes between real servers, all on loopback.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a harness reports a failure by panicking")]

pub mod admin;
pub mod browser;
pub mod certificate;
pub mod cluster;
pub mod collector;
pub mod directory;
pub mod gateway;
pub mod http;
pub mod issuer;
pub mod kcat;
pub mod keycloak;
pub mod logins;
pub mod mailbox;
pub mod nginx;
pub mod postfix;
pub mod process;
pub mod produce_proxy;
pub mod proxy;
pub mod recovery;
pub mod rig;
pub mod rsyslog;
pub mod schema_registry;
pub mod scripted_smtp;
pub mod slow_relay;
pub mod solve;
pub mod stores;
pub mod trail;
pub mod visitor;
pub mod workload;

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

/// Generous, because it is only ever used up by a test that fails.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Waits for a condition, never for a time.
pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let (deadline, mut pause) = (Instant::now() + PATIENCE, Duration::from_millis(10));
    loop {
        if let Some(found) = probe().await {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(Duration::from_millis(200));
    }
}

/// Below the ephemeral range, so that no outgoing connection takes the port of a stopped server.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| AtomicU16::new(rand::random_range(0..12_000)));
    let candidates = std::iter::repeat_with(|| 20_000 + NEXT.fetch_add(1, Ordering::Relaxed) % 12_000);
    // Probed by connecting: a listener opened here could live on briefly in another test's forked child.
    candidates.take(12_000).find(|port| std::net::TcpStream::connect(("127.0.0.1", *port)).is_err()).unwrap()
}

pub fn occupy_port() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

/// A file under `tests/`.
pub fn file(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A setting that `tests/run` provides. A test that lacks its server fails; it never skips.
pub fn provided(variable: &str) -> String {
    std::env::var(variable).unwrap_or_else(|_| panic!("{variable} is not set; run the tests with tests/run"))
}
