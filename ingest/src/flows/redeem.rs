//! Redeeming a link: judge the password, claim the account, check the factor, set the password,
//! complete. The password goes from here straight to the directory.

use std::sync::Arc;

use resetd_base::telemetry::trace;
use resetd_directory::{Account, Directory, DirectoryError, PasswordChange};
use resetd_model::claims::Claims;
use resetd_model::factor::Factor;
use resetd_model::records::command::{Intent, Order};
use resetd_model::records::event::Release;
use resetd_model::request::Subject;
use secrecy::{ExposeSecret, SecretString};

use super::end_claim::ClaimEndings;
use super::present::{Holder, Link, PresentFlow};
use crate::accounts_stage::command;
use crate::guards::factors::{FactorAnswer, Factors};
use crate::guards::fair_queue::{FairQueue, Turn};
use crate::guards::passwords::PasswordRules;
use crate::problem::{Problem, Weakness};

/// What the holder can put right without spending the link or a try at the second factor.
enum FixableProblem {
    Weak(Weakness),
    PushPending,
}

pub struct Redeemed {
    pub claims: Claims,
    /// The second factor that was checked, if any.
    pub proved: Option<Factor>,
}

pub struct RedeemFlow {
    pub present: Arc<PresentFlow>,
    pub passwords: PasswordRules,
    /// For the directories whose hashes are made here. The built-in one's logins share it.
    pub hashing: Arc<FairQueue>,
    pub factors: Arc<Factors>,
    pub directory: Arc<Directory>,
    pub endings: Arc<ClaimEndings>,
}

impl RedeemFlow {
    /// With no password, the caller is to set it.
    pub async fn redeem(
        self: &Arc<Self>,
        holder: Holder,
        password: Option<SecretString>,
        answer: Option<FactorAnswer>,
    ) -> Result<Redeemed, Problem> {
        let this = self.clone();
        // A task of its own, so that a client which hangs up cannot leave the work half done.
        let work = tokio::spawn(trace::within(trace::current(), async move {
            let intent = if password.is_some() { Intent::Redeem } else { Intent::Delegate };
            let link = this.present.open(holder, intent).await?;
            let answer = this.unless_malformed(&link, answer).await?;
            // A first try saves the round trip, since nearly all of those are an owner's only one.
            if password.is_some() && !this.present.history.note_redemption(&link.claims.jti) {
                this.require_redeemable(&link, answer.is_some()).await?;
            }
            // What the holder can mend at no cost is found first. It is told only to someone whose link is live.
            if let Some(fixable) = this.find_fixable_problem(&link, password.clone(), answer.as_ref()).await?
            {
                let state = this.present.present(&link, Intent::Peek, None).await?;
                return Err(match (state.require_valid(), fixable) {
                    (Err(step_up @ Problem::StepUpRequired { .. }), _) if answer.is_none() => step_up,
                    (Ok(()) | Err(Problem::StepUpRequired { .. }), FixableProblem::Weak(weakness)) => {
                        Problem::PasswordRejected(weakness)
                    }
                    (Ok(()) | Err(Problem::StepUpRequired { .. }), FixableProblem::PushPending) => {
                        Problem::StepUpRequired { factors: state.offer.factors, result: Some("pending") }
                    }
                    (Err(other), _) => other,
                });
            }
            this.claim_and_finish(&link, intent, password, answer)
                .await
                .map(|proved| Redeemed { claims: link.claims, proved })
        }));
        work.await.unwrap_or(Err(Problem::Unavailable))
    }

    /// The fewest characters that the link's account may choose.
    pub fn shortest_password(&self, link: &Link) -> Result<usize, Problem> {
        Ok(self.passwords.shortest(&link.account()?.1))
    }

    /// What cannot be a code costs no guess. Where no factor is needed it is ignored, like any other answer.
    async fn unless_malformed(
        &self,
        link: &Link,
        answer: Option<FactorAnswer>,
    ) -> Result<Option<FactorAnswer>, Problem> {
        let Some(field) = answer.as_ref().and_then(|answer| self.factors.malformed_field(answer)) else {
            return Ok(answer);
        };
        match self.present.present(link, Intent::Peek, None).await?.require_valid() {
            Err(Problem::StepUpRequired { factors, .. }) => Err(Problem::NotACode { factors, field }),
            _ => Ok(None),
        }
    }

    /// Refuses a link that no password could redeem, before any work is done on the password.
    async fn require_redeemable(&self, link: &Link, has_answer: bool) -> Result<(), Problem> {
        let ask = async |intent| match self.present.present(link, intent, None).await?.require_valid() {
            Err(Problem::StepUpRequired { .. }) if has_answer => Ok(()),
            verdict => verdict,
        };
        match ask(Intent::Peek).await {
            // Again, for the audit trail.
            Err(refusal) if !matches!(refusal, Problem::Unavailable) => ask(Intent::Check).await,
            verdict => verdict,
        }
    }

    async fn find_fixable_problem(
        &self,
        link: &Link,
        password: Option<SecretString>,
        answer: Option<&FactorAnswer>,
    ) -> Result<Option<FixableProblem>, Problem> {
        if let Some(Err(why)) =
            password.as_ref().map(|password| self.directory.check_storable(password.expose_secret()))
        {
            return Ok(Some(FixableProblem::Weak(why.into())));
        }
        if let (Some(password), Some((_, snapshot))) = (password, &link.account)
            && let Some(weakness) =
                self.passwords.find_weakness(password, &link.claims.sub, snapshot, link.asker()).await?
        {
            return Ok(Some(FixableProblem::Weak(weakness)));
        }
        let Some(FactorAnswer::Push { challenge }) = answer else { return Ok(None) };
        let outcome = self.factors.push.outcome(&link.claims, challenge).await?;
        Ok(outcome.is_none().then_some(FixableProblem::PushPending))
    }

    async fn claim_and_finish(
        &self,
        link: &Link,
        intent: Intent,
        password: Option<SecretString>,
        answer: Option<FactorAnswer>,
    ) -> Result<Option<Factor>, Problem> {
        let user_id = &link.claims.sub;
        let proof = answer.as_ref().map(|answer| self.factors.proof(answer, user_id)).transpose()?;
        let state = self.present.present(link, intent, proof).await?;
        state.require_valid()?;
        let (claim_id, factors, (account, _)) = (state.claim_id, state.offer.factors, link.account()?);
        let release = |reason: Release, problem: Problem| {
            (Order::Release { claim_id: claim_id.clone(), reason }, Err(problem))
        };
        let proved = answer.as_ref().map(FactorAnswer::factor).filter(|_| !factors.is_empty());
        let is_proven = match &answer {
            _ if factors.is_empty() => Ok(true),
            Some(answer) => self.factors.is_right(answer, &link.claims, account).await,
            None => Ok(false),
        };
        let (ending, result) = match (is_proven, password) {
            (Err(problem), _) => release(Release::FactorUnavailable, problem),
            (Ok(false), _) => {
                release(Release::WrongFactor, Problem::StepUpRequired { factors, result: Some("wrong") })
            }
            (Ok(true), None) => return Ok(proved),
            (Ok(true), Some(password)) => {
                match self.set_password(link, account, &password).await {
                    Ok(PasswordChange::Changed) => {
                        (Order::Complete { claim_id: claim_id.clone() }, Ok(proved))
                    }
                    Ok(PasswordChange::Rejected(why)) => {
                        release(Release::PasswordRejected, Problem::PasswordRejected(Weakness::Refused(why)))
                    }
                    Ok(PasswordChange::Outdated) => release(Release::DirectoryRefused, Problem::InvalidToken),
                    Err(error @ DirectoryError::Refused(_)) => {
                        release(Release::DirectoryRefused, error.into())
                    }
                    // The claim stands until it lapses; the token worker then asks the directory what happened.
                    Err(error @ DirectoryError::Unknown(_)) => return Err(error.into()),
                }
            }
        };
        // Once it is in the log, it is ahead of whatever the client does next.
        self.endings.send(command(user_id, ending)).await;
        result
    }

    /// Any other directory does its own hashing.
    async fn turn_to_hash(&self, link: &Link) -> Result<Option<Turn>, DirectoryError> {
        if !self.directory.hashes_here() {
            return Ok(None);
        }
        let turn = self.hashing.turn(link.asker()).await;
        turn.map(Some)
            .map_err(|_| DirectoryError::Refused("too many passwords are waiting to be hashed".into()))
    }

    /// A proxy may answer 503 after the directory has done the work, so a refusal is checked.
    async fn set_password(
        &self,
        link: &Link,
        claimed: &Account,
        password: &SecretString,
    ) -> Result<PasswordChange, DirectoryError> {
        let (user_id, _turn) = (&link.claims.sub, self.turn_to_hash(link).await?);
        match self.directory.change_password(claimed, password).await {
            Err(DirectoryError::Refused(why)) if self.directory.may_be_behind_a_proxy() => {
                match self.directory.look_up(&Subject::UserId(user_id.to_owned())).await {
                    Ok(Some(account)) if account.password_digest() != claimed.password_digest() => {
                        Ok(PasswordChange::Changed)
                    }
                    Ok(_) => Err(DirectoryError::Refused(why)),
                    Err(_) => Err(DirectoryError::Unknown(why)),
                }
            }
            other => other,
        }
    }
}
