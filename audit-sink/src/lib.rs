//! The audit sink: turns events into redacted, hash-chained, signed records.
//!
//! docs/audit.md specifies the format, which is permanent.

mod admin;
mod detect;
pub mod fields;
pub mod incident;
pub mod ocsf;
pub mod record;
mod redact;
pub mod search;
mod segments;
mod severity;
mod siem;
mod sink;
pub mod source;
pub mod store;
pub mod timeline;
pub mod verify;

use resetd_shared::process::{App, Service, Task};

pub use self::siem::check_destinations;

pub const SERVICE: Service = Service { is_edge: false, start };

fn start(app: &App) -> anyhow::Result<Vec<Task>> {
    let mut tasks = vec![sink::start(app)?];
    let (monitor, detecting) = detect::start(app)?;
    app.admin_routes.get_or_init(|| admin::routes(app, monitor));
    tasks.extend(detecting);
    tasks.extend(segments::start(app)?);
    tasks.extend(siem::start(app)?);
    Ok(tasks)
}
