//! Each action, and those that are one event and one record for the control topic.

use resetd_model::records::campaign::State;
use resetd_model::records::control::Setting;
use resetd_model::records::event::Fact;
use resetd_model::records::incident::{Acted, Baseline, Evidence, Period};
use resetd_model::rule::RuleKind;
use resetd_model::time::Timestamp;
use resetd_runtime::control::ControlState;

use super::accounts::Named;
use super::action::{Action, PointInTime, TimeSpan};
use super::matched::Match;
use super::outcome::Outcome;
use super::restrictions::SPARE_FOR;
use super::session::OperatorSession;
use crate::detect::baseline::{self, ALL};

impl OperatorSession<'_> {
    /// Takes an account's name as it is given.
    pub async fn perform(&self, action: Action) -> anyhow::Result<Outcome> {
        self.perform_on(action, &Match::Unknown("the directory was not asked".into())).await
    }

    /// `found` is what the directory says of [`Action::account`].
    pub async fn perform_on(&self, action: Action, found: &Match) -> anyhow::Result<Outcome> {
        let (now, operator) = (Timestamp::now(), self.operator.clone());
        let message: String = match action {
            Action::Pause {} => {
                self.set(None, Fact::Paused { operator }, Setting::Pause { paused: true }).await?;
                "minting is paused".into()
            }
            Action::Resume {} => {
                self.set(None, Fact::Resumed { operator }, Setting::Pause { paused: false }).await?;
                "minting has resumed".into()
            }
            Action::RevokeAll {} => {
                self.set(None, Fact::RevokedAll { operator }, Setting::RevokeBefore { time: now }).await?;
                "every token issued until now is revoked, and so is every done page".into()
            }
            Action::Attack { duration: TimeSpan(duration) } => self.declare_attack(duration).await?,
            Action::RevokeCaller { caller } => self.revoke_links_of(&caller.0.typed).await?,
            Action::Block { network, duration } => {
                format!(
                    "requests from {} need a CAPTCHA",
                    self.restrict(RuleKind::Block, network, duration, None).await?
                )
            }
            Action::PauseCaller { caller, duration } => {
                let caller = self.restrict(RuleKind::Pause, caller, duration, None).await?;
                format!("the requests and queued mail of {caller} go into quarantine")
            }
            Action::Throttle { caller, per_minute, duration } => {
                let caller = self.restrict(RuleKind::Throttle, caller, duration, Some(per_minute)).await?;
                format!("the requests of {caller} past that rate go into quarantine")
            }
            Action::Lift { subject, spare_for } => {
                self.lift(subject, spare_for.map_or(SPARE_FOR, |span| span.0)).await?
            }
            Action::Baseline { per_minute } => {
                self.state_baseline(per_minute, now).await?;
                "the baseline is set, and learning goes on from it".into()
            }
            Action::RevokeAccount { user_id: name } => self.revoke_account(Named { name, found }).await?,
            Action::Suspend { user_id: name } => self.suspend(Named { name, found }).await?,
            Action::Restore { user_id: name } => self.restore(Named { name, found }).await?,
            Action::EndSessions { user_id: name } => self.end_sessions(Named { name, found }).await?,
            Action::AddHoney { account: name } => self.add_honey(Named { name, found }).await?,
            Action::RemoveHoney { account: name } => self.remove_honey(Named { name, found }).await?,
            Action::SendLink { user_id: name } => self.send_link(Named { name, found }).await?,
            Action::Unsuppress { account: name } => self.unsuppress(Named { name, found }).await?,
            Action::Waive { user_id: name, reason } => self.waive(Named { name, found }, reason).await?,
            Action::Unwaive { user_id: name } => self.unwaive(Named { name, found }).await?,
            Action::PauseCampaign {} => self.steer_campaign(State::Paused, None).await?,
            Action::ResumeCampaign {} => self.steer_campaign(State::Running, None).await?,
            Action::CancelCampaign {} => self.steer_campaign(State::Cancelled, None).await?,
            Action::RetrySessions {} => return self.retry_sessions().await,
            Action::Release { subject } => return self.give_verdict(RuleKind::Release, subject).await,
            Action::Discard { subject } => return self.give_verdict(RuleKind::Discard, subject).await,
            Action::RotateKey { caller } => return self.rotate_key(&caller.0.typed).await,
            Action::RevokeKey { caller } => return self.revoke_key(&caller.0.typed).await,
            Action::Notify { from: PointInTime(from), to: PointInTime(to), caller, send } => {
                return self.notify(Period { from, to }, caller.map(|caller| caller.0.typed), send).await;
            }
        };
        Ok(Outcome::said(message))
    }

    /// Each sender is held to the new figure until its own is learnt again.
    async fn state_baseline(&self, per_minute: u32, now: Timestamp) -> anyhow::Result<()> {
        let control = ControlState::read(self.log)?;
        let senders =
            control.baselines.keys().filter(|sender| *sender != ALL).map(|sender| Baseline::removal(sender));
        let stated = Setting::Baseline(Box::new(baseline::stated(per_minute, now))).outgoing(now);
        let evidence = Evidence { baseline: Some(per_minute.into()), ..Evidence::default() };
        self.change(None, Fact::BaselineSet(Acted { evidence, ..self.acted() }), senders.chain([stated]))
            .await
    }
}
