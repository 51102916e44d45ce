//! Granting and cancelling a waiver of the second factor.

use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use resetd_base::config::StepUpMode;
use resetd_log::Log;
use resetd_model::id::random_id;
use resetd_model::records::command::{Command, Order};
use resetd_model::records::control::{List, Waiver};
use resetd_model::time::Timestamp;
use resetd_runtime::control::ControlState;

use super::accounts::Named;
use super::action::Justification;
use super::outcome::require;
use super::session::OperatorSession;

const PATIENCE: Duration = Duration::from_secs(15);
const LOOK_EVERY: Duration = Duration::from_millis(200);

impl OperatorSession<'_> {
    pub(super) async fn waive(
        &self,
        account: Named<'_>,
        Justification(reason): Justification,
    ) -> anyhow::Result<String> {
        let (control, now, described) = (ControlState::read(self.log)?, Timestamp::now(), account.describe());
        let owner = account.reachable(&control)?;
        require(
            !owner.factors.is_empty() || self.config.step_up.mode == StepUpMode::Required,
            format!("{described} has no second factor, so an ordinary link works for it"),
        )?;
        let order = Order::GrantWaiver { owner, operator: self.operator.clone(), reason };
        let command = Command::new(&random_id(), Some(account.user_id()), now, order);
        let Waiver { starts_at, expires_at, .. } =
            carry_out(self.log, &command, |now| now.filter(|waiver| waiver.jti == command.id).cloned())
                .await?;
        let warning = match control.is_listed(List::Flagged, account.user_id(), now) {
            true => "\ntake care: its owner has lately said \"this was not me\" to a waiver or a change",
            false => "",
        };
        Ok(format!(
            "{described} can be reset once without a second factor, from {starts_at} until {expires_at}. Its owner is \
             being told, and can cancel that; `resetd trace {}` shows when the mail has left{warning}",
            command.correlation_id
        ))
    }

    /// It may have left the directory since.
    pub(super) async fn unwaive(&self, account: Named<'_>) -> anyhow::Result<String> {
        let (user_id, described, now) = (account.user_id(), account.describe(), Timestamp::now());
        let has_one = ControlState::read(self.log)?.waiver(user_id, now).is_some();
        require(has_one, format!("{described} has no waiver{}", account.found.doubt()))?;
        let order = Order::CancelWaiver { operator: self.operator.clone() };
        carry_out(self.log, &Command::new(&random_id(), Some(user_id), now, order), |left| {
            left.is_none().then_some(())
        })
        .await?;
        Ok(format!("{described} no longer has a waiver"))
    }
}

/// The account records the change, so that it comes in order with its resets. This waits until `outcome` sees it.
async fn carry_out<T>(
    log: &dyn Log,
    command: &Command,
    outcome: impl Fn(Option<&Waiver>) -> Option<T>,
) -> anyhow::Result<T> {
    log.append(command.outgoing())
        .wait()
        .await
        .context("the order may not have been given; run the command again")?;
    let started = Instant::now();
    while started.elapsed() < PATIENCE {
        if let Some(outcome) = outcome(ControlState::read(log)?.waiver(command.key(), Timestamp::now())) {
            return Ok(outcome);
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
    bail!(
        "no token worker has carried the order out yet. It waits in the log, and takes effect once one runs; \
         `resetd accounts waivers` will show it"
    )
}
