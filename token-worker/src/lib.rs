//! The token worker, which is two stages.
//!
//! *Admission* reads the public topic, checks and throttles each request, finds its account and
//! re-keys it. *Accounts* is the only writer of an account's reset state; what it decides is in `rules`.

mod accounts;
mod admission;
mod look_up;
mod rules;

use resetd_runtime::app::Service;

pub use self::admission::formats::check_schema_registry;
pub use self::look_up::look_up;
pub use self::rules::needs_support;

pub const SERVICE: Service =
    Service { is_edge: false, start: |app| Ok(vec![admission::start(app)?, accounts::start(app)?]) };
