//! Taking a reset request. Nothing here looks at the account, so neither the answer, nor its
//! timing, nor whether a CAPTCHA is demanded can depend on it.

use std::net::IpAddr;

use resetd_shared::control::{Caller, NETWORK_BLOCKED, RuleKind, Scope};
use resetd_shared::id::random_id;
use resetd_shared::network;
use resetd_shared::records::event::Client;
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

/// What stops a request that has no CAPTCHA.
struct Obstacle {
    /// Its name in the audit trail.
    reason: &'static str,
    problem: Problem,
    /// Not for what is demanded of everybody, or of a whole network.
    counts_towards_probation: bool,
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
    let client = || Client { ip: request.ip, ua: None, caller: caller.map(|caller| caller.name.clone()) };
    let obstacle = request.ip.and_then(|ip| obstacle(edge, ip, caller.is_none(), now));
    let checked = match solution {
        Solution::None => Ok(false),
        Solution::Given(text) | Solution::Volunteered(text) => {
            check_solution(edge, text, &client(), obstacle.is_some()).await
        }
    };
    let has_captcha = match (checked, obstacle, solution) {
        (Ok(true), ..) => true,
        (Err(problem), Some(_), _) | (Err(problem), _, Solution::Given(_)) => return Err(problem),
        (_, Some(Obstacle { reason, problem, counts_towards_probation }), _) => {
            edge.refusals.count_from(reason, &client());
            if let Some(ip) = request.ip.filter(|_| counts_towards_probation) {
                edge.probation.note_refusal(network::host(ip), now);
            }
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
async fn check_solution(edge: &Edge, text: &str, client: &Client, is_needed: bool) -> Result<bool, Problem> {
    let ip = client.ip;
    ip.map_or(Ok(()), |ip| edge.enforce_on(client, edge.throttles.solutions.check(&network::host(ip))))?;
    let is_solved = edge.captcha.spend(text, ip).await?;
    if let Some(ip) = ip.filter(|_| is_solved && is_needed) {
        let in_cluster =
            edge.app.control.state().rules.check_limit(RuleKind::SolvedLimit, ip, Timestamp::now());
        edge.enforce_on(client, in_cluster.and_then(|()| edge.throttles.solved.check(ip)))?;
    }
    Ok(is_solved)
}

/// A caller is a server, so it is only ever told to slow down.
fn obstacle(edge: &Edge, ip: IpAddr, is_anonymous: bool, now: Timestamp) -> Option<Obstacle> {
    if is_anonymous && let Some(left) = edge.probation.remaining(network::host(ip), now) {
        let problem = Problem::CaptchaRequired(Some(left));
        return Some(Obstacle { reason: "probation", problem, counts_towards_probation: true });
    }
    let control = edge.app.control.state();
    if is_anonymous && (edge.app.config.captcha.always || now < control.attack_until) {
        let problem = Problem::CaptchaRequired(None);
        return Some(Obstacle { reason: "captcha_required", problem, counts_towards_probation: false });
    }
    let throttled =
        control.rules.check_network(ip, now).and_then(|()| edge.throttles.networks.check(ip)).err()?;
    let problem = match throttled.name {
        LISTED_LIMIT | NETWORK_BLOCKED if is_anonymous => {
            Problem::CaptchaRequired(Some(throttled.retry_after))
        }
        _ => Problem::Throttled(throttled.retry_after),
    };
    Some(Obstacle {
        reason: throttled.name,
        problem,
        counts_towards_probation: throttled.name != NETWORK_BLOCKED,
    })
}
