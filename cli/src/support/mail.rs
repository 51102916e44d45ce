//! `resetd mail suppressed` and `unsuppress`.

use resetd_audit_sink::incident::{AccountName, Action};
use resetd_base::config::Config;
use resetd_model::records::control::List;

use crate::common::output::Json;
use crate::common::{lists, operator};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the addresses that get no reset mail because they bounced, by digest
    #[command(mut_args(Json::help("Print JSON")))]
    Suppressed {
        #[command(flatten)]
        json: Json,
    },
    /// Send reset mail to an address again
    Unsuppress {
        /// An address, a user id, or a digest from the list
        who: AccountName,
    },
}

pub async fn run(command: Command, config: &Config) -> anyhow::Result<()> {
    match command {
        Command::Suppressed { json } => lists::show_list(config, List::Suppressed, json),
        Command::Unsuppress { who } => operator::perform(Action::Unsuppress { account: who }, config).await,
    }
}
