//! Second factors: checking an answer, whichever kind it is.

mod answer;
mod assertion;
pub mod push;
pub mod recovery;
pub mod totp;
pub mod webauthn;

use std::sync::Arc;

use resetd_base::config::Config;
use resetd_directory::{Account, Directory};
use resetd_model::claims::Claims;
use resetd_model::records::event::Proof;
use resetd_runtime::keys::Sealer;

pub use self::answer::{FactorAnswer, MAX_TYPED_BYTES, read_credential};
use self::push::Push;
use self::recovery::RecoveryCodes;
use self::totp::Totp;
use self::webauthn::Passkeys;
use crate::guards::tickets::Tickets;
use crate::problem::Problem;

pub struct Factors {
    pub totp: Totp,
    pub push: Push,
    pub passkeys: Passkeys,
    recovery: RecoveryCodes,
    tickets: Arc<Tickets>,
}

impl Factors {
    pub fn new(
        config: &Config,
        directory: &Arc<Directory>,
        tickets: &Arc<Tickets>,
        totp_secrets: Option<Sealer>,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            totp: Totp { directory: directory.clone(), secrets: totp_secrets },
            push: Push { directory: directory.clone(), tickets: tickets.clone() },
            passkeys: Passkeys::new(config, tickets.clone())?,
            recovery: RecoveryCodes { directory: directory.clone() },
            tickets: tickets.clone(),
        })
    }

    /// The field of an answer that could not be right for any account.
    pub fn malformed_field(&self, answer: &FactorAnswer) -> Option<&'static str> {
        match answer {
            FactorAnswer::Totp(code) if !self.totp.could_be(code) => Some("totp"),
            FactorAnswer::RecoveryCode(code) if self.recovery.spelling(code).is_none() => {
                Some("recovery_code")
            }
            _ => None,
        }
    }

    /// What the account remembers, so that no answer works twice.
    pub fn proof(&self, answer: &FactorAnswer, user_id: &str) -> Result<Proof, Problem> {
        let (FactorAnswer::Totp(text)
        | FactorAnswer::RecoveryCode(text)
        | FactorAnswer::Webauthn { challenge: text, .. }
        | FactorAnswer::Push { challenge: text }) = answer;
        let mut digests = self.tickets.digests(&format!("{user_id} {text}"))?.into_iter();
        Ok(Proof {
            factor: answer.factor(),
            digest: digests.next().unwrap_or_default(),
            aliases: digests.collect(),
        })
    }

    /// Only to be called under a claim, which is what limits the guesses.
    pub async fn is_right(
        &self,
        answer: &FactorAnswer,
        claims: &Claims,
        account: &Account,
    ) -> Result<bool, Problem> {
        match answer {
            FactorAnswer::Totp(code) => self.totp.verify(&claims.sub, code).await,
            FactorAnswer::Webauthn { challenge, credential } => {
                Ok(self.passkeys.verify(&claims.jti, account, challenge, credential).is_some())
            }
            FactorAnswer::RecoveryCode(code) => self.recovery.spend(&claims.sub, code).await,
            FactorAnswer::Push { challenge } => Ok(self.push.outcome(claims, challenge).await? == Some(true)),
        }
    }
}
