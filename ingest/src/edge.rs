//! What every handler shares.

use std::num::NonZeroU32;
use std::sync::Arc;

use governor::Quota;
use ipnet::IpNet;
use resetd_shared::directory::Directory;
use resetd_shared::feedback::Feedback;
use resetd_shared::keys::{KeyRing, Purpose};
use resetd_shared::process::App;
use resetd_shared::throttle::{KeyedThrottle, NetworkThrottle, Throttled};
use resetd_shared::token::Tokens;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::accounts::Accounts;
use crate::pages::Pages;
use crate::problem::Problem;
use crate::refusals::Refusals;

/// Past this many checks and redemptions at once, more are refused rather than queued.
const MAX_REDEMPTIONS: u32 = 1024;
/// Generous for a person or an app that polls, and keeps one link from flooding its partition.
const PER_LINK: Quota = Quota::per_second(NonZeroU32::new(10).expect("positive"))
    .allow_burst(NonZeroU32::new(100).expect("positive"));

pub struct Edge {
    pub app: App,
    pub tokens: Tokens,
    pub feedback: Feedback,
    pub relay_keys: KeyRing,
    pub directory: Directory,
    pub accounts: Accounts,
    pub pages: Pages,
    pub refusals: Refusals,
    pub throttles: Throttles,
    redemptions: Arc<Semaphore>,
}

pub struct Throttles {
    pub networks: NetworkThrottle,
    pub callers: KeyedThrottle<String>,
    /// Tokens that are not well signed, or have expired, by address.
    pub bad_tokens: KeyedThrottle<IpNet>,
    /// By token and address, so that a thief cannot use up the owner's allowance.
    pub links: KeyedThrottle<(String, IpNet)>,
}

impl Edge {
    pub fn new(app: &App) -> anyhow::Result<Self> {
        let (config, limits) = (&app.config, &app.config.limits);
        Ok(Self {
            app: app.clone(),
            tokens: Tokens(KeyRing::load(&config.keys_dir, Purpose::Token)?),
            feedback: Feedback(KeyRing::load(&config.keys_dir, Purpose::Report)?),
            relay_keys: KeyRing::load(&config.keys_dir, Purpose::Relay)?,
            directory: Directory::open(config)?,
            accounts: Accounts::new(app),
            pages: Pages::new(config)?,
            refusals: Refusals::default(),
            throttles: Throttles {
                networks: NetworkThrottle::new(limits),
                callers: KeyedThrottle::new("caller_limit", Quota::per_second(limits.caller.per_second)),
                bad_tokens: KeyedThrottle::new("redeem_limit", Quota::per_minute(limits.redeem.per_minute)),
                links: KeyedThrottle::new("link_limit", PER_LINK),
            },
            redemptions: Arc::new(Semaphore::new(MAX_REDEMPTIONS as usize)),
        })
    }

    /// Turns a throttle's refusal into an answer, and counts it for the audit trail.
    pub fn enforce(&self, verdict: Result<(), Throttled>) -> Result<(), Problem> {
        verdict.map_err(|throttled| {
            self.refusals.count(throttled.name);
            Problem::Throttled(throttled.retry_after)
        })
    }

    pub fn redemption_slot(&self) -> Result<OwnedSemaphorePermit, Problem> {
        self.redemptions.clone().try_acquire_owned().map_err(|_| Problem::Unavailable)
    }

    /// Waits for those whose clients have hung up, too.
    pub async fn finish_redemptions(&self) {
        let _ = self.redemptions.acquire_many(MAX_REDEMPTIONS).await;
    }
}
