//! A record's `personal` field: sealing it so that one person can be erased, and opening it.
//!
//! Its key is derived from `audit-personal.key` and from a random secret in `Topic::Secrets`. A secret serves one
//! person for a minute, so the sink keeps no table of people. Erasing someone removes their secrets.

mod opening;
mod sealing;

use hmac::Mac;
use resetd_model::address::Address;
use resetd_model::key::{Key, hmac_sha256};
use resetd_model::rule::RuleKind;
use resetd_model::time::Timestamp;
use resetd_runtime::control::Rules;
use resetd_runtime::keys::{Sealer, subkey};
use serde::{Deserialize, Serialize};

pub use self::opening::{Closed, Erasures, Opener, Personal};
pub(super) use self::sealing::{Secrets, Whose};
use super::fields::Fields;

pub const ERASED: &str = "person.erased";
/// The `by` of the rule that revokes an erased account's links. It marks the account for as long as work for it may go on.
pub const BY_ERASURE: &str = "@erasure";
/// Between the ids of a key and of a secret.
const JOINER: char = '~';
const TIME_DIGITS: usize = 12;

/// The value of a record in `Topic::Secrets`.
#[derive(Serialize, Deserialize)]
struct Stored {
    v: u32,
    secret: String,
}

fn key_with(key: &Key, secret_id: &str, secret: &str) -> Key {
    Key::new(format!("{}{JOINER}{secret_id}", key.id), *subkey(key, &format!("secret {secret}")).expose())
}

/// The secret that a record's personal data needs, if any, and the partition that holds it.
pub fn secret_of(record: &Fields) -> Option<(i32, &str)> {
    let (_, id) = Sealer::split(record.text("personal")?).ok()?.0.split_once(JOINER)?;
    Some((record.0.get("partition")?.as_i64()?.try_into().ok()?, id))
}

/// A secret's id begins with its time, by which it is found.
fn made_at(secret_id: &str) -> Option<Timestamp> {
    i64::from_str_radix(secret_id.get(..TIME_DIGITS)?, 16).ok().map(Timestamp)
}

/// Whether sealing this event could name an erased person again: it is a look-up, which may come at any time, or it
/// only ends work from before their erasure.
pub(super) fn could_undo_erasure(event: &str, user_id: &str, rules: &Rules) -> bool {
    let is_new_work =
        ["reset.requested", "token.issued", "token.validated", "password.changed"].contains(&event);
    event == "person.looked_up"
        || !is_new_work
            && rules
                .find(RuleKind::RevokeAccount, user_id, Timestamp::now())
                .is_some_and(|rule| rule.by == BY_ERASURE)
}

/// The same for every spelling of one address.
pub(super) fn digest_of(address: &str) -> Option<String> {
    Some(Address::typed(address).ok()?.cleaned().digest())
}

/// How an erasure names someone to whoever holds `audit-personal.key` and no other.
pub(super) fn marks(key: &Key, user_id: Option<&str>, address_digest: Option<&str>) -> Vec<String> {
    let key = subkey(key, "erasure mark");
    let names = [user_id.map(|id| format!("account {id}")), address_digest.map(|it| format!("address {it}"))];
    let mark = |name: String| {
        hex::encode(&hmac_sha256(key.expose()).chain_update(name).finalize().into_bytes()[..16])
    };
    names.into_iter().flatten().map(mark).collect()
}
