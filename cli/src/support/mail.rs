//! `resetd mail suppressed` and `unsuppress`.

use std::io::Write;

use anyhow::Context;
use resetd_audit_sink::incident::{self, AccountName, Match};
use resetd_audit_sink::trail::fields::printable;
use resetd_base::config::Config;
use resetd_model::address::Address;
use resetd_model::records::control::List;
use resetd_model::records::event::Fact;
use resetd_model::time::Timestamp;
use resetd_runtime::control::ControlState;

use crate::common::output::Json;
use crate::common::{installation, lists, operator, who};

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
        /// An address or a user id
        who: AccountName,
    },
}

pub async fn run(command: Command, config: &Config) -> anyhow::Result<()> {
    match command {
        Command::Suppressed { json } => lists::show_list(config, List::Suppressed, json),
        Command::Unsuppress { who } => unsuppress(&who, config).await,
    }
}

/// An address may be suppressed that no account has any more.
async fn unsuppress(name: &AccountName, config: &Config) -> anyhow::Result<()> {
    let found = who::find(name, config).await?;
    let own = if let Match::Account { address, .. } = &found { address.clone() } else { None };
    let (log, now) = (installation::open_log(config)?, Timestamp::now());
    let control = ControlState::read(&*log)?;
    let is_suppressed = |address: &Address| control.is_listed(List::Suppressed, &address.digest(), now);
    let email = own.into_iter().chain(Address::typed(name.as_str()).ok()).find(is_suppressed);
    let email =
        email.with_context(|| format!("{} is not suppressed{}", found.describe(name), found.doubt()))?;
    let (done, removal) = (
        format!("{} gets reset mail again", printable(email.expose())),
        List::Suppressed.removal(&email.digest()),
    );
    incident::change(&*log, None, Fact::AddressUnsuppressed { operator: operator::name(), email }, [removal])
        .await?;
    Ok(writeln!(std::io::stdout(), "{done}")?)
}
