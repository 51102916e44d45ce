//! Tests against outside programs that are too slow or too large for `tests/run`. Run them with `tests/peers`.
//!
//! Mark each `#[ignore = "run tests/peers"]`, so that `tests/run` builds it and says that it did not run it.
//! Add its packages to `tests/peers`. A test that lacks its program fails; it never skips.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test reports a failure by panicking")]

mod active_directory;
mod bucket;
mod drills;
mod exim;
mod failover;
mod frameworks;
mod gateways;
mod harness;
mod kafka_logins;
mod notices;
mod proxies;
mod recovery;
mod serializers;
mod sign_in;
mod topics;
mod upgrade;
