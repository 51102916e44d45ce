//! Taking a reset request. Nothing here looks at the account, so neither the answer, nor its
//! timing, nor whether a CAPTCHA is demanded can depend on it.

use std::net::IpAddr;
use std::sync::Arc;

use resetd_base::telemetry::trace;
use resetd_log::Log;
use resetd_model::caller::{Caller, Scope};
use resetd_model::id::random_id;
use resetd_model::network;
use resetd_model::reason::Reason;
use resetd_model::records::event::Client;
use resetd_model::request::{Origin, ResetRequest};
use resetd_model::rule::RuleKind;
use resetd_model::sender::Source;
use resetd_model::time::Timestamp;
use resetd_model::wishes::Wishes;
use resetd_runtime::control::Control;
use resetd_runtime::keys::Keys;

use crate::guards::captcha::{Captcha, Payer};
use crate::guards::probation::Probation;
use crate::guards::refusal_counts::RefusalCounts;
use crate::guards::throttles::RequestThrottles;
use crate::problem::Problem;

pub const ACCEPTED: &str = "If that account exists, a reset link is on its way.";
pub const ACCEPTED_WITH_CODE: &str = "If that account exists, a reset code is on its way.";

#[derive(Clone, Copy)]
pub enum Solution<'a> {
    None,
    /// From the API, whose client is told if it is no good.
    Given(&'a str),
    /// From the hosted form, which solves one unasked. If it fails, the request goes on without.
    Volunteered(&'a str),
}

/// What stops a request that has no CAPTCHA.
struct RefusalUnlessSolved {
    reason: Reason,
    problem: Problem,
    /// Not for what is demanded of everybody, or of a whole network.
    counts_towards_probation: bool,
}

pub struct RequestFlow {
    pub log: Arc<dyn Log>,
    pub relay_keys: Keys,
    pub control: Control,
    pub captcha: Arc<Captcha>,
    pub always_needs_captcha: bool,
    pub throttles: RequestThrottles,
    pub probation: Probation,
    pub refusals: RefusalCounts,
}

impl RequestFlow {
    /// Returns the correlation id once the log has the request.
    pub async fn submit(
        &self,
        mut request: ResetRequest,
        wishes: &Wishes,
        caller: Option<&Caller>,
        solution: Solution<'_>,
    ) -> Result<String, Problem> {
        if !self.control.is_loaded() {
            return Err(Problem::Unavailable);
        }
        let relay_key = self.relay_keys.signing_key()?;
        let now = Timestamp::now();
        let client = || Client { ip: request.ip, ua: None, caller: caller.map(|caller| caller.name.clone()) };
        let refusal = request.ip.and_then(|ip| self.refusal_unless_solved(ip, caller, now));
        let checked = match solution {
            Solution::None => Ok(false),
            Solution::Given(text) | Solution::Volunteered(text) => {
                self.check_solution(text, &client(), refusal.is_some()).await
            }
        };
        let has_captcha = match (checked, refusal, solution) {
            (Ok(true), ..) => true,
            // Even where none is needed, since an owner may be counting on the mail that a solution buys.
            (Err(problem @ Problem::CaptchaTooCheap(_)), ..) => {
                self.refusals.count_from(Reason::CaptchaRequired, &client());
                return Err(problem);
            }
            (Err(problem), Some(_), _) | (Err(problem), _, Solution::Given(_)) => return Err(problem),
            (_, Some(RefusalUnlessSolved { reason, problem, counts_towards_probation }), _) => {
                self.refusals.count_from(reason, &client());
                if let Some(ip) = request.ip.filter(|_| counts_towards_probation) {
                    self.probation.note_refusal(network::host(ip), now);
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
        self.log
            .append(request.relay_with(wishes, &origin, &relay_key).traced(trace::current()))
            .wait()
            .await?;
        Ok(correlation_id)
    }

    /// Whether every anonymous request needs one now.
    pub fn demands_captcha(&self) -> bool {
        self.always_needs_captcha || Timestamp::now() < self.control.state().attack_until
    }

    /// A proof of work at the price that a request from this address has to pay now.
    pub fn challenge(&self, ip: IpAddr) -> Result<altcha::Challenge, Problem> {
        self.captcha.challenge(self.payer(Some(ip), false))
    }

    fn payer(&self, ip: Option<IpAddr>, is_through_an_app: bool) -> Payer {
        let now = Timestamp::now();
        let is_on_probation = ip.is_some_and(|ip| {
            self.probation.forgive(network::host(ip), self.control.state().rules.lifted_at(ip, now));
            self.probation.remaining(network::host(ip), now).is_some()
        });
        Payer { ip, is_on_probation, is_through_an_app }
    }

    /// A solution opens a second allowance, not an unlimited one. Only a good one draws on that, so
    /// that junk from a neighbour cannot use it up.
    async fn check_solution(&self, text: &str, client: &Client, is_needed: bool) -> Result<bool, Problem> {
        let ip = client.ip;
        if let Some(ip) = ip.filter(|ip| !self.control.state().rules.is_spared(*ip, Timestamp::now())) {
            self.refusals.enforce_on(client, self.throttles.solutions.check(&network::host(ip)))?;
        }
        if let Some(ip) = ip.filter(|_| is_needed) {
            let in_cluster =
                self.control.state().rules.check_limit(RuleKind::SolvedLimit, ip, Timestamp::now());
            self.refusals.enforce_on(client, in_cluster)?;
        }
        let is_solved = self.captcha.spend(text, self.payer(ip, client.caller.is_some())).await?;
        if let Some(ip) = ip.filter(|_| is_solved && is_needed) {
            let verdict =
                self.throttles.solved.check_under(&self.control.state().rules, ip, Timestamp::now());
            self.refusals.enforce_on(client, verdict)?;
        }
        Ok(is_solved)
    }

    /// A caller is a server, so it is only ever told to slow down.
    fn refusal_unless_solved(
        &self,
        ip: IpAddr,
        caller: Option<&Caller>,
        now: Timestamp,
    ) -> Option<RefusalUnlessSolved> {
        let demands_captcha = self.demands_captcha();
        let (control, is_anonymous) = (self.control.state(), caller.is_none());
        let rules = &control.rules;
        self.probation.forgive(network::host(ip), rules.lifted_at(ip, now));
        if is_anonymous
            && !rules.is_spared(ip, now)
            && let Some(left) = self.probation.remaining(network::host(ip), now)
        {
            let problem = Problem::CaptchaRequired(Some(left));
            return Some(RefusalUnlessSolved {
                reason: Reason::Probation,
                problem,
                counts_towards_probation: true,
            });
        }
        if is_anonymous && demands_captcha {
            let problem = Problem::CaptchaRequired(None);
            return Some(RefusalUnlessSolved {
                reason: Reason::CaptchaRequired,
                problem,
                counts_towards_probation: false,
            });
        }
        let in_cluster = rules.check_network_through(caller.map(|caller| caller.name.as_str()), ip, now);
        let throttled =
            in_cluster.and_then(|()| self.throttles.networks.check_under(rules, ip, now)).err()?;
        let problem = match throttled.reason() {
            Reason::ListedLimit | Reason::NetworkBlocked if is_anonymous => {
                Problem::CaptchaRequired(Some(throttled.retry_after))
            }
            _ => Problem::Throttled(throttled.retry_after),
        };
        Some(RefusalUnlessSolved {
            reason: throttled.reason(),
            problem,
            counts_towards_probation: throttled.reason() != Reason::NetworkBlocked,
        })
    }
}
