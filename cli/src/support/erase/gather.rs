//! Who is to be erased, and which sealed records are theirs.

use std::collections::BTreeSet;

use resetd_audit_sink::incident::{AccountName, Match};
use resetd_audit_sink::trail::fields::Fields;
use resetd_audit_sink::trail::index::{Finder, Term, Wanted};
use resetd_audit_sink::trail::personal::{ERASED, Opener, secret_of};
use resetd_audit_sink::trail::search::{address_pseudonyms, pseudonyms};
use resetd_base::config::Config;
use resetd_base::keys::{KeyRing, Purpose};
use resetd_log::Log;
use resetd_model::address::Address;
use resetd_model::request::Subject;
use resetd_model::time::Timestamp;

use crate::common::who;

pub struct Keys {
    pseudonyms: KeyRing,
    personal: KeyRing,
}

impl Keys {
    pub fn load(config: &Config) -> anyhow::Result<Self> {
        let load = |purpose: Purpose| KeyRing::load(&purpose.path(&config.keys_dir), purpose);
        Ok(Self { pseudonyms: load(Purpose::Pseudonym)?, personal: load(Purpose::AuditPersonal)? })
    }
}

pub struct Person {
    pub user_ids: Vec<String>,
    pub addresses: Vec<Address>,
    /// Requests for their address that an earlier release recorded, and so under no pseudonym of it.
    has_old_requests: bool,
}

impl Person {
    pub async fn identify(
        name: &AccountName,
        found: &Match,
        keys: &Keys,
        log: &dyn Log,
        config: &Config,
    ) -> anyhow::Result<Self> {
        let mut addresses: Vec<Address> =
            found.address().cloned().into_iter().chain(Address::typed(name.as_str())).collect();
        addresses.dedup_by_key(|address| address.cleaned().digest());
        let mut person = Self { user_ids: Vec::new(), addresses, has_old_requests: false };
        match (found, person.addresses.first().cloned()) {
            (Match::Account(account), _) => person.user_ids.push(account.user_id.clone()),
            (_, None) => person.user_ids.push(name.as_str().to_owned()),
            // An account that had the address is theirs only if it is gone. One that lives on may be somebody else's.
            (_, Some(address)) => {
                let directory = who::open_directory(config)?;
                for user_id in person.former_owners(&address, keys, log, config)? {
                    if directory.look_up(&Subject::UserId(user_id.clone())).await?.is_none() {
                        person.user_ids.push(user_id);
                    }
                }
            }
        }
        Ok(person)
    }

    /// It opens every request that an earlier release recorded, so it takes as long as reading the trail.
    fn former_owners(
        &mut self,
        address: &Address,
        keys: &Keys,
        log: &dyn Log,
        config: &Config,
    ) -> anyhow::Result<BTreeSet<String>> {
        let (names, mut opener) =
            (address_pseudonyms(&keys.pseudonyms, address), Opener::new(log, &keys.personal));
        let (mut finder, mut owners) = (Finder::open(log, Some(&config.data_dir))?, BTreeSet::new());
        finder.records(&Wanted::default(), "\"personal\"", |_, record| {
            let is_named = record.has_one_of("address", &names);
            let is_old = record.text("address").is_none() && secret_of(&record).is_none();
            if (is_named || is_old)
                && let Ok(personal) = opener.open(&record)?
                && (is_named || personal.has_address(address))
            {
                self.has_old_requests |= is_old;
                owners.extend(personal.user_id().map(str::to_owned));
            }
            Ok(())
        })?;
        Ok(owners)
    }
}

#[derive(Default)]
pub struct Sealed {
    /// Whether the trail has any record of them.
    pub is_named: bool,
    /// When they were erased, if no request of theirs has come since.
    pub erased_at: Option<Timestamp>,
    /// Each with its partition.
    pub secrets: BTreeSet<(i32, String)>,
    /// How many records those close.
    pub erasable: u64,
    /// How many were sealed with the key alone.
    pub lasting: u64,
}

impl Sealed {
    pub fn of(person: &Person, keys: &Keys, log: &dyn Log, config: &Config) -> anyhow::Result<Self> {
        let accounts = person.user_ids.iter().flat_map(|id| pseudonyms(&keys.pseudonyms, id));
        let addresses =
            person.addresses.iter().flat_map(|address| address_pseudonyms(&keys.pseudonyms, address));
        let names: Vec<String> = accounts.chain(addresses).collect();
        let is_named = |record: &Fields, field: &str| record.has_one_of(field, &names);
        let old = person.has_old_requests;
        let mut sealed = Self { is_named: old, ..Self::default() };
        let (mut erasures, mut asked_at) = (Vec::new(), None);
        let wanted = Wanted::any(names.iter().map(|name| Term::Pseudonym.of(name)));
        Finder::open(log, Some(&config.data_dir))?.records_with_any(&wanted, &names, |_, record| {
            // Another account with the same address keeps its data, unless that address is all that was named.
            let is_open_to_all = record.text("user_id").is_none() || person.user_ids.is_empty();
            if is_named(&record, "user_id") || (is_named(&record, "address") && is_open_to_all) {
                sealed.is_named |= record.event() != "person.looked_up";
                match record.event() {
                    ERASED => erasures.push(record.time()),
                    "reset.requested" => asked_at = asked_at.max(Some(record.time())),
                    _ => {}
                }
                match secret_of(&record) {
                    Some((partition, id)) => {
                        sealed.secrets.insert((partition, id.to_owned()));
                        sealed.erasable += 1;
                    }
                    None => sealed.lasting += u64::from(record.text("personal").is_some()),
                }
            }
            Ok(())
        })?;
        sealed.lasting = sealed.lasting.max(old.into());
        sealed.erased_at = erasures.into_iter().filter(|time| Some(*time) >= asked_at).min();
        Ok(sealed)
    }
}
