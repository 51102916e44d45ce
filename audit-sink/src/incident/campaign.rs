//! Pausing, resuming and cancelling the campaign.

use std::time::Duration;

use resetd_model::records::campaign::{Campaign, State, correlation_id};
use resetd_model::records::control::Setting;
use resetd_model::records::event::{Event, Fact};
use resetd_model::records::incident::{Acted, Evidence};
use resetd_model::time::Timestamp;
use resetd_runtime::control::ControlState;

use super::outcome::{Refused, require};
use super::session::{OperatorSession, change_after};

/// The accounts of the latest campaign that have not been handed to the mailer.
pub fn left_in_campaign(control: &ControlState) -> u64 {
    let partitions = control.campaigns.latest.iter().flat_map(|campaign| (0..).take(campaign.listed.len()));
    partitions.map(|partition| control.campaigns.left_in(partition)).sum()
}

impl OperatorSession<'_> {
    /// `left` is how many accounts have not been mailed, from a caller that may also read the mailer's topics.
    pub async fn steer_campaign(&self, state: State, left: Option<u64>) -> anyhow::Result<String> {
        let (control, now) = (ControlState::read(self.log)?, Timestamp::now());
        let old = control.campaigns.latest.clone().ok_or(Refused("no campaign has been started".into()))?;
        let (id, left) = (correlation_id(old.id), left.unwrap_or_else(|| left_in_campaign(&control)));
        let (fact, name): (fn(Acted) -> Fact, _) = match state {
            State::Paused => (Fact::CampaignPaused, "paused"),
            State::Running => (Fact::CampaignResumed, "running"),
            State::Cancelled => (Fact::CampaignCancelled, "cancelled"),
        };
        if old.state != state {
            let end = if old.state == State::Cancelled { "cancelled" } else { "finished" };
            require(
                left > 0 && old.state != State::Cancelled,
                format!("{id} is {end}; `resetd campaign start` begins another"),
            )?;
            let lately = if old.state == State::Running { now.since(old.changed_at) } else { Duration::ZERO };
            let ran_for = old.ran_for.saturating_add(u64::try_from(lately.as_millis())?);
            let setting = Setting::Campaign { campaign: Campaign { state, changed_at: now, ran_for, ..old } };
            let acted =
                Acted { evidence: Evidence { count: Some(left), ..Evidence::default() }, ..self.acted() };
            change_after(self.log, Event::new(&id, None, now, fact(acted)), [setting.outgoing(now)]).await?;
        }
        Ok(format!("{id} is {name}, with {left} account(s) not yet mailed"))
    }
}
