//! Checking and redeeming a token: claim the account, set the password, complete.
//!
//! The password goes from here straight to the directory, and the token goes nowhere.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use resetd_shared::directory::{DirectoryError, PasswordChange};
use resetd_shared::id::random_id;
use resetd_shared::network;
use resetd_shared::records::command::{Command, Intent, Order, Presentation, Verdict};
use resetd_shared::records::event::{Client, Failure, Release, Validation};
use resetd_shared::request::Subject;
use resetd_shared::time::Timestamp;
use resetd_shared::token::{Claims, Context};
use secrecy::{ExposeSecret, SecretString};

use crate::edge::Edge;
use crate::problem::Problem;

pub const MAX_PASSWORD_BYTES: usize = 1024;
const INSIST_EVERY: Duration = Duration::from_millis(500);

/// A token, and who is holding it up.
pub struct Holder {
    pub token: SecretString,
    pub device: Option<String>,
    pub client: Client,
    /// The connection's address, which for a caller is not the user's.
    pub peer: IpAddr,
}

/// A token that is live.
pub struct Checked {
    pub claims: Claims,
    pub validation: Validation,
    pub factors: Vec<String>,
    /// The id of the claim, if one was granted.
    claim_id: String,
    password_digest: Option<String>,
}

/// Spends nothing. A `Peek` also records nothing.
pub async fn check(edge: &Arc<Edge>, holder: &Holder, intent: Intent) -> Result<Checked, Problem> {
    let _slot = edge.redemption_slot()?;
    present(edge, holder, intent).await
}

/// With no password, the caller is to set it. Returns the token's claims.
pub async fn redeem(
    edge: &Arc<Edge>,
    holder: Holder,
    password: Option<SecretString>,
) -> Result<Claims, Problem> {
    let (edge, slot) = (edge.clone(), edge.redemption_slot()?);
    // A task of its own, so that a client which hangs up cannot leave the work half done.
    let work = tokio::spawn(async move {
        let _slot = slot;
        let checked =
            present(&edge, &holder, if password.is_some() { Intent::Redeem } else { Intent::Delegate })
                .await?;
        as_refusal(checked.validation)?;
        if let Some(password) = &password {
            change_password(&edge, &checked, password).await?;
        }
        Ok(checked.claims)
    });
    work.await.unwrap_or(Err(Problem::Unavailable))
}

pub fn as_refusal(validation: Validation) -> Result<(), Problem> {
    match validation {
        Validation::Valid => Ok(()),
        Validation::ContextMismatch => Err(Problem::ContextMismatch),
        Validation::StepUpRequired => Err(Problem::StepUpRequired),
        Validation::InProgress => Err(Problem::InProgress),
    }
}

/// A caller reports that it has set the password.
pub async fn complete(edge: &Edge, caller: &str, user_id: &str, jti: Option<String>) -> Result<(), Problem> {
    let _slot = edge.redemption_slot()?;
    match edge
        .accounts
        .ask(&command(user_id, Order::CompleteDelegated { caller: caller.to_owned(), jti }))
        .await?
    {
        Verdict::Done => Ok(()),
        _ => Err(Problem::NothingToComplete),
    }
}

fn command(user_id: &str, order: Order) -> Command {
    Command::new(&random_id(), Some(user_id), Timestamp::now(), order)
}

/// Refuses what the signature and the clock can refuse, without troubling anything else.
async fn authenticate(edge: &Edge, holder: &Holder, intent: Intent) -> Result<Claims, Problem> {
    let address = network::host(holder.client.ip.unwrap_or(holder.peer));
    let (detail, expired) = match edge.tokens.verify(holder.token.expose_secret()) {
        Ok(claims) if claims.is_expired(Timestamp::now(), edge.app.config.token.clock_skew) => {
            ("expired".to_owned(), Some(claims))
        }
        Ok(claims) => {
            return edge.enforce(edge.throttles.links.check(&(claims.jti.clone(), address))).map(|()| claims);
        }
        Err(error) => (error.to_string(), None),
    };
    edge.enforce(edge.throttles.bad_tokens.check(&address))?;
    if intent != Intent::Peek {
        let failure = Failure::invalid_token(
            &detail,
            expired.as_ref().map(|claims| claims.jti.as_str()),
            &holder.client,
        );
        edge.refusals
            .bad_token(&*edge.app.log, expired.as_ref().map(|claims| claims.sub.as_str()), failure)
            .await;
    }
    Err(Problem::InvalidToken)
}

async fn present(edge: &Arc<Edge>, holder: &Holder, intent: Intent) -> Result<Checked, Problem> {
    let claims = authenticate(edge, holder, intent).await?;
    // Before the claim, so that a directory which is down costs the link nothing.
    let account = edge.directory.look_up(&Subject::UserId(claims.sub.clone())).await?;
    let account = account.filter(|account| account.user_id == claims.sub && !account.is_disabled());
    let account = account.and_then(|account| account.snapshot().ok());
    let factors = account.as_ref().map(|account| account.factors.clone()).unwrap_or_default();
    let password_digest = account.as_ref().map(|account| account.credential.password.clone());
    let presentation = Presentation {
        jti: claims.jti.clone(),
        intent,
        bound: claims.ctx.clone(),
        presented: Context::new(holder.device.as_deref(), holder.client.ip),
        account,
        deadline: Timestamp::now() + edge.accounts.patience,
        client: holder.client.clone(),
    };
    let asking = command(&claims.sub, Order::Present(presentation));
    match edge.accounts.ask(&asking).await {
        Ok(Verdict::Live(validation)) => {
            Ok(Checked { claims, validation, factors, claim_id: asking.id, password_digest })
        }
        Ok(Verdict::InvalidToken) => Err(Problem::InvalidToken),
        Ok(verdict) => {
            tracing::warn!(
                ?verdict,
                "the token worker took the command for too late; are the clocks in step?"
            );
            Err(Problem::Unavailable)
        }
        Err(error) => {
            // The claim may yet be granted. This follows it into the same partition and undoes it.
            if matches!(intent, Intent::Redeem | Intent::Delegate) {
                insist(
                    edge,
                    command(&claims.sub, Order::Release { claim_id: asking.id, reason: Release::Abandoned }),
                );
            }
            Err(error.into())
        }
    }
}

async fn change_password(
    edge: &Arc<Edge>,
    checked: &Checked,
    password: &SecretString,
) -> Result<(), Problem> {
    let (user_id, claim_id) = (&checked.claims.sub, checked.claim_id.clone());
    let mut outcome = edge.directory.set_password(user_id, password).await;
    // A proxy may answer 503 after the directory has done the work, so a refusal is checked.
    if let Err(DirectoryError::Refused(why)) = &outcome {
        match edge.directory.look_up(&Subject::UserId(user_id.clone())).await {
            Ok(Some(account)) if Some(account.password_digest()) != checked.password_digest => {
                outcome = Ok(PasswordChange::Changed)
            }
            Ok(_) => {}
            Err(_) => outcome = Err(DirectoryError::Unknown(why.clone())),
        }
    }
    let (order, result) = match outcome {
        Ok(PasswordChange::Changed) => (Order::Complete { claim_id }, Ok(())),
        Ok(PasswordChange::Rejected(why)) => (
            Order::Release { claim_id, reason: Release::PasswordRejected },
            Err(Problem::PasswordRejected(why)),
        ),
        Err(error @ DirectoryError::Refused(_)) => {
            (Order::Release { claim_id, reason: Release::DirectoryRefused }, Err(error.into()))
        }
        // The claim stands until it lapses; the token worker then asks the directory what happened.
        Err(error @ DirectoryError::Unknown(_)) => return Err(error.into()),
    };
    // Once it is in the log, it is ahead of whatever the client does next.
    let ending = command(user_id, order);
    if edge.accounts.tell(&ending).await.is_err() {
        insist(edge, ending);
    }
    result
}

/// Keeps sending a claim's ending until the log takes it. The lapse would settle the claim too,
/// but only this process knows for certain how it ended. Repeats do no harm.
fn insist(edge: &Arc<Edge>, ending: Command) {
    let (edge, slot, mut sending) = (edge.clone(), edge.redemption_slot(), edge.accounts.tell(&ending));
    tokio::spawn(async move {
        while sending.await.is_err() && slot.is_ok() && !edge.app.stop.is_cancelled() {
            tokio::time::sleep(INSIST_EVERY).await;
            sending = edge.accounts.tell(&ending);
        }
    });
}
