//! Exchanging a typed code for its token. A wrong guess gets one answer, after one time, whether or not
//! the account exists.

use std::sync::Arc;
use std::time::{Duration, Instant};

use resetd_directory::{Directory, MAX_ACCOUNTS_PER_ADDRESS};
use resetd_model::claims::Context;
use resetd_model::id::short_digest;
use resetd_model::network;
use resetd_model::reason::Reason;
use resetd_model::records::command::{Guess, Order, Verdict};
use resetd_model::records::event::Client;
use resetd_model::request::Subject;
use resetd_runtime::codes::CodeRelay;
use secrecy::SecretString;
use tokio::task::JoinSet;

use crate::accounts_stage::{AccountsStage, command};
use crate::guards::fair_queue::{Asker, FairQueue};
use crate::guards::redemption_slots::RedemptionSlots;
use crate::guards::refusal_counts::RefusalCounts;
use crate::guards::throttles::LinkThrottles;
use crate::problem::Problem;

pub const AT_ONCE: usize = 128;
/// A refusal takes a whole number of these. One is longer than a healthy directory and log need.
const REFUSAL_STEP: Duration = Duration::from_millis(500);

/// A code, and who has typed it.
pub struct Typed {
    pub subject: Subject,
    pub challenge: String,
    pub code: String,
    pub device: Option<String>,
    pub client: Client,
}

pub struct CodeFlow {
    pub relay: CodeRelay,
    pub directory: Arc<Directory>,
    pub accounts: Arc<AccountsStage>,
    pub slots: RedemptionSlots,
    pub turns: FairQueue,
    pub throttles: Arc<LinkThrottles>,
    pub refusals: RefusalCounts,
}

impl CodeFlow {
    pub async fn exchange(&self, typed: Typed) -> Result<SecretString, Problem> {
        self.slots.require_open()?;
        // An app that does not say where its users are is held only to its own limit, or they would all share one.
        if let Some(ip) = typed.client.ip {
            self.throttles.check_guess(&typed.client, network::host(ip))?;
        }
        let started = Instant::now();
        let result = self.ask(&typed).await;
        if let Err(problem) = &result {
            if matches!(problem, Problem::InvalidCode) {
                self.refusals.count(Reason::InvalidCode);
            }
            let steps = started.elapsed().div_duration_f64(REFUSAL_STEP).floor() + 1.0;
            tokio::time::sleep_until((started + REFUSAL_STEP.mul_f64(steps)).into()).await;
        }
        result
    }

    async fn ask(
        &self,
        Typed { subject, challenge, code, device, client, .. }: &Typed,
    ) -> Result<SecretString, Problem> {
        let asker = Asker {
            network: client.ip.map(network::subnet),
            caller: client.caller.as_deref(),
            account: None,
        };
        let _turn = self.turns.turn(asker).await?;
        let found = self.directory.look_up_all(subject).await?.into_iter().take(MAX_ACCOUNTS_PER_ADDRESS);
        let mut owners: Vec<(String, Option<String>)> = found
            .map(|account| (account.user_id.clone(), account.snapshot().ok().and_then(|it| it.locale)))
            .collect();
        // Nobody is asked like anybody, so that an outage tells no more than a refusal does.
        if owners.is_empty() {
            owners.push((short_digest(subject.canonical()), None));
        }
        let (digest, ctx) = (self.relay.digest(challenge, code)?, Context::new(device.as_deref(), client.ip));
        let mut asked = JoinSet::new();
        for (user_id, locale) in owners {
            let (challenge, digest, ctx, client) =
                (challenge.clone(), digest.clone(), ctx.clone(), client.clone());
            let (accounts, guess) =
                (self.accounts.clone(), Order::Guess(Guess { challenge, digest, ctx, locale, client }));
            asked.spawn(async move { accounts.ask_for_token(&command(&user_id, guess)).await });
        }
        let mut refusal = Problem::InvalidCode;
        for reply in asked.join_all().await {
            match reply {
                Ok(reply) if reply.answer.verdict == Verdict::Done => {
                    let token = reply
                        .sealed_token
                        .and_then(|sealed| self.relay.open(&sealed, &reply.answer.command_id));
                    return token.ok_or(Problem::Unavailable);
                }
                Ok(_) => {}
                Err(error) => refusal = error.into(),
            }
        }
        Err(refusal)
    }
}
