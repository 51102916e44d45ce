//! How often an address may ask for a link, and how often a link may be used.

use std::num::NonZeroU32;

use governor::Quota;
use ipnet::IpNet;
use resetd_base::config::Limits;
use resetd_model::reason::Reason;
use resetd_model::records::event::Client;
use resetd_runtime::reputation::Reputation;
use resetd_runtime::throttle::{KeyedThrottle, NetworkThrottle};

use super::link_history::LinkKey;
use super::refusal_counts::RefusalCounts;
use crate::problem::Problem;

/// Generous for a person or an app that polls, and keeps one link from flooding its partition.
const PER_LINK: Quota = Quota::per_second(NonZeroU32::new(10).expect("positive"))
    .allow_burst(NonZeroU32::new(100).expect("positive"));
const PER_LINK_FROM_ANYWHERE: Quota = Quota::per_second(NonZeroU32::new(20).expect("positive"))
    .allow_burst(NonZeroU32::new(200).expect("positive"));
const LATE_USES: Quota = Quota::per_minute(NonZeroU32::new(2).expect("positive"))
    .allow_burst(NonZeroU32::new(20).expect("positive"));

pub struct RequestThrottles {
    pub networks: NetworkThrottle,
    /// CAPTCHAs to check, good or bad, by address.
    pub solutions: KeyedThrottle<IpNet>,
    /// Requests that needed their CAPTCHA.
    pub solved: NetworkThrottle,
}

impl RequestThrottles {
    pub fn new(limits: &Limits, reputation: Reputation) -> Self {
        Self {
            networks: NetworkThrottle::new(limits, reputation),
            solutions: KeyedThrottle::new(
                Reason::CaptchaLimit.name(),
                Quota::per_minute(limits.redeem.per_minute),
            ),
            solved: NetworkThrottle::new(limits, Reputation::default()),
        }
    }
}

pub struct LinkThrottles {
    bad_tokens: KeyedThrottle<IpNet>,
    guesses: KeyedThrottle<IpNet>,
    /// Every bad token draws on this, and only stray ones are refused by it.
    stray_tokens: KeyedThrottle<IpNet>,
    links: KeyedThrottle<(String, IpNet)>,
    links_from_anywhere: KeyedThrottle<LinkKey>,
    late_uses: KeyedThrottle<LinkKey>,
    refusals: RefusalCounts,
}

impl LinkThrottles {
    pub fn new(limits: &Limits, refusals: RefusalCounts) -> Self {
        let bad_tokens = Quota::per_minute(limits.redeem.per_minute);
        Self {
            bad_tokens: KeyedThrottle::new(Reason::RedeemLimit.name(), bad_tokens),
            guesses: KeyedThrottle::new(Reason::RedeemLimit.name(), bad_tokens),
            stray_tokens: KeyedThrottle::new(Reason::StrayLink.name(), bad_tokens),
            links: KeyedThrottle::new(Reason::LinkLimit.name(), PER_LINK),
            links_from_anywhere: KeyedThrottle::new(Reason::LinkLimit.name(), PER_LINK_FROM_ANYWHERE),
            late_uses: KeyedThrottle::new(Reason::LinkLimit.name(), LATE_USES),
            refusals,
        }
    }

    /// Tokens that are not well signed, or have expired, count by address.
    pub fn check_bad_token(&self, client: &Client, address: IpNet) -> Result<(), Problem> {
        self.refusals.enforce_on(client, self.bad_tokens.check(&address))?;
        let _ = self.stray_tokens.check(&address);
        Ok(())
    }

    /// Typed codes, right or wrong, have an allowance of the same size.
    pub fn check_guess(&self, client: &Client, address: IpNet) -> Result<(), Problem> {
        self.refusals.enforce_on(client, self.guesses.check(&address))
    }

    /// The answer to a bad token that another site's page may have sent. Its limit is apart from all that
    /// the visitor needs, and it is held against no network.
    pub fn refuse_stray(&self, address: IpNet) -> Problem {
        self.refusals.count(Reason::StrayLink);
        let verdict = self.stray_tokens.check(&address);
        verdict.map_or_else(|throttled| Problem::Throttled(throttled.retry_after), |()| Problem::InvalidToken)
    }

    /// By token and address, so that a thief cannot use up the owner's allowance.
    pub fn check_link(&self, jti: &str, address: IpNet) -> Result<(), Problem> {
        self.refusals.enforce(self.links.check(&(jti.to_owned(), address)))
    }

    pub fn check_link_from_anywhere(&self, link: &LinkKey) -> Result<(), Problem> {
        self.refusals.enforce(self.links_from_anywhere.check(link))
    }

    /// For a use that must have its record, by a link that has had its share of them.
    pub fn check_late_use(&self, link: &LinkKey) -> Result<(), Problem> {
        self.refusals.enforce(self.late_uses.check(link))
    }
}
