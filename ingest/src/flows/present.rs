//! Showing a token to its account. The token itself goes nowhere: only its claims do.

use std::net::IpAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use ipnet::IpNet;
use resetd_base::telemetry::metrics::{self, Counter};
use resetd_directory::{Account, Directory};
use resetd_log::Log;
use resetd_model::claims::{Claims, Context, TokenError};
use resetd_model::factor::Factor;
use resetd_model::network;
use resetd_model::reason::Reason;
use resetd_model::records::command::{Intent, Offer, Order, Presentation, Snapshot, Verdict};
use resetd_model::records::event::{Client, Failure, Proof, Release, Validation};
use resetd_model::request::Subject;
use resetd_model::time::Timestamp;
use resetd_runtime::reputation::Reputation;
use resetd_runtime::tokens::Tokens;
use secrecy::{ExposeSecret, SecretString};

use super::end_claim::ClaimEndings;
use crate::accounts_stage::{AccountsStage, command};
use crate::guards::fair_queue::Asker;
use crate::guards::link_history::{LinkHistory, LinkKey};
use crate::guards::redemption_slots::{LinkSlot, RedemptionSlots};
use crate::guards::refusal_counts::RefusalCounts;
use crate::guards::throttles::LinkThrottles;
use crate::problem::Problem;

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
    /// False if any site's page could have made a browser send it. It is then held against nobody.
    pub is_deliberate: bool,
    /// The same whenever one form is sent with one password. See [`Order::Inquire`].
    pub mark: Option<String>,
}

impl Holder {
    fn address(&self) -> IpNet {
        network::host(self.client.ip.unwrap_or(self.peer))
    }

    /// None for an app that does not say where its user is: all its users would share it.
    fn network(&self) -> Option<IpNet> {
        self.client.ip.map(network::subnet)
    }

    fn context(&self) -> Context {
        Context::new(self.device.as_deref(), self.client.ip)
    }
}

/// A token that is well signed and unexpired, with its account as the directory has it now.
pub struct Link {
    pub claims: Claims,
    /// None if the account is gone or disabled.
    pub account: Option<(Account, Snapshot)>,
    pub holder: Holder,
    key: LinkKey,
    _slot: LinkSlot,
}

impl Link {
    pub fn account(&self) -> Result<&(Account, Snapshot), Problem> {
        self.account.as_ref().ok_or(Problem::InvalidToken)
    }

    pub fn asker(&self) -> Asker<'_> {
        Asker { network: self.holder.network(), account: Some(&self.claims.sub), caller: None }
    }
}

/// What the account said of a token that is live.
pub struct LinkState {
    /// None if it did what was asked: allowed a push, or sent a fresh link.
    pub validation: Option<Validation>,
    pub offer: Offer,
    /// The id of the claim, if one was granted.
    pub claim_id: String,
}

impl LinkState {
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

    /// Whether the account might do more than repeat this answer.
    fn might_act_on(&self, intent: Intent, proof: Option<&Proof>) -> bool {
        let takes = |factor| {
            self.validation == Some(Validation::StepUpRequired) && self.offer.factors.contains(&factor)
        };
        match intent {
            Intent::Redeem | Intent::Delegate => {
                self.validation == Some(Validation::Valid) || proof.is_some_and(|proof| takes(proof.factor))
            }
            Intent::Push => takes(Factor::Push),
            Intent::Refresh => self.offer.can_refresh,
            Intent::Peek | Intent::Check => false,
        }
    }
}

pub struct PresentFlow {
    pub tokens: Arc<Tokens>,
    pub clock_skew: Duration,
    pub claim_ttl: Duration,
    pub directory: Arc<Directory>,
    pub can_check_passkeys: bool,
    pub reputation: Reputation,
    pub accounts: Arc<AccountsStage>,
    pub endings: Arc<ClaimEndings>,
    pub slots: RedemptionSlots,
    pub throttles: Arc<LinkThrottles>,
    pub history: LinkHistory,
    pub refusals: RefusalCounts,
    pub log: Arc<dyn Log>,
}

impl PresentFlow {
    /// Refuses what the signature, the clock and this replica's memory can, without troubling anything else.
    pub async fn open(&self, holder: Holder, intent: Intent) -> Result<Link, Problem> {
        self.slots.require_open()?;
        let claims = match self.tokens.verify(holder.token.expose_secret()) {
            Ok(claims) if !claims.is_expired(Timestamp::now(), self.clock_skew) => claims,
            refused => return Err(self.refuse(&holder, intent, refused).await),
        };
        self.throttles.check_link(&claims.jti, holder.address())?;
        if self.history.is_known_dead(&claims.jti) {
            FAILED.with_label_values(&["dead"]).inc();
            self.refusals.count(Reason::LinkLimit);
            return Err(Problem::InvalidToken);
        }
        let key = LinkKey::new(&claims, &holder.context());
        self.throttles.check_link_from_anywhere(&key)?;
        let slot = self.slots.take_for(&key, holder.network())?;
        // Before any claim, so that a directory which is down costs the link nothing.
        let account = self.directory.look_up(&Subject::UserId(claims.sub.clone())).await?;
        let account = account
            .filter(|account| account.user_id == claims.sub && !account.is_disabled())
            .and_then(|account| {
                let mut snapshot = account.snapshot().ok()?;
                if !self.can_check_passkeys {
                    snapshot
                        .factors
                        .iter_mut()
                        .filter(|factor| **factor == Factor::Webauthn)
                        .for_each(|factor| *factor = Factor::Unsupported);
                }
                Some((account, snapshot))
            });
        Ok(Link { claims, account, holder, key, _slot: slot })
    }

    /// `verified` has the claims of a link that has expired.
    async fn refuse(&self, holder: &Holder, intent: Intent, verified: Result<Claims, TokenError>) -> Problem {
        FAILED.with_label_values(&[if verified.is_ok() { "expired" } else { "forged" }]).inc();
        if intent == Intent::Peek || !holder.is_deliberate {
            // An owner who comes late is told so, whatever else has come from that address.
            return verified
                .map_or_else(|_| self.throttles.refuse_stray(holder.address()), |_| Problem::InvalidToken);
        }
        if let Err(throttled) = self.throttles.check_bad_token(&holder.client, holder.address()) {
            return throttled;
        }
        let detail = verified.as_ref().map_or_else(ToString::to_string, |_| "expired".to_owned());
        let (user_id, jti) = verified.map(|claims| (claims.sub, claims.jti)).ok().unzip();
        let failure = Failure::invalid_token(&detail, jti.as_deref(), &holder.client);
        self.refusals.bad_token(&*self.log, user_id.as_deref(), failure).await;
        Problem::InvalidToken
    }

    /// Anything but a `Peek` leaves an audit record, even if it is refused. So once a link has had its
    /// share of those, only what might take effect is passed on, and the rest is answered from a `Peek`.
    pub async fn present(
        &self,
        link: &Link,
        intent: Intent,
        proof: Option<Proof>,
    ) -> Result<LinkState, Problem> {
        if intent == Intent::Peek {
            return self.ask(link, intent, proof).await;
        }
        if !self.history.take_record(&link.key) {
            let peeked = self.ask(link, Intent::Peek, None).await;
            if !peeked.as_ref().is_ok_and(|state| state.might_act_on(intent, proof.as_ref())) {
                self.refusals.count(Reason::LinkLimit);
                return peeked;
            }
            self.throttles.check_late_use(&link.key)?;
        } else if !link.holder.is_deliberate {
            // A dead link's record would name the visitor's network.
            self.ask(link, Intent::Peek, None).await?;
        }
        self.ask(link, intent, proof).await
    }

    async fn ask(&self, link: &Link, intent: Intent, proof: Option<Proof>) -> Result<LinkState, Problem> {
        let client = &link.holder.client;
        let presentation = Presentation {
            jti: link.claims.jti.clone(),
            intent,
            bound: link.claims.ctx.clone(),
            presented: link.holder.context(),
            account: link.account.as_ref().map(|(_, snapshot)| snapshot.clone()),
            proof,
            is_listed: client.ip.is_some_and(|ip| self.reputation.is_listed(ip)),
            deadline: Timestamp::now() + self.accounts.max_wait,
            client: client.clone(),
        };
        let mut asking = command(&link.claims.sub, Order::Present(presentation));
        if let Some(mark) = link.holder.mark.as_ref().filter(|_| intent == Intent::Redeem) {
            asking.id = format!("{}.{mark}", asking.id);
        }
        let answer = self.accounts.ask(&asking).await.inspect_err(|_| {
            // The claim may yet be granted. This follows it into the same partition and undoes it.
            if matches!(intent, Intent::Redeem | Intent::Delegate) {
                self.endings.keep_sending(command(
                    &link.claims.sub,
                    Order::Release { claim_id: asking.id.clone(), reason: Release::Abandoned },
                ));
            }
        })?;
        match answer.verdict {
            Verdict::InvalidToken => {
                FAILED.with_label_values(&["dead"]).inc();
                self.history.note_dead(&link.claims.jti);
            }
            Verdict::Live(Validation::ContextMismatch) => {
                FAILED.with_label_values(&["context_mismatch"]).inc()
            }
            _ => {}
        }
        let validation = match answer.verdict {
            Verdict::Live(validation) => Some(validation),
            Verdict::Done => None,
            Verdict::InvalidToken | Verdict::Replaced => return Err(Problem::InvalidToken),
            Verdict::TooLate | Verdict::NoClaim => {
                tracing::warn!("the token worker took the command for too late; are the clocks in step?");
                return Err(Problem::Unavailable);
            }
        };
        Ok(LinkState { validation, offer: answer.offer, claim_id: asking.id })
    }

    /// What tells the link's account from others at its address, whose mails look alike: its user name, or its id
    /// if it has none and there are others.
    pub async fn name_of<'a>(&self, link: &'a Link) -> Result<Option<&'a str>, Problem> {
        let (account, snapshot) = link.account()?;
        if account.username().is_some() || self.directory.builtin().is_some() {
            return Ok(account.username());
        }
        let neighbours = self.directory.look_up_all(&Subject::Email(snapshot.email.clone())).await;
        Ok((!neighbours.is_ok_and(|all| all.len() <= 1)).then_some(account.user_id.as_str()))
    }

    /// Has the account mail a link that is bound to the holder's device and network.
    pub async fn send_fresh_link(&self, link: &Link) -> Result<(), Problem> {
        self.present(link, Intent::Refresh, None).await?.require_done()
    }
}
