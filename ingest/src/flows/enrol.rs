//! Giving a built-in account a second factor, right after a reset.

use std::sync::Arc;

use resetd_directory::{Account, BuiltinDirectory, Directory};
use resetd_model::factor::{Factor, MAX_PASSKEYS};
use resetd_model::id::random_bytes;
use resetd_model::records::control::List;
use resetd_model::records::event::Client;
use resetd_model::request::Subject;
use resetd_model::time::Timestamp;
use resetd_model::typed;
use resetd_runtime::control::Control;
use serde_json::Value;

use super::receipt::Receipt;
use crate::accounts_stage::AccountsStage;
use crate::guards::factors::{Factors, recovery, totp, webauthn};
use crate::guards::tickets::Tickets;
use crate::problem::Problem;

pub const WRONG_ANSWER: Problem = Problem::StepUpRequired { factors: Vec::new(), result: Some("wrong") };

pub struct EnrolFlow {
    pub directory: Arc<Directory>,
    pub factors: Arc<Factors>,
    pub tickets: Arc<Tickets>,
    pub control: Control,
    pub accounts: Arc<AccountsStage>,
}

/// A built-in account that may be given a factor now.
pub struct Enrolment<'a> {
    flow: &'a EnrolFlow,
    receipt: &'a Receipt,
    directory: &'a BuiltinDirectory,
    account: Account,
    email: String,
}

pub enum TotpOutcome {
    Added,
    /// The owner is to give this secret to an app, and come back with a code and the `challenge`.
    NeedsCode {
        challenge: String,
        key: String,
        uri: String,
        was_wrong: bool,
    },
}

impl EnrolFlow {
    /// A flagged account gets no new factor: whoever reset it may be the thief, digging in.
    pub async fn begin<'a>(&'a self, receipt: &'a Receipt) -> Result<Enrolment<'a>, Problem> {
        let directory = self.directory.builtin().ok_or(Problem::NotFound)?;
        let account = self.directory.look_up(&Subject::UserId(receipt.user_id.clone())).await?;
        let is_flagged = self.control.state().is_listed(List::Flagged, &receipt.user_id, Timestamp::now());
        let account = account
            .filter(|account| Some(account.password_digest()) == receipt.password && !is_flagged)
            .ok_or(Problem::InvalidToken)?;
        let email = account.snapshot().map_err(|_| Problem::InvalidToken)?.email.expose().to_owned();
        Ok(Enrolment { flow: self, receipt, directory, account, email })
    }
}

impl Enrolment<'_> {
    /// None where passkeys cannot be used.
    pub fn passkey_challenge(&self) -> Option<webauthn::Challenge> {
        self.flow.factors.passkeys.start_enrolment(&self.receipt.jti, &self.account, &self.email)
    }

    pub async fn add_passkey(
        &self,
        challenge: &str,
        credential: &Value,
        client: Client,
    ) -> Result<(), Problem> {
        let Receipt { user_id, jti, .. } = self.receipt;
        let passkey =
            self.flow.factors.passkeys.finish_enrolment(jti, challenge, credential).ok_or(WRONG_ANSWER)?;
        // The form was sent twice.
        if self.account.passkeys().iter().any(|known| known.id == passkey.id) {
            return Ok(());
        }
        if self.account.passkeys().len() >= MAX_PASSKEYS {
            return Err(Problem::TooManyAttempts);
        }
        self.receipt.present(&self.flow.accounts, Some(Factor::Webauthn), client).await?;
        if self.directory.enrol_passkey(user_id, &passkey).await? {
            Ok(())
        } else {
            Err(Problem::TooManyAttempts)
        }
    }

    /// How many recovery codes the account has; none if it has no factor for them to stand in for.
    pub async fn codes_left(&self) -> Result<Option<usize>, Problem> {
        if self.account.snapshot().is_ok_and(|snapshot| snapshot.factors.is_empty()) {
            return Ok(None);
        }
        Ok(Some(self.directory.count_recovery_codes(&self.receipt.user_id).await?))
    }

    /// For a factor that has just been added, whose notice covers these too. An account keeps the codes that it has,
    /// and those cannot be shown.
    pub async fn first_codes(&self) -> Result<Vec<String>, Problem> {
        let (user_id, codes) = (&self.receipt.user_id, recovery::make(&self.receipt.seed));
        if self.directory.count_recovery_codes(user_id).await? == 0 {
            self.directory.replace_recovery_codes(user_id, &codes).await?;
        }
        Ok(if self.are_stored(&codes).await? { codes } else { Vec::new() })
    }

    /// In place of any that the account has.
    pub async fn new_codes(&self, client: Client) -> Result<Vec<String>, Problem> {
        let codes = recovery::make(&self.receipt.seed);
        self.codes_left().await?.ok_or(Problem::NotNeeded)?;
        if !self.are_stored(&codes).await? {
            self.receipt.present(&self.flow.accounts, Some(Factor::RecoveryCode), client).await?;
            self.directory.replace_recovery_codes(&self.receipt.user_id, &codes).await?;
        }
        Ok(codes)
    }

    async fn are_stored(&self, codes: &[String]) -> Result<bool, Problem> {
        let first = codes.first().map_or("", String::as_str);
        Ok(self.directory.has_recovery_code(&self.receipt.user_id, first).await?)
    }

    /// Makes a new secret, and keeps it once a code proves that an app has it.
    pub async fn add_totp(
        &self,
        challenge: &str,
        code: &str,
        brand_name: &str,
        client: Client,
    ) -> Result<TotpOutcome, Problem> {
        let (flow, Receipt { user_id, jti, .. }) = (self.flow, self.receipt);
        let context = format!("enrol totp {jti}");
        let shown: Option<[u8; totp::SECRET_BYTES]> = flow.tickets.open(&context, challenge);
        let step = shown.and_then(|secret| {
            totp::matching_step(&secret, &typed::digits(code).unwrap_or_default(), Timestamp::now())
        });
        let secret = shown.unwrap_or_else(random_bytes);
        if let Some((step, sealer)) = step.zip(flow.factors.totp.secrets.as_ref()) {
            // The form was sent twice.
            let stored = self.directory.totp_secret(user_id).await?;
            if stored.is_some_and(|stored| sealer.open(&stored, user_id).is_ok_and(|stored| stored == secret))
            {
                return Ok(TotpOutcome::Added);
            }
            let sealed = sealer.try_seal(&secret, user_id)?;
            self.receipt.present(&flow.accounts, Some(Factor::Totp), client).await?;
            self.directory.enrol_totp(user_id, sealed, step).await?;
            return Ok(TotpOutcome::Added);
        }
        let key = totp::base32(&secret);
        Ok(TotpOutcome::NeedsCode {
            challenge: flow.tickets.issue(&context, &secret)?,
            uri: totp::uri(brand_name, &self.email, &key),
            key,
            was_wrong: shown.is_some(),
        })
    }
}
