//! `resetd accounts`, apart from `import`.

use std::io::Write;

use resetd_audit_sink::incident::{self, AccountName, Action, Justification, Match};
use resetd_base::config::Config;
use resetd_model::id::random_id;
use resetd_model::records::command::{self, Order};
use resetd_model::records::control::List;
use resetd_model::records::event::{Event, Fact};
use resetd_model::time::Timestamp;
use resetd_runtime::control::ControlState;

use crate::common::output::Json;
use crate::common::{installation, lists, operator, who};

#[derive(clap::Args)]
pub struct Who {
    /// An address or a user id
    who: AccountName,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Mail a reset link to an account's own address, even past its limit
    SendLink(Who),
    /// Allow one reset without a second factor, after a wait in which the owner is told and can cancel it
    Waive {
        #[command(flatten)]
        account: Who,
        /// How you know that it is the owner, such as a ticket's number; it goes into the audit trail as it is
        #[arg(long, value_name = "TEXT")]
        reason: Justification,
    },
    /// Cancel an account's waiver
    Unwaive(Who),
    /// List the waivers that are in force or yet to be
    Waivers(Json),
    /// Remove a built-in account's TOTP secret, passkeys and recovery codes, and tell its owner
    ClearFactors(Who),
    /// List the accounts whose owners said that a password change was not theirs
    Flagged(Json),
    /// Take an account off that list
    Unflag(Who),
    /// Refuse an account's resets, and revoke its links and done pages
    Suspend {
        #[command(flatten)]
        account: Who,
        /// Also have the directory sign it out everywhere
        #[arg(long)]
        end_sessions: bool,
    },
    /// Let a suspended account be reset again
    Restore(Who),
    /// List the suspended accounts
    Suspended(Json),
    /// Have the directory sign an account out everywhere
    EndSessions(Who),
    /// Do that for every account whose sign-out failed until resetd gave up
    Retry,
}

pub async fn run(command: Command, config: &Config) -> anyhow::Result<()> {
    match command {
        Command::Waive { account: Who { who }, reason } => {
            operator::perform(Action::Waive { user_id: who, reason }, config).await
        }
        Command::Unwaive(Who { who }) => operator::perform(Action::Unwaive { user_id: who }, config).await,
        Command::SendLink(Who { who }) => operator::perform(Action::SendLink { user_id: who }, config).await,
        Command::Waivers(json) => lists::show_waivers(json, config),
        Command::ClearFactors(Who { who }) => clear_factors(&who, config).await,
        Command::Suspend { account: Who { who }, end_sessions } => {
            operator::perform(Action::Suspend { user_id: who.clone() }, config).await?;
            match end_sessions {
                true => operator::perform(Action::EndSessions { user_id: who }, config).await,
                false => Ok(()),
            }
        }
        Command::Restore(Who { who }) => operator::perform(Action::Restore { user_id: who }, config).await,
        Command::EndSessions(Who { who }) => {
            operator::perform(Action::EndSessions { user_id: who }, config).await
        }
        Command::Retry => operator::perform(Action::RetrySessions {}, config).await,
        Command::Suspended(json) => lists::show_rules(json, &lists::in_force(config)?.suspended),
        Command::Flagged(json) => lists::show_list(config, List::Flagged, json),
        Command::Unflag(Who { who }) => unflag(&who, config).await,
    }
}

/// The account hears first, so that no done page can enrol a factor behind this command's back.
async fn clear_factors(name: &AccountName, config: &Config) -> anyhow::Result<()> {
    let directory = installation::open_builtin_directory(config)?;
    let found = who::find(name, config).await?;
    let account = found.require(name)?;
    let (user_id, snapshot) = (Some(account.user_id.as_str()), account.owner.clone());
    let done = match &snapshot {
        Some(snapshot) if snapshot.factors.is_empty() => "had no factors to remove",
        Some(_) => "has no factors now, and its owner is being told",
        None => "has no factors now, and no usable address at which to tell its owner",
    };
    let (id, now) = (random_id(), Timestamp::now());
    let order = Order::ClearFactors { owner: snapshot.filter(|snapshot| !snapshot.factors.is_empty()) };
    let event = Event::new(&id, user_id, now, Fact::FactorsCleared { operator: operator::name() });
    let order = command::Command::new(&id, user_id, now, order).outgoing();
    incident::change_after(&*installation::open_log(config)?, event, [order]).await?;
    anyhow::ensure!(directory.clear_factors(&account.user_id).await?, Match::missing(name));
    let name = found.describe(name);
    Ok(writeln!(std::io::stdout(), "{name} {done}; its done pages are revoked")?)
}

/// It may have left the directory since it was flagged.
async fn unflag(name: &AccountName, config: &Config) -> anyhow::Result<()> {
    let found = who::find(name, config).await?;
    let (user_id, described) = (found.user_id(name).unwrap_or(name.as_str()), found.describe(name));
    let fact = Fact::AccountUnflagged { operator: operator::name() };
    let log = installation::open_log(config)?;
    let is_flagged = ControlState::read(&*log)?.is_listed(List::Flagged, user_id, Timestamp::now());
    anyhow::ensure!(is_flagged, "{described} is not flagged{}", found.doubt());
    incident::change(&*log, Some(user_id), fact, [List::Flagged.removal(user_id)]).await?;
    Ok(writeln!(std::io::stdout(), "{described} is no longer flagged")?)
}
