//! The receipt for a reset. Nobody is logged in afterwards, so it is what lets its holder enrol a
//! factor or sign out elsewhere.

use std::net::IpAddr;
use std::sync::Arc;

use resetd_directory::{Account, Directory};
use resetd_model::factor::Factor;
use resetd_model::id::random_id;
use resetd_model::network;
use resetd_model::records::command::{Order, Verdict};
use resetd_model::records::event::{Client, Validation};
use resetd_model::request::Subject;
use resetd_runtime::control::Control;
use serde::{Deserialize, Serialize};

use super::redeem::Redeemed;
use crate::accounts_stage::{AccountsStage, command};
use crate::guards::throttles::LinkThrottles;
use crate::guards::tickets::Tickets;
use crate::problem::Problem;

const TICKET_CONTEXT: &str = "receipt";

#[derive(Serialize, Deserialize)]
pub struct Receipt {
    pub(super) user_id: String,
    pub(super) jti: String,
    /// The password that this reset set, for a built-in account. A later change voids enrolment.
    pub(super) password: Option<String>,
    /// Of the recovery codes that this receipt gives.
    #[serde(default = "random_id")]
    pub(super) seed: String,
}

impl Receipt {
    /// Asks the account whether the receipt still works. With a `factor`, a yes is audited and mails the owner.
    pub(super) async fn present(
        &self,
        accounts: &AccountsStage,
        factor: Option<Factor>,
        client: Client,
    ) -> Result<(), Problem> {
        let order = Order::UseReceipt { jti: self.jti.clone(), factor, client };
        match accounts.ask(&command(&self.user_id, order)).await?.verdict {
            Verdict::Done => Ok(()),
            Verdict::Live(Validation::TooManyAttempts) => Err(Problem::TooManyAttempts),
            _ => Err(Problem::InvalidToken),
        }
    }
}

pub struct ReceiptFlow {
    pub accounts: Arc<AccountsStage>,
    pub tickets: Arc<Tickets>,
    pub directory: Arc<Directory>,
    pub throttles: Arc<LinkThrottles>,
    pub control: Control,
    pub is_step_up_by_risk: bool,
}

impl ReceiptFlow {
    /// For a link that has just been redeemed. Returns the receipt, and the ticket that holds it.
    /// The password has changed by now, so a ticket that cannot be sealed is empty rather than an error.
    pub async fn issue(&self, Redeemed { claims, proved }: Redeemed) -> (Receipt, String) {
        let mut receipt = Receipt { user_id: claims.sub, jti: claims.jti, password: None, seed: random_id() };
        if self.directory.builtin().is_some() {
            let account = self.directory.look_up(&Subject::UserId(receipt.user_id.clone())).await;
            let has_factor =
                |account: &Account| account.snapshot().is_ok_and(|snapshot| !snapshot.factors.is_empty());
            // By risk, this reset may not have proved the account's factor, so it must not replace it.
            let account = account
                .ok()
                .flatten()
                .filter(|account| !(self.is_step_up_by_risk && proved.is_none() && has_factor(account)));
            receipt.password = account.map(|account| account.password_digest());
        }
        let ticket = self.tickets.issue(TICKET_CONTEXT, &receipt).unwrap_or_default();
        (receipt, ticket)
    }

    /// Each use counts against the link's allowance.
    pub async fn open(&self, ticket: &str, ip: IpAddr) -> Result<Receipt, Problem> {
        // Until the control topic is read, a retired key would still pass.
        if !self.control.is_loaded() {
            return Err(Problem::Unavailable);
        }
        let receipt: Receipt = self.tickets.open(TICKET_CONTEXT, ticket).ok_or(Problem::InvalidToken)?;
        self.throttles.check_link(&receipt.jti, network::host(ip))?;
        // An order that was given a moment ago must count.
        self.control.catch_up().await?;
        receipt.present(&self.accounts, None, Client::default()).await?;
        Ok(receipt)
    }
}
