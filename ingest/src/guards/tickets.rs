//! What a client holds for ingest between two steps. It is sealed, so ingest need keep no state.

use std::time::Duration;

use hmac::Mac;
use resetd_model::key::{Key, hmac_sha256};
use resetd_model::time::Timestamp;
use resetd_runtime::keys::Sealer;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::problem::Problem;

pub const MAX_TICKET_BYTES: usize = 4096;
/// Shorter than an account remembers that an answer was used.
const LIFETIME: Duration = Duration::from_mins(15);

pub struct Tickets(pub Sealer);

impl Tickets {
    /// `context` names the step and what it is for, such as a token. A ticket opens nowhere else.
    pub fn issue(&self, context: &str, content: &impl Serialize) -> Result<String, Problem> {
        self.issue_for(LIFETIME, context, content)
    }

    pub fn issue_for(
        &self,
        lifetime: Duration,
        context: &str,
        content: &impl Serialize,
    ) -> Result<String, Problem> {
        let json =
            serde_json::to_vec(&(Timestamp::now() + lifetime, content)).map_err(|_| Problem::Unavailable)?;
        Ok(self.0.try_seal(&json, context)?)
    }

    pub fn open<T: DeserializeOwned>(&self, context: &str, ticket: &str) -> Option<T> {
        let (expires_at, content): (Timestamp, T) =
            serde_json::from_slice(&self.0.open(ticket, context).ok()?).ok()?;
        (Timestamp::now() < expires_at).then_some(content)
    }

    /// Digests that cannot be undone by trying every short code: one for each key, the current first.
    pub fn digests(&self, text: &str) -> Result<Vec<String>, Problem> {
        let digest = |key: &Key| {
            let key = hmac_sha256(key.expose()).chain_update("digest key").finalize().into_bytes();
            hex::encode(&hmac_sha256(&key).chain_update(text).finalize().into_bytes()[..16])
        };
        let (current, ring) = (self.0.0.signing_key()?, self.0.0.ring());
        let others = ring.all().filter(|key| key.id != current.id);
        Ok(std::iter::once(&*current).chain(others).map(digest).collect())
    }
}
