//! How far the latest campaign has come, as the log sees it. No stage need be up.

use std::time::Duration;

use resetd_audit_sink::incident::left_in_campaign;
use resetd_base::config::Config;
use resetd_log::Log;
use resetd_model::records::campaign::{
    Campaign, Holdup, Progress, State, correlation_id, share_of_daily_cap,
};
use resetd_model::time::Timestamp;
use resetd_runtime::control::ControlState;
use serde::Serialize;

use super::{estimate, in_flight};

/// A campaign that has sent next to nothing this long after it should have ended gets no estimate.
const OVERDUE_AFTER: Duration = Duration::from_secs(30);
/// Before this many mails have left, their pace says little.
const TELLING: u64 = 20;

#[derive(Serialize)]
pub struct Status {
    #[serde(skip)]
    pub campaign: Campaign,
    pub id: String,
    pub state: &'static str,
    accounts: u64,
    mailed: u64,
    skipped: u64,
    failed: u64,
    pub left: u64,
    finishes_at: Option<String>,
    #[serde(skip)]
    remaining: Option<Duration>,
    /// `minting_paused`, `relay` or `daily_cap`.
    held_up_by: Option<&'static str>,
}

fn name(state: State) -> &'static str {
    match state {
        State::Running => "running",
        State::Paused => "paused",
        State::Cancelled => "cancelled",
    }
}

impl Status {
    pub fn read(log: &dyn Log, config: &Config) -> anyhow::Result<Option<Self>> {
        let control = ControlState::read(log)?;
        let Some(campaign) = control.campaigns.latest.clone() else { return Ok(None) };
        let (partitions, accounts) =
            (0..i32::try_from(campaign.listed.len())?, campaign.listed.iter().sum::<u64>());
        let progress_in = |control: &ControlState| -> Vec<Progress> {
            partitions.clone().map(|partition| control.campaigns.progress(campaign.id, partition)).collect()
        };
        let progress = progress_in(&control);
        let mut left = left_in_campaign(&control) + in_flight::count(log, campaign.id)?;
        // Mail that was handed back may have come round meanwhile.
        if left == 0 && progress_in(&ControlState::read(log)?) != progress {
            left = 1;
        }
        let [skipped, failed] = [|p: &Progress| p.skipped, |p: &Progress| p.failed]
            .map(|count: fn(&Progress) -> u64| progress.iter().map(count).sum());
        let left = left.min(accounts.saturating_sub(skipped + failed));
        let is_running = left > 0 && campaign.state == State::Running;
        let held_up_by = match progress.iter().find_map(|progress| progress.held_up_by) {
            _ if control.paused => Some("minting_paused"),
            Some(Holdup::Relay) => Some("relay"),
            Some(Holdup::DailyCap) => Some("daily_cap"),
            None => None,
        };
        let mut status = Self {
            id: correlation_id(campaign.id),
            state: if left == 0 && campaign.state != State::Cancelled {
                "finished"
            } else {
                name(campaign.state)
            },
            accounts,
            mailed: accounts.saturating_sub(skipped + failed + left),
            skipped,
            failed,
            left,
            finishes_at: None,
            remaining: None,
            held_up_by: held_up_by.filter(|_| is_running),
            campaign,
        };
        if is_running && matches!(held_up_by, None | Some("daily_cap")) {
            let now = Timestamp::now();
            status.remaining = status.remaining(config, now);
            status.finishes_at = status.remaining.map(|remaining| (now + remaining).to_string());
        }
        Ok(Some(status))
    }

    pub fn is_over(&self) -> bool {
        self.left == 0 || self.campaign.state == State::Cancelled
    }

    fn ran_for(&self, now: Timestamp) -> Duration {
        let Campaign { state, changed_at, ran_for, .. } = self.campaign;
        Duration::from_millis(ran_for)
            + if state == State::Running { now.since(changed_at) } else { Duration::ZERO }
    }

    /// At the pace so far, and with the days for which the daily cap will hold it up.
    fn remaining(&self, config: &Config, now: Timestamp) -> Option<Duration> {
        let (limit, ran_for) = (&config.limits.mail, self.ran_for(now));
        let whole = estimate::duration(self.mailed + self.left, limit);
        let is_capped = self.mailed + self.left > share_of_daily_cap(limit.per_day.get());
        let by_cap = if is_capped { whole.saturating_sub(ran_for) } else { Duration::ZERO };
        let by_pace = match self.mailed {
            // The waits for the cap would count as a slow pace.
            _ if is_capped && !by_cap.is_zero() => Duration::ZERO,
            ..TELLING if ran_for > whole + OVERDUE_AFTER => return None,
            ..TELLING => estimate::duration(self.left, limit),
            mailed => ran_for.mul_f64(self.left as f64 / (mailed + self.skipped) as f64),
        };
        Some(by_cap.max(by_pace))
    }

    pub fn lines(&self) -> Vec<String> {
        let done = match self.campaign.state {
            State::Cancelled => String::new(),
            _ => format!(", {}% done", (self.accounts - self.left) * 100 / self.accounts.max(1)),
        };
        let mut lines = vec![
            format!("{} is {}{done}", self.id, self.state),
            format!("accounts  {}", self.accounts),
            format!("mailed    {}", self.mailed),
            format!("skipped   {}", self.skipped),
            format!("failed    {}", self.failed),
            format!("left      {}", self.left),
        ];
        if let Some((at, remaining)) = self.finishes_at.as_ref().zip(self.remaining) {
            lines.push(format!("finishes  {at}, in about {}", estimate::in_words(remaining)));
        }
        let remark = match self.held_up_by {
            Some("minting_paused") => "it waits for `resetd incident resume`, since minting is paused",
            Some("relay") => "it waits, since no relay is taking mail; run `resetd doctor`",
            Some(_) => "it waits, since it has used its share of `limits.mail.per_day`",
            None if self.state == "running" && self.remaining.is_none() => {
                "its mail is not leaving; see whether the stages run, and read the mailer's log"
            }
            None if self.state == "finished" && self.failed > 0 => {
                "start it again within 24 hours to mail only the accounts that got nothing"
            }
            None => return lines,
        };
        lines.push(remark.to_owned());
        lines
    }
}
