//! `resetd campaign`: the planned reset of many accounts.

mod estimate;
mod in_flight;
mod start;
mod status;

use std::io::Write;

use anyhow::Context;
use resetd_audit_sink::incident::{self, OperatorSession};
use resetd_base::config::Config;
use resetd_log::Log;
use resetd_model::records::campaign::{Campaign, State, correlation_id};
use resetd_model::records::control::Setting;
use resetd_model::records::event::{Event, Fact};
use resetd_model::records::incident::{Acted, Evidence};
use resetd_model::time::Timestamp;

use self::status::Status;
use crate::common::output::Json;
use crate::common::{installation, operator};

const NONE: &str = "no campaign has been started; see `resetd campaign start --help`";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Mail a link to every account in a CSV file with the columns user_id and email, at the relay's pace
    Start(start::Options),
    /// Show how far the campaign has come, and when it will finish
    #[command(mut_args(Json::help(Json::ONE_OBJECT)))]
    Status {
        #[command(flatten)]
        json: Json,
    },
    /// Send no more of its mail until it is resumed
    Pause,
    /// Go on where it was paused
    Resume,
    /// End it for good; the links that were sent still work
    Cancel,
}

pub async fn run(command: Command, config: &Config) -> anyhow::Result<()> {
    match command {
        Command::Start(options) => start::run(options, config).await,
        Command::Status { json } => match Status::read(&*installation::open_log(config)?, config)? {
            Some(status) => json.print(&status, status.lines()),
            None => json.print(&serde_json::json!({"state": "none"}), [NONE.to_owned()]),
        },
        Command::Pause => change(State::Paused, config).await,
        Command::Resume => change(State::Running, config).await,
        Command::Cancel => change(State::Cancelled, config).await,
    }
}

async fn change(state: State, config: &Config) -> anyhow::Result<()> {
    let log = installation::open_log(config)?;
    let left = Status::read(&*log, config)?.context(NONE)?.left;
    let session = OperatorSession { log: &*log, config, operator: operator::name() };
    Ok(writeln!(std::io::stdout(), "{}", session.steer_campaign(state, Some(left)).await?)?)
}

/// The audit event comes first. `count` is how many accounts the change bears on.
async fn write(log: &dyn Log, campaign: Campaign, fact: fn(Acted) -> Fact, count: u64) -> anyhow::Result<()> {
    let (id, now) = (correlation_id(campaign.id), Timestamp::now());
    let evidence = Evidence { count: Some(count), ..Evidence::default() };
    let event =
        Event::new(&id, None, now, fact(Acted { operator: operator::name(), evidence, ..Acted::default() }));
    incident::change_after(log, event, [Setting::Campaign { campaign }.outgoing(now)]).await
}
