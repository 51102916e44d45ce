//! The mailer: renders, signs, paces, sends and retries, and records what the server said.

mod compose;
mod courier;
mod dispatch;
mod dkim;
pub mod doctor;
mod mailer;
mod outbox;
mod quota;
mod smtp;
mod stencil;
mod stops;
pub mod templates;

use resetd_shared::process::Service;

pub const SERVICE: Service = Service { is_edge: false, start: |app| Ok(vec![mailer::start(app)?]) };
