//! Finding the account that an operator names, by its address, its user id or its user name.

use std::sync::Arc;

use anyhow::ensure;
use resetd_audit_sink::incident::{AccountName, Match};
use resetd_base::config::Config;
use resetd_directory::{Account, Directory};
use resetd_log::Log;
use resetd_model::records::look_up::{Findings, Sought};

/// A directory that cannot be asked is no error: an order in an incident must not wait for it.
pub async fn find(name: &AccountName, config: &Config) -> anyhow::Result<Match> {
    let findings = match candidates(name, config).await {
        Ok(found) => Findings { accounts: found.iter().map(Account::found).collect(), ..Findings::default() },
        Err(error) => Findings { outage: Some(format!("{error:#}")), ..Findings::default() },
    };
    Ok(Match::of(name, findings)?)
}

pub async fn candidates(name: &AccountName, config: &Config) -> anyhow::Result<Vec<Account>> {
    Ok(open_directory(config)?.identify(name.as_str()).await?)
}

/// As the token worker answers the console, but from this process, so that no stage need be up.
pub async fn look_up(sought: Sought, log: &Arc<dyn Log>, config: &Config) -> Findings {
    let directory = open_directory(config).map(Arc::new).map_err(|error| format!("{error:#}"));
    resetd_token_worker::look_up(sought, directory, log.clone(), Arc::new(config.clone())).await
}

pub fn open_directory(config: &Config) -> anyhow::Result<Directory> {
    let file = config.directory_file();
    ensure!(
        config.directory.url.is_some() || file.exists(),
        "the built-in directory, {}, is not on this machine",
        file.display()
    );
    Directory::open(config)
}
