//! Taking a reset request. The directory is never asked here, so neither the answer nor its
//! timing can depend on the account.

use resetd_shared::control::{Caller, Scope};
use resetd_shared::id::random_id;
use resetd_shared::request::{Origin, ResetRequest, Source};
use resetd_shared::time::Timestamp;

use crate::edge::Edge;
use crate::problem::Problem;

pub const ACCEPTED: &str = "If that account exists, a reset link is on its way.";

/// Returns the correlation id once the log has the request.
pub async fn submit(
    edge: &Edge,
    mut request: ResetRequest,
    caller: Option<&Caller>,
) -> Result<String, Problem> {
    if !edge.app.control.is_loaded() {
        return Err(Problem::Unavailable);
    }
    if let Some(ip) = request.ip {
        edge.enforce(edge.throttles.networks.check(ip))?;
    }
    let correlation_id = request.correlation_id.get_or_insert_with(random_id).clone();
    let origin = Origin {
        source: Source::Http,
        received_at: Timestamp::now(),
        caller: caller.map(|caller| caller.name.clone()),
        may_override: caller.is_some_and(|caller| caller.may(Scope::Override)),
        requeues: 0,
    };
    edge.app.log.append(request.relay(&origin, edge.relay_keys.current())).wait().await?;
    Ok(correlation_id)
}
