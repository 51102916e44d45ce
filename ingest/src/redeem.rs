//! Redeeming a link: judge the password, claim the account, check the factor, set the password,
//! complete. The password goes from here straight to the directory.

use std::sync::Arc;

use resetd_shared::directory::{DirectoryError, PasswordChange};
use resetd_shared::records::command::{Intent, Order, Verdict};
use resetd_shared::records::event::Release;
use resetd_shared::request::Subject;
use resetd_shared::token::Claims;
use secrecy::{ExposeSecret, SecretString};

use crate::accounts::command;
use crate::edge::Edge;
use crate::password::{self, Weakness};
use crate::present::{Holder, Link, insist};
use crate::problem::Problem;
use crate::step_up::{Answer, push};

/// With no password, the caller is to set it. Returns the token's claims.
pub async fn redeem(
    edge: &Arc<Edge>,
    holder: Holder,
    password: Option<SecretString>,
    answer: Option<Answer>,
) -> Result<Claims, Problem> {
    let edge = edge.clone();
    // A task of its own, so that a client which hangs up cannot leave the work half done.
    let work = tokio::spawn(async move {
        let intent = if password.is_some() { Intent::Redeem } else { Intent::Delegate };
        let link = Link::open(&edge, holder, intent).await?;
        // What the holder can mend at no cost is found first. It is told only to someone whose link is live.
        if let Some(obstacle) = obstacle(&edge, &link, password.clone(), answer.as_ref()).await? {
            let standing = link.present(&edge, Intent::Peek, None).await?;
            return Err(match (standing.require_valid(), obstacle) {
                (Err(step_up @ Problem::StepUpRequired { .. }), _) if answer.is_none() => step_up,
                (Ok(()) | Err(Problem::StepUpRequired { .. }), Obstacle::Weak(weakness)) => {
                    Problem::PasswordRejected(weakness)
                }
                (Ok(()) | Err(Problem::StepUpRequired { .. }), Obstacle::PushPending) => {
                    Problem::StepUpRequired { factors: standing.offer.factors, result: Some("pending") }
                }
                (Err(other), _) => other,
            });
        }
        claim_and_finish(&edge, &link, intent, password, answer).await.map(|()| link.claims)
    });
    work.await.unwrap_or(Err(Problem::Unavailable))
}

enum Obstacle {
    Weak(Weakness),
    PushPending,
}

async fn obstacle(
    edge: &Edge,
    link: &Link,
    password: Option<SecretString>,
    answer: Option<&Answer>,
) -> Result<Option<Obstacle>, Problem> {
    if let (Some(password), Some((_, snapshot))) = (password, &link.account) {
        let shortest = password::shortest(&edge.app.config, !snapshot.factors.is_empty());
        let context =
            [snapshot.email.expose(), &link.claims.sub, &edge.app.config.brand.name].map(str::to_owned);
        if let Err(weakness) =
            edge.workers.run(move || password::check(password.expose_secret(), shortest, &context)).await?
        {
            return Ok(Some(Obstacle::Weak(weakness)));
        }
    }
    let Some(Answer::Push { challenge }) = answer else { return Ok(None) };
    Ok(push::outcome(edge, &link.claims, challenge).await?.is_none().then_some(Obstacle::PushPending))
}

async fn claim_and_finish(
    edge: &Arc<Edge>,
    link: &Link,
    intent: Intent,
    password: Option<SecretString>,
    answer: Option<Answer>,
) -> Result<(), Problem> {
    let user_id = &link.claims.sub;
    let standing =
        link.present(edge, intent, answer.as_ref().map(|answer| answer.proof(edge, user_id))).await?;
    standing.require_valid()?;
    let (claim_id, factors, (account, snapshot)) =
        (standing.claim_id, standing.offer.factors, link.account()?);
    let release = |reason: Release, problem: Problem| {
        (Order::Release { claim_id: claim_id.clone(), reason }, Err(problem))
    };
    let is_proven = match &answer {
        _ if factors.is_empty() => Ok(true),
        Some(answer) => answer.is_right(edge, &link.claims, account).await,
        None => Ok(false),
    };
    let (ending, result) = match (is_proven, password) {
        (Err(problem), _) => release(Release::FactorUnavailable, problem),
        (Ok(false), _) => {
            release(Release::WrongFactor, Problem::StepUpRequired { factors, result: Some("wrong") })
        }
        (Ok(true), None) => return Ok(()),
        (Ok(true), Some(password)) => {
            match set_password(edge, user_id, &password, &snapshot.credential.password).await {
                Ok(PasswordChange::Changed) => (Order::Complete { claim_id: claim_id.clone() }, Ok(())),
                Ok(PasswordChange::Rejected(why)) => {
                    release(Release::PasswordRejected, Problem::PasswordRejected(Weakness::Refused(why)))
                }
                Err(error @ DirectoryError::Refused(_)) => release(Release::DirectoryRefused, error.into()),
                // The claim stands until it lapses; the token worker then asks the directory what happened.
                Err(error @ DirectoryError::Unknown(_)) => return Err(error.into()),
            }
        }
    };
    // Once it is in the log, it is ahead of whatever the client does next.
    let ending = command(user_id, ending);
    if edge.accounts.tell(&ending).await.is_err() {
        insist(edge, ending);
    }
    result
}

/// A proxy may answer 503 after the directory has done the work, so a refusal is checked.
async fn set_password(
    edge: &Edge,
    user_id: &str,
    password: &SecretString,
    old_digest: &str,
) -> Result<PasswordChange, DirectoryError> {
    match edge.directory.set_password(user_id, password).await {
        Err(DirectoryError::Refused(why)) => {
            match edge.directory.look_up(&Subject::UserId(user_id.to_owned())).await {
                Ok(Some(account)) if account.password_digest() != old_digest => Ok(PasswordChange::Changed),
                Ok(_) => Err(DirectoryError::Refused(why)),
                Err(_) => Err(DirectoryError::Unknown(why)),
            }
        }
        other => other,
    }
}

/// A caller reports that it has set the password.
pub async fn complete(edge: &Edge, caller: &str, user_id: &str, jti: Option<String>) -> Result<(), Problem> {
    let _slot = edge.redemption_slot()?;
    match edge
        .accounts
        .ask(&command(user_id, Order::CompleteDelegated { caller: caller.to_owned(), jti }))
        .await?
        .verdict
    {
        Verdict::Done => Ok(()),
        _ => Err(Problem::NothingToComplete),
    }
}
