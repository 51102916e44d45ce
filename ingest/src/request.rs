//! Taking a reset request. Nothing here looks at the account, so neither the answer, nor its
//! timing, nor whether a CAPTCHA is demanded can depend on it.

use std::net::IpAddr;

use resetd_shared::control::{Caller, Scope};
use resetd_shared::id::random_id;
use resetd_shared::network;
use resetd_shared::request::{Origin, ResetRequest, Source};
use resetd_shared::throttle::LISTED_LIMIT;
use resetd_shared::time::Timestamp;

use crate::edge::Edge;
use crate::problem::Problem;

pub const ACCEPTED: &str = "If that account exists, a reset link is on its way.";

#[derive(Clone, Copy)]
pub enum Solution<'a> {
    None,
    /// From the API, whose client is told if it is no good.
    Given(&'a str),
    /// From the hosted form, which solves one unasked. If it fails, the request goes on without.
    Volunteered(&'a str),
}

/// Returns the correlation id once the log has the request.
pub async fn submit(
    edge: &Edge,
    mut request: ResetRequest,
    caller: Option<&Caller>,
    solution: Solution<'_>,
) -> Result<String, Problem> {
    let relay_keys = edge.relay_keys.ring();
    if !edge.app.control.is_loaded() || !relay_keys.is_usable() {
        return Err(Problem::Unavailable);
    }
    let now = Timestamp::now();
    let obstacle = request.ip.and_then(|ip| obstacle(edge, ip, caller.is_none(), now));
    let checked = match solution {
        Solution::None => Ok(false),
        Solution::Given(text) | Solution::Volunteered(text) => {
            check_solution(edge, text, request.ip, obstacle.is_some()).await
        }
    };
    let has_captcha = match (checked, obstacle, solution) {
        (Ok(true), ..) => true,
        (Err(problem), Some(_), _) | (Err(problem), _, Solution::Given(_)) => return Err(problem),
        (_, Some((reason, problem)), _) => {
            edge.refusals.count(reason);
            request
                .ip
                .into_iter()
                .filter(|_| reason != "captcha_required")
                .for_each(|ip| edge.probation.note_refusal(network::host(ip), now));
            return Err(problem);
        }
        (_, None, Solution::Given(_)) => return Err(Problem::CaptchaRequired(None)),
        (_, None, _) => false,
    };
    let correlation_id = request.correlation_id.get_or_insert_with(random_id).clone();
    let origin = Origin {
        source: Source::Http,
        received_at: now,
        caller: caller.map(|caller| caller.name.clone()),
        may_override: caller.is_some_and(|caller| caller.may(Scope::Override)),
        has_captcha,
        requeues: 0,
    };
    edge.app.log.append(request.relay(&origin, relay_keys.current())).wait().await?;
    Ok(correlation_id)
}

/// A solution opens a second allowance, not an unlimited one. Only a good one draws on that, so
/// that junk from a neighbour cannot use it up.
async fn check_solution(
    edge: &Edge,
    text: &str,
    ip: Option<IpAddr>,
    is_needed: bool,
) -> Result<bool, Problem> {
    ip.map_or(Ok(()), |ip| edge.enforce(edge.throttles.solutions.check(&network::host(ip))))?;
    let is_solved = edge.captcha.spend(text, ip).await?;
    ip.filter(|_| is_solved && is_needed)
        .map_or(Ok(()), |ip| edge.enforce(edge.throttles.solved.check(ip)))?;
    Ok(is_solved)
}

/// What stops a request that has no CAPTCHA, with its name in the audit trail. A caller is a
/// server, so it is only ever told to slow down.
fn obstacle(edge: &Edge, ip: IpAddr, is_anonymous: bool, now: Timestamp) -> Option<(&'static str, Problem)> {
    if is_anonymous && let Some(left) = edge.probation.remaining(network::host(ip), now) {
        return Some(("probation", Problem::CaptchaRequired(Some(left))));
    }
    let is_demanded =
        is_anonymous && (edge.app.config.captcha.always || now < edge.app.control.state().attack_until);
    if is_demanded {
        return Some(("captcha_required", Problem::CaptchaRequired(None)));
    }
    let throttled = edge.throttles.networks.check(ip).err()?;
    Some(match throttled.name {
        LISTED_LIMIT if is_anonymous => (LISTED_LIMIT, Problem::CaptchaRequired(Some(throttled.retry_after))),
        name => (name, Problem::Throttled(throttled.retry_after)),
    })
}
