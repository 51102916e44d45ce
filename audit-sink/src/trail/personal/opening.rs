//! Opening personal data, and knowing whose must stay closed.

use std::collections::HashMap;
use std::time::Duration;

use resetd_base::keys::KeyRing;
use resetd_base::work_signal::WorkSignal;
use resetd_log::{Log, Mark, Scan};
use resetd_model::address::Address;
use resetd_model::time::Timestamp;
use resetd_model::topic::Topic;
use resetd_runtime::keys::{SealError, Sealer};
use serde_json::{Map, Value};

use super::{ERASED, JOINER, Stored, digest_of, key_with, made_at, marks, secret_of};
use crate::trail::fields::Fields;
use crate::trail::index::{Finder, Term, Wanted};

/// A secret is first sought this near its time. A broker with a clock of its own may have dated it otherwise.
const NEAR: Duration = Duration::from_secs(2);

pub struct Personal(pub Map<String, Value>);

impl Personal {
    pub fn user_id(&self) -> Option<&str> {
        self.0.get("user_id")?.as_str()
    }

    pub fn address_digest(&self) -> Option<String> {
        digest_of(self.0.get("email")?.as_str()?)
    }

    pub fn has_address(&self, address: &Address) -> bool {
        self.address_digest() == Some(address.cleaned().digest())
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Closed {
    #[error("its secret is not in the log: the person was erased, or the log was restored without it")]
    NoSecret,
    #[error("the key does not open the personal data: {0}")]
    Key(#[from] SealError),
}

pub struct Opener<'a> {
    log: &'a dyn Log,
    ring: &'a KeyRing,
    secrets: HashMap<String, Option<String>>,
}

impl<'a> Opener<'a> {
    pub fn new(log: &'a dyn Log, ring: &'a KeyRing) -> Self {
        Self { log, ring, secrets: HashMap::new() }
    }

    /// The outer error is the log's. It does not ask whether the person was erased: see [`Erasures`].
    pub fn open(&mut self, record: &Fields) -> anyhow::Result<Result<Personal, Closed>> {
        let secret = match secret_of(record) {
            Some((partition, id)) => match self.secret(partition, id)? {
                Some(secret) => Some((id, secret)),
                None => return Ok(Err(Closed::NoSecret)),
            },
            None => None,
        };
        let open = || {
            let (id, encoded) = Sealer::split(record.text("personal").unwrap_or_default())?;
            let key = self.ring.find(id.split(JOINER).next().unwrap_or(id)).ok_or(SealError::UnknownKey)?;
            let derived = secret.map(|(id, secret)| key_with(key, id, &secret));
            let plain = Sealer::open_with(
                derived.as_ref().unwrap_or(key),
                encoded,
                record.text("id").unwrap_or_default(),
            )?;
            Ok(Personal(serde_json::from_slice(&plain).map_err(|_| SealError::Damaged)?))
        };
        Ok(open())
    }

    fn secret(&mut self, partition: i32, id: &str) -> anyhow::Result<Option<String>> {
        if let Some(known) = self.secrets.get(id) {
            return Ok(known.clone());
        }
        let (log, only, wake) = (self.log, [partition].into(), WorkSignal::default());
        log.partitions(Topic::Secrets)?;
        let mut value = None;
        for start in made_at(id).map(|time| Mark::Time(time - NEAR)).into_iter().chain([Mark::First]) {
            let (from, ends) = (
                log.offsets(Topic::Secrets, &only, start)?,
                log.offsets(Topic::Secrets, &only, Mark::Committed)?,
            );
            Scan::new(log, Topic::Secrets, &from, ends, &wake)?.visit_until(&wake, |record| {
                value = (record.key == id.as_bytes()).then(|| record.value.unwrap_or_default());
                Ok(value.is_some())
            })?;
            if value.is_some() {
                break;
            }
        }
        let secret =
            value.and_then(|bytes| serde_json::from_slice::<Stored>(&bytes).ok()).map(|it| it.secret);
        self.secrets.insert(id.to_owned(), secret.clone());
        Ok(secret)
    }
}

/// When each mark or pseudonym was erased.
pub struct Erasures(HashMap<String, Vec<Timestamp>>);

impl Erasures {
    pub fn read(finder: &mut Finder<'_>) -> anyhow::Result<Self> {
        let mut times = HashMap::<String, Vec<Timestamp>>::new();
        finder.records(&Wanted::any([Term::Event.of(ERASED)]), ERASED, |_, record| {
            if record.event() == ERASED {
                let marks = record.0.get("marks").and_then(Value::as_array).into_iter().flatten();
                for name in marks
                    .filter_map(Value::as_str)
                    .chain(record.text("user_id"))
                    .chain(record.text("address"))
                {
                    times.entry(name.to_owned()).or_default().push(record.time());
                }
            }
            Ok(())
        })?;
        Ok(Self(times))
    }

    /// When the person in this record was erased, if that was after it.
    pub fn of(&self, record: &Fields, opened: Option<&Personal>, ring: &KeyRing) -> Option<Timestamp> {
        let (user_id, address) =
            (opened.and_then(Personal::user_id), opened.and_then(Personal::address_digest));
        // An address may have passed to another account, whose records are its own.
        let address = address.filter(|_| user_id.is_none());
        let marks = ring.all().flat_map(|key| marks(key, user_id, address.as_deref()));
        let names = marks.chain(record.text("user_id").or(record.text("address")).map(str::to_owned));
        let times = names.filter_map(|name| self.0.get(&name)).flatten();
        times.copied().filter(|erased| record.time() <= *erased).min()
    }
}
