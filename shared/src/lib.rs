//! What two or more resetd stages need. Stages depend on this crate and never on each other.

pub mod address;
pub mod config;
pub mod control;
pub mod directory;
pub mod encoding;
pub mod feedback;
pub mod fields;
pub mod id;
pub mod keys;
pub mod log;
pub mod network;
pub mod process;
pub mod projection;
pub mod records;
pub mod reputation;
pub mod request;
pub mod risk;
pub mod server;
pub mod stage;
pub mod storage;
pub mod tail;
pub mod telemetry;
pub mod text;
pub mod throttle;
pub mod time;
pub mod token;
pub mod wake;
pub mod webhook;

pub const USER_AGENT: &str = concat!("resetd/", env!("CARGO_PKG_VERSION"));
