//! What every handler shares.

use std::num::NonZeroU32;
use std::sync::Arc;

use governor::Quota;
use ipnet::IpNet;
use resetd_shared::directory::Directory;
use resetd_shared::feedback::Feedback;
use resetd_shared::keys::{Keys, Purpose, Sealer};
use resetd_shared::process::App;
use resetd_shared::records::event::Client;
use resetd_shared::reputation::Reputation;
use resetd_shared::throttle::{KeyedThrottle, NetworkThrottle, Throttled};
use resetd_shared::token::Tokens;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::accounts::Accounts;
use crate::captcha::Captcha;
use crate::openapi::Document;
use crate::pages::Pages;
use crate::probation::Probation;
use crate::problem::Problem;
use crate::refusals::Refusals;
use crate::step_up::webauthn;
use crate::ticket::Tickets;
use crate::work::Workers;

/// Past this many checks and redemptions at once, more are refused rather than queued.
const MAX_REDEMPTIONS: u32 = 1024;
/// Generous for a person or an app that polls, and keeps one link from flooding its partition.
const PER_LINK: Quota = Quota::per_second(NonZeroU32::new(10).expect("positive"))
    .allow_burst(NonZeroU32::new(100).expect("positive"));

pub struct Edge {
    pub app: App,
    pub tokens: Tokens,
    pub feedback: Feedback,
    pub relay_keys: Keys,
    pub tickets: Tickets,
    /// Only with the built-in directory.
    pub factor_secrets: Option<Sealer>,
    pub webauthn: Option<webauthn_rs::Webauthn>,
    pub captcha: Captcha,
    pub reputation: Reputation,
    pub probation: Probation,
    pub workers: Workers,
    pub directory: Directory,
    pub accounts: Accounts,
    pub pages: Pages,
    pub description: Document,
    pub refusals: Refusals,
    pub throttles: Throttles,
    redemptions: Arc<Semaphore>,
}

pub struct Throttles {
    pub networks: NetworkThrottle,
    /// CAPTCHAs to check, good or bad, by address.
    pub solutions: KeyedThrottle<IpNet>,
    /// Requests that needed their CAPTCHA.
    pub solved: NetworkThrottle,
    pub callers: KeyedThrottle<String>,
    /// Tokens that are not well signed, or have expired, by address.
    pub bad_tokens: KeyedThrottle<IpNet>,
    /// By token and address, so that a thief cannot use up the owner's allowance.
    pub links: KeyedThrottle<(String, IpNet)>,
}

impl Edge {
    pub fn new(app: &App) -> anyhow::Result<Self> {
        let (config, limits) = (&app.config, &app.config.limits);
        let captcha = Captcha::new(app)?;
        crate::present::start_metrics();
        Ok(Self {
            app: app.clone(),
            tokens: Tokens::for_verifying(app)?,
            feedback: Feedback(Keys::follow(app, Purpose::Report)?),
            relay_keys: Keys::follow(app, Purpose::Relay)?,
            directory: Directory::open(config)?,
            accounts: Accounts::new(app),
            pages: Pages::new(config, &captcha)?,
            description: crate::routes::describe(config),
            captcha,
            tickets: Tickets(Sealer(Keys::follow(app, Purpose::State)?)),
            factor_secrets: config
                .directory
                .url
                .is_none()
                .then(|| Keys::follow(app, Purpose::Factors).map(Sealer))
                .transpose()?,
            webauthn: webauthn::relying_party(config)?,
            reputation: app.reputation()?,
            probation: Probation::new(limits.ip.escalate_after.get()),
            workers: Workers::new(),
            refusals: Refusals::default(),
            throttles: Throttles {
                networks: NetworkThrottle::new(limits, app.reputation()?),
                solutions: KeyedThrottle::new("captcha_limit", Quota::per_minute(limits.redeem.per_minute)),
                solved: NetworkThrottle::new(limits, Reputation::default()),
                callers: KeyedThrottle::new("caller_limit", Quota::per_second(limits.caller.per_second)),
                bad_tokens: KeyedThrottle::new("redeem_limit", Quota::per_minute(limits.redeem.per_minute)),
                links: KeyedThrottle::new("link_limit", PER_LINK),
            },
            redemptions: Arc::new(Semaphore::new(MAX_REDEMPTIONS as usize)),
        })
    }

    /// Turns a throttle's refusal into an answer, and counts it for the audit trail.
    pub fn enforce(&self, verdict: Result<(), Throttled>) -> Result<(), Problem> {
        self.enforce_on(&Client::default(), verdict)
    }

    pub fn enforce_on(&self, client: &Client, verdict: Result<(), Throttled>) -> Result<(), Problem> {
        verdict.map_err(|throttled| {
            self.refusals.count_from(throttled.name, client);
            Problem::Throttled(throttled.retry_after)
        })
    }

    pub fn redemption_slot(&self) -> Result<OwnedSemaphorePermit, Problem> {
        // Until the control topic is read, a retired key would still pass.
        self.redemptions
            .clone()
            .try_acquire_owned()
            .ok()
            .filter(|_| self.app.control.is_loaded())
            .ok_or(Problem::Unavailable)
    }

    /// Waits for those whose clients have hung up, too.
    pub async fn finish_redemptions(&self) {
        let _ = self.redemptions.acquire_many(MAX_REDEMPTIONS).await;
    }
}
