//! The mailer: renders, paces, sends and retries, and records what the server said.

mod compose;
mod courier;
mod mailer;
mod outbox;
mod smtp;

use resetd_shared::process::Service;

pub const SERVICE: Service = Service { is_edge: false, start: |app| Ok(vec![mailer::start(app)?]) };
