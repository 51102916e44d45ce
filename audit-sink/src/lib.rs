//! The audit sink: turns events into redacted, hash-chained, signed records.
//!
//! docs/audit.md specifies the format, which is permanent.
//!
//! `forward`, `detect` and `explain` import `trail`. `incident` imports `detect` too, and `console` imports all but `forward`.

mod console;
mod detect;
pub mod explain;
pub mod forward;
pub mod incident;
pub mod trail;

use resetd_runtime::app::{App, Service};
use resetd_runtime::threads::Task;

pub use self::console::check_sign_in;
// Released paths, which other programs may use.
pub use self::forward::{check_destinations, ocsf};
pub use self::trail::{fields, record, search, source, store, timeline, verify};

pub const SERVICE: Service = Service { is_edge: false, start };

fn start(app: &App) -> anyhow::Result<Vec<Task>> {
    let mut tasks = vec![trail::sink::start(app)?];
    let (monitor, detecting) = detect::start(app)?;
    let routes = console::routes(app, monitor)?;
    app.admin_routes.get_or_init(|| routes);
    tasks.extend(detecting);
    tasks.extend(trail::index::start(app));
    tasks.extend(trail::segments::start(app)?);
    tasks.extend(forward::start(app)?);
    Ok(tasks)
}
