//! Showing a token to its account. The token itself goes nowhere: only its claims do.

use std::net::IpAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use resetd_shared::directory::{Account, Factor};
use resetd_shared::network;
use resetd_shared::records::command::{Command, Intent, Offer, Order, Presentation, Snapshot, Verdict};
use resetd_shared::records::event::{Client, Failure, Proof, Release, Validation};
use resetd_shared::request::Subject;
use resetd_shared::telemetry::metrics::{self, Counter};
use resetd_shared::time::Timestamp;
use resetd_shared::token::{Claims, Context};
use secrecy::{ExposeSecret, SecretString};
use tokio::sync::OwnedSemaphorePermit;

use crate::accounts::command;
use crate::edge::Edge;
use crate::problem::Problem;

const INSIST_EVERY: Duration = Duration::from_millis(500);

static FAILED: Counter = LazyLock::new(|| {
    metrics::counter(
        "resetd_failed_validations_total",
        "Tokens that were shown and not accepted",
        &["reason"],
    )
});

pub fn start_metrics() {
    for reason in ["forged", "expired", "dead", "context_mismatch"] {
        FAILED.with_label_values(&[reason]);
    }
}

/// A token, and who is holding it up.
#[derive(Clone)]
pub struct Holder {
    pub token: SecretString,
    pub device: Option<String>,
    pub client: Client,
    /// The connection's address, which for a caller is not the user's.
    pub peer: IpAddr,
}

/// A token that is well signed and unexpired, with its account as the directory has it now.
pub struct Link {
    pub claims: Claims,
    /// None if the account is gone or disabled.
    pub account: Option<(Account, Snapshot)>,
    pub holder: Holder,
    _slot: OwnedSemaphorePermit,
}

/// What the account said of a token that is live.
pub struct Standing {
    /// None if it did what was asked: allowed a push, or sent a fresh link.
    pub validation: Option<Validation>,
    pub offer: Offer,
    /// The id of the claim, if one was granted.
    pub claim_id: String,
}

impl Standing {
    pub fn require_valid(&self) -> Result<(), Problem> {
        let step_up = |result: Option<&'static str>| {
            Err(Problem::StepUpRequired { factors: self.offer.factors.clone(), result })
        };
        match self.validation {
            Some(Validation::Valid) => Ok(()),
            Some(Validation::ContextMismatch) => {
                Err(Problem::ContextMismatch { can_refresh: self.offer.can_refresh })
            }
            Some(Validation::StepUpRequired) => step_up(None),
            Some(Validation::WrongFactor) => step_up(Some("wrong")),
            Some(Validation::TooManyAttempts) => Err(Problem::TooManyAttempts),
            Some(Validation::InProgress) => Err(Problem::InProgress),
            None => Err(Problem::Unavailable),
        }
    }

    pub fn require_done(&self) -> Result<(), Problem> {
        self.validation.map_or(Ok(()), |_| self.require_valid().and(Err(Problem::NotNeeded)))
    }
}

impl Link {
    /// Refuses what the signature and the clock can refuse without troubling anything else.
    /// A `Peek` leaves no record of its own.
    pub async fn open(edge: &Edge, holder: Holder, intent: Intent) -> Result<Self, Problem> {
        let slot = edge.redemption_slot()?;
        let address = network::host(holder.client.ip.unwrap_or(holder.peer));
        let claims = match edge.tokens.verify(holder.token.expose_secret()) {
            Ok(claims) if !claims.is_expired(Timestamp::now(), edge.app.config.token.clock_skew) => claims,
            refused => {
                FAILED.with_label_values(&[if refused.is_ok() { "expired" } else { "forged" }]).inc();
                edge.enforce_on(&holder.client, edge.throttles.bad_tokens.check(&address))?;
                if intent != Intent::Peek {
                    let (detail, expired) = (
                        refused.as_ref().map_or_else(ToString::to_string, |_| "expired".to_owned()),
                        refused.as_ref().ok(),
                    );
                    let failure = Failure::invalid_token(
                        &detail,
                        expired.map(|claims| claims.jti.as_str()),
                        &holder.client,
                    );
                    edge.refusals
                        .bad_token(&*edge.app.log, expired.map(|claims| claims.sub.as_str()), failure)
                        .await;
                } else if refused.is_err() {
                    edge.refusals.count_from("invalid_token", &holder.client);
                }
                return Err(Problem::InvalidToken);
            }
        };
        edge.enforce(edge.throttles.links.check(&(claims.jti.clone(), address)))?;
        // Before any claim, so that a directory which is down costs the link nothing.
        let account = edge.directory.look_up(&Subject::UserId(claims.sub.clone())).await?;
        let account = account
            .filter(|account| account.user_id == claims.sub && !account.is_disabled())
            .and_then(|account| {
                let mut snapshot = account.snapshot().ok()?;
                if edge.webauthn.is_none() || account.passkeys().is_empty() {
                    snapshot
                        .factors
                        .iter_mut()
                        .filter(|factor| **factor == Factor::Webauthn)
                        .for_each(|factor| *factor = Factor::Unsupported);
                }
                Some((account, snapshot))
            });
        Ok(Self { claims, account, holder, _slot: slot })
    }

    pub fn account(&self) -> Result<&(Account, Snapshot), Problem> {
        self.account.as_ref().ok_or(Problem::InvalidToken)
    }

    pub async fn present(
        &self,
        edge: &Arc<Edge>,
        intent: Intent,
        proof: Option<Proof>,
    ) -> Result<Standing, Problem> {
        let Holder { device, client, .. } = &self.holder;
        let presentation = Presentation {
            jti: self.claims.jti.clone(),
            intent,
            bound: self.claims.ctx.clone(),
            presented: Context::new(device.as_deref(), client.ip),
            account: self.account.as_ref().map(|(_, snapshot)| snapshot.clone()),
            proof,
            is_listed: client.ip.is_some_and(|ip| edge.reputation.is_listed(ip)),
            deadline: Timestamp::now() + edge.accounts.patience,
            client: client.clone(),
        };
        let asking = command(&self.claims.sub, Order::Present(presentation));
        let answer = edge.accounts.ask(&asking).await.inspect_err(|_| {
            // The claim may yet be granted. This follows it into the same partition and undoes it.
            if matches!(intent, Intent::Redeem | Intent::Delegate) {
                insist(
                    edge,
                    command(
                        &self.claims.sub,
                        Order::Release { claim_id: asking.id.clone(), reason: Release::Abandoned },
                    ),
                );
            }
        })?;
        match answer.verdict {
            Verdict::InvalidToken => FAILED.with_label_values(&["dead"]).inc(),
            Verdict::Live(Validation::ContextMismatch) => {
                FAILED.with_label_values(&["context_mismatch"]).inc()
            }
            _ => {}
        }
        let validation = match answer.verdict {
            Verdict::Live(validation) => Some(validation),
            Verdict::Done => None,
            Verdict::InvalidToken => return Err(Problem::InvalidToken),
            Verdict::TooLate | Verdict::NoClaim => {
                tracing::warn!("the token worker took the command for too late; are the clocks in step?");
                return Err(Problem::Unavailable);
            }
        };
        Ok(Standing { validation, offer: answer.offer, claim_id: asking.id })
    }
}

/// Keeps sending a claim's ending until the log takes it. The lapse would settle the claim too,
/// but only this process knows for certain how it ended. Repeats do no harm.
pub fn insist(edge: &Arc<Edge>, ending: Command) {
    let (edge, slot, mut sending) = (edge.clone(), edge.redemption_slot(), edge.accounts.tell(&ending));
    tokio::spawn(async move {
        while sending.await.is_err() && slot.is_ok() && !edge.app.stop.is_cancelled() {
            tokio::time::sleep(INSIST_EVERY).await;
            sending = edge.accounts.tell(&ending);
        }
    });
}
