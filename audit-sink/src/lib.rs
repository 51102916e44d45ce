//! The audit sink: turns events into redacted, hash-chained, signed records.
//!
//! docs/audit.md specifies the format, which is permanent.

mod admin;
mod detect;
pub mod incident;
pub mod record;
mod redact;
mod sink;
pub mod store;
pub mod verify;

use resetd_shared::process::Service;

pub const SERVICE: Service = Service { is_edge: false, start: |app| Ok(vec![sink::start(app)?]) };
