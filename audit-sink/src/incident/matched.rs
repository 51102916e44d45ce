//! The account that an operator's name stands for.

use resetd_model::address::Address;
use resetd_model::records::look_up::{Findings, Found};

use super::action::AccountName;
use super::outcome::Refused;
use crate::trail::fields::printable;

/// What the directory says of the name in an order.
#[derive(Clone)]
pub enum Match {
    Account(Box<Found>),
    Nobody,
    /// With the reason.
    Unknown(String),
}

impl Match {
    /// Fails if the name could mean several.
    pub fn of(name: &AccountName, Findings { mut accounts, outage, .. }: Findings) -> Result<Self, Refused> {
        let typed = printable(name.as_str());
        match accounts.as_slice() {
            [] | [_] => Ok(accounts
                .pop()
                .map(|it| Self::Account(Box::new(it)))
                .or(outage.map(Self::Unknown))
                .unwrap_or(Self::Nobody)),
            [by_address, by_id] if by_id.user_id == name.as_str() => Err(Refused(format!(
                "{typed} is the address of {} and the user id of {}; name the first by its user id, or the second by its address",
                describe(by_address),
                describe(by_id)
            ))),
            several => Err(Refused(format!(
                "{typed} belongs to {} accounts; name one by its user id: {}",
                several.len(),
                several.iter().map(describe).collect::<Vec<_>>().join(", ")
            ))),
        }
    }

    /// For an order that cannot do without the directory.
    pub fn require(&self, name: &AccountName) -> anyhow::Result<&Found> {
        match self {
            Self::Account(found) => Ok(found),
            Self::Nobody => Err(Self::missing(name).into()),
            Self::Unknown(why) => anyhow::bail!("{why}"),
        }
    }

    /// The account's own.
    pub fn address(&self) -> Option<&Address> {
        let Self::Account(found) = self else { return None };
        Some(&found.owner.as_ref()?.email)
    }

    /// The account, as an order's outcome names it.
    pub fn describe(&self, name: &AccountName) -> String {
        match self {
            Self::Account(found) => describe(found),
            Self::Nobody | Self::Unknown(_) => printable(name.as_str()),
        }
    }

    /// The end of a sentence which says that the name is not on some list.
    pub fn doubt(&self) -> String {
        match self {
            Self::Account(_) => String::new(),
            Self::Nobody => ", and no account has that address or user id".into(),
            Self::Unknown(why) => format!(" under that name. Its other names were not checked: {why}"),
        }
    }

    pub fn missing(name: &AccountName) -> Refused {
        Refused(format!(
            "there is no such account: none has {} as its address or user id",
            printable(name.as_str())
        ))
    }

    /// Fails if there is certainly no such account. One that may exist goes by the name that was typed.
    pub fn user_id<'a>(&'a self, name: &'a AccountName) -> Result<&'a str, Refused> {
        match self {
            Self::Account(found) => Ok(&found.user_id),
            Self::Unknown(_) => Ok(name.as_str()),
            Self::Nobody => Err(Self::missing(name)),
        }
    }
}

fn describe(found: &Found) -> String {
    let address = found.owner.as_ref().map(|owner| format!(" ({})", owner.email.expose()));
    printable(&format!("{}{}", found.user_id, address.unwrap_or_default()))
}
