//! "This was not me".

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use resetd_directory::Directory;
use resetd_model::feedback::ReportClaims;
use resetd_model::network;
use resetd_model::reason::Reason;
use resetd_model::records::command::{Command, Order};
use resetd_model::records::control::List;
use resetd_model::records::event::Client;
use resetd_model::request::Subject;
use resetd_model::time::Timestamp;
use resetd_model::typed;
use resetd_runtime::control::Control;
use resetd_runtime::feedback::Feedback;

use crate::accounts_stage::AccountsStage;
use crate::guards::refusal_counts::RefusalCounts;
use crate::guards::throttles::LinkThrottles;
use crate::problem::Problem;

/// The report itself is safe by then, so its answer does not wait long for the directory.
const LOOK_UP_FOR: Duration = Duration::from_secs(2);

pub struct ReportFlow {
    pub feedback: Arc<Feedback>,
    pub accounts: Arc<AccountsStage>,
    pub directory: Arc<Directory>,
    pub control: Control,
    pub throttles: Arc<LinkThrottles>,
    pub refusals: RefusalCounts,
}

impl ReportFlow {
    /// Changes nothing. `peer` and `is_deliberate` are as for a link's `Holder`.
    pub fn read(
        &self,
        value: &str,
        client: &Client,
        peer: IpAddr,
        is_deliberate: bool,
    ) -> Result<ReportClaims, Problem> {
        let address = network::host(client.ip.unwrap_or(peer));
        let Some(claims) = self.feedback.read_report(&typed::signed_value(value, "r1"), Timestamp::now())
        else {
            if !is_deliberate {
                return Err(self.throttles.refuse_stray(address));
            }
            self.throttles.check_bad_token(&Client::default(), address)?;
            self.refusals.count(Reason::InvalidReport);
            return Err(Problem::InvalidToken);
        };
        self.throttles.check_link(&claims.mail.jti, address)?;
        Ok(claims)
    }

    /// Once the log has it, it is ahead of any later redemption, whether or not a worker is up.
    pub async fn submit(&self, claims: ReportClaims, client: Client) -> Result<(), Problem> {
        let ReportClaims { sub, mail } = claims;
        let tell = |order| {
            self.accounts.tell(&Command::new(&mail.correlation_id, Some(&sub), Timestamp::now(), order))
        };
        tell(Order::Report { jti: mail.jti.clone(), mail: mail.kind, client }).await?;
        if let Some(address) = self.suppressed_address(&sub).await {
            tell(Order::reached(address, &mail, None)).await?;
        }
        Ok(())
    }

    /// The account's address by its digest, if it is suppressed. Whoever has this link can read its mail.
    async fn suppressed_address(&self, user_id: &str) -> Option<String> {
        if !self.control.state().listings().any(|listing| listing.list == List::Suppressed) {
            return None;
        }
        let subject = Subject::UserId(user_id.to_owned());
        let account =
            tokio::time::timeout(LOOK_UP_FOR, self.directory.look_up(&subject)).await.ok()?.ok()??;
        let address = account.snapshot().ok()?.email.digest();
        self.control.state().is_listed(List::Suppressed, &address, Timestamp::now()).then_some(address)
    }
}
