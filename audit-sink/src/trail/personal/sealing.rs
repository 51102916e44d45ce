//! The secrets that the sink is sealing with in one partition.

use std::collections::HashMap;
use std::time::Duration;

use resetd_model::id::random_bytes;
use resetd_model::key::Key;
use resetd_model::records::VERSION;
use resetd_model::time::Timestamp;
use resetd_model::topic::{Outgoing, Topic};

use super::{Stored, TIME_DIGITS, key_with};

const USED_FOR: Duration = Duration::from_mins(1);
/// Forgetting one early costs only another record.
const MOST_KEPT: usize = 2000;

#[derive(PartialEq, Eq, Hash)]
pub enum Whose {
    Account(String),
    /// A request that matched no account, by its correlation id.
    Stranger(String),
}

struct Secret {
    id: String,
    value: String,
    /// A stranger's. Callers choose correlation ids, so two people may have the same.
    address: Option<String>,
}

pub struct Secrets {
    partition: i32,
    kept: HashMap<Whose, Secret>,
    since: Timestamp,
}

impl Secrets {
    pub fn new(partition: i32) -> Self {
        Self { partition, kept: HashMap::new(), since: Timestamp::default() }
    }

    /// The key to seal with. A new secret's record is added to `outputs`, to be committed with what it seals.
    pub fn key(
        &mut self,
        master: &Key,
        whose: Whose,
        address: Option<&str>,
        outputs: &mut Vec<Outgoing>,
    ) -> serde_json::Result<Key> {
        let now = Timestamp::now();
        if self.kept.len() >= MOST_KEPT || now.since(self.since) >= USED_FOR {
            (self.kept, self.since) = (HashMap::new(), now);
        }
        let address = address.filter(|_| matches!(whose, Whose::Stranger(_)));
        let is_theirs = |secret: &&Secret| address.is_none() || secret.address.as_deref() == address;
        if let Some(secret) = self.kept.get(&whose).filter(is_theirs) {
            return Ok(key_with(master, &secret.id, &secret.value));
        }
        let id = format!("{:0TIME_DIGITS$x}{}", now.0, hex::encode(random_bytes::<6>()));
        let stored = Stored { v: VERSION, secret: hex::encode(random_bytes::<16>()) };
        outputs.push(
            Outgoing::new(Topic::Secrets, &id, serde_json::to_vec(&stored)?).in_partition(self.partition),
        );
        let key = key_with(master, &id, &stored.secret);
        self.kept.insert(whose, Secret { id, value: stored.secret, address: address.map(str::to_owned) });
        Ok(key)
    }

    pub fn forget(&mut self, whose: &Whose) {
        self.kept.remove(whose);
    }
}
