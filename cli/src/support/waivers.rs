//! `resetd accounts waive`, `unwaive` and `waivers`.

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use resetd_audit_sink::incident::AccountName;
use resetd_audit_sink::trail::fields::printable;
use resetd_base::config::{Config, StepUpMode};
use resetd_log::Log;
use resetd_model::id::random_id;
use resetd_model::records::command::{Command, Order};
use resetd_model::records::control::{List, Waiver};
use resetd_model::time::Timestamp;
use resetd_runtime::control::ControlState;
use serde_json::json;

use crate::common::output::Json;
use crate::common::{installation, operator, who};

const MAX_REASON_BYTES: usize = 500;
const PATIENCE: Duration = Duration::from_secs(15);
const LOOK_EVERY: Duration = Duration::from_millis(200);

pub async fn grant(name: &AccountName, reason: &str, config: &Config) -> anyhow::Result<()> {
    let reason = reason.trim();
    ensure!(
        (1..=MAX_REASON_BYTES).contains(&reason.len()) && !reason.contains(char::is_control),
        "`--reason` must be one line of 1 to {MAX_REASON_BYTES} bytes"
    );
    let (account, log) = (who::require(name, config).await?, installation::open_log(config)?);
    let described = who::matched(&account).describe(name);
    ensure!(!account.is_disabled(), "{described} is disabled in the directory, so no link would work for it");
    let owner = account
        .snapshot()
        .ok()
        .with_context(|| format!("{described} has no usable address, so its owner cannot be told"))?;
    ensure!(
        !owner.factors.is_empty() || config.step_up.mode == StepUpMode::Required,
        "{described} has no second factor, so an ordinary link works for it"
    );
    let control = ControlState::read(&*log)?;
    if control.is_listed(List::Flagged, &account.user_id, Timestamp::now()) {
        eprintln!(
            "take care: the owner of {described} has lately said \"this was not me\" to a waiver or a change"
        );
    }
    ensure!(
        !control.is_listed(List::Suppressed, &owner.credential.address, Timestamp::now()),
        "mail to {described} has bounced, so its owner cannot be told; mend that, and run `resetd mail unsuppress`"
    );
    let order = Order::GrantWaiver { owner, operator: operator::name(), reason: reason.to_owned() };
    let command = Command::new(&random_id(), Some(&account.user_id), Timestamp::now(), order);
    let Waiver { starts_at, expires_at, .. } =
        carry_out(&*log, &command, |now| now.filter(|waiver| waiver.jti == command.id).cloned()).await?;
    Ok(writeln!(
        std::io::stdout(),
        "{described} can be reset once without a second factor, from {starts_at} until {expires_at}. Its owner is \
         being told, and can cancel that; `resetd trace {}` shows when the mail has left",
        command.correlation_id
    )?)
}

/// It may have left the directory since.
pub async fn cancel(name: &AccountName, config: &Config) -> anyhow::Result<()> {
    let (found, log, now) =
        (who::find(name, config).await?, installation::open_log(config)?, Timestamp::now());
    let (user_id, described) = (found.user_id(name).unwrap_or(name.as_str()), found.describe(name));
    ensure!(
        ControlState::read(&*log)?.waiver(user_id, now).is_some(),
        "{described} has no waiver{}",
        found.doubt()
    );
    let command =
        Command::new(&random_id(), Some(user_id), now, Order::CancelWaiver { operator: operator::name() });
    carry_out(&*log, &command, |left| left.is_none().then_some(())).await?;
    Ok(writeln!(std::io::stdout(), "{described} no longer has a waiver")?)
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

pub fn list(json: Json, config: &Config) -> anyhow::Result<()> {
    let (state, now) = (ControlState::read(&*installation::open_log(config)?)?, Timestamp::now());
    let mut waivers: Vec<(&String, &Waiver)> =
        state.waivers.keys().filter_map(|user_id| Some((user_id, state.waiver(user_id, now)?))).collect();
    waivers.sort_by_key(|(_, waiver)| waiver.starts_at);
    waivers.into_iter().try_for_each(|(user_id, Waiver { starts_at, expires_at, .. })| {
        let row = json!({"user_id": user_id, "starts_at": starts_at.to_string(), "expires_at": expires_at.to_string()});
        json.print(&row, [format!("{}  from {starts_at}  until {expires_at}", printable(user_id))])
    })
}
