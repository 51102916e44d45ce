//! Finding the account that an operator names, by its address, its user id or its user name.

use anyhow::ensure;
use resetd_audit_sink::incident::{AccountName, Match};
use resetd_audit_sink::trail::fields::printable;
use resetd_base::config::{Config, DirectoryKind};
use resetd_directory::{Account, Directory};
use resetd_model::address::Address;
use resetd_model::request::Subject;

/// A directory that cannot be asked is no error: an order in an incident must not wait for it.
pub async fn find(name: &AccountName, config: &Config) -> anyhow::Result<Match> {
    Ok(match candidates(name, config).await {
        Ok(found) => only(name, found)?.as_ref().map_or(Match::Nobody, matched),
        Err(error) => Match::Unknown(format!("{error:#}")),
    })
}

/// For an order that cannot do without the directory.
pub async fn require(name: &AccountName, config: &Config) -> anyhow::Result<Account> {
    let account = only(name, candidates(name, config).await?)?;
    account.ok_or_else(|| Match::missing(name).into())
}

pub fn matched(account: &Account) -> Match {
    Match::Account {
        user_id: account.user_id.clone(),
        address: account.snapshot().ok().map(|snapshot| snapshot.email),
    }
}

/// It asks as a request would, so that the same spellings match. A user id may look like an address.
pub async fn candidates(name: &AccountName, config: &Config) -> anyhow::Result<Vec<Account>> {
    let file = config.directory_file();
    ensure!(
        config.directory.url.is_some() || file.exists(),
        "the built-in directory, {}, is not on this machine",
        file.display()
    );
    let directory = Directory::open(config)?;
    let by_address = match Address::typed(name.as_str()) {
        Ok(address) => directory.look_up_all(&Subject::Email(address)).await?,
        Err(_) => Vec::new(),
    };
    let by_id = match directory.look_up(&Subject::UserId(name.as_str().to_owned())).await {
        // A store with numbers for ids may choke on an address.
        Err(_) if !by_address.is_empty() => None,
        result => result?,
    };
    let is_new = |account: &Account| by_address.iter().all(|other| other.user_id != account.user_id);
    let found: Vec<Account> = by_address.iter().cloned().chain(by_id.filter(is_new)).collect();
    // An HTTP directory need not know of names.
    if !found.is_empty() || config.directory.kind() == DirectoryKind::Http {
        return Ok(found);
    }
    Ok(directory.look_up_all(&Subject::Username(name.as_str().to_owned())).await?)
}

fn only(name: &AccountName, mut found: Vec<Account>) -> anyhow::Result<Option<Account>> {
    let (typed, describe) = (printable(name.as_str()), |account: &Account| matched(account).describe(name));
    match found.as_slice() {
        [] | [_] => Ok(found.pop()),
        [by_address, by_id] if by_id.user_id == name.as_str() => anyhow::bail!(
            "{typed} is the address of {} and the user id of {}; name the first by its user id, or the second by its address",
            describe(by_address),
            describe(by_id)
        ),
        several => anyhow::bail!(
            "{typed} belongs to {} accounts; name one by its user id: {}",
            several.len(),
            several.iter().map(describe).collect::<Vec<_>>().join(", ")
        ),
    }
}
