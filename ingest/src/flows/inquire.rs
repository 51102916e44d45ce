//! Finding out why a link does not work, so that its page can say what to do instead.

use std::time::{Duration, Instant};

use resetd_model::claims::{Claims, TokenError};
use resetd_model::records::command::{Order, Verdict};
use resetd_model::time::backoff;
use resetd_model::typed;

use super::present::PresentFlow;
use crate::accounts_stage::command;

/// The page is right without the answer, so it does not wait long for one.
const PATIENCE: Duration = Duration::from_secs(3);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub enum Fate {
    /// Cut short or altered, so it is not what was mailed.
    Damaged,
    /// A later mail has one that works.
    Replaced,
    /// An earlier submission of the same form has changed the password with it.
    ChangedByTwin(Box<Claims>),
    /// One had claimed the account, and ended without a change.
    ReleasedByTwin,
    Unknown,
}

impl PresentFlow {
    /// With a `mark`, it waits for a submission that has the same one and is still at work.
    pub async fn inquire(&self, token: &str, mark: Option<&str>) -> Fate {
        let claims = match self.tokens.verify(token) {
            Ok(claims) if self.history.take_inquiry(&claims.jti) => claims,
            // Its key has been retired.
            Err(TokenError::UnknownKey) if typed::is_whole(token) => return Fate::Unknown,
            Ok(_) => return Fate::Unknown,
            Err(_) => return Fate::Damaged,
        };
        let (Ok(_slot), started, mut waits) = (self.slots.take(), Instant::now(), 0) else {
            return Fate::Unknown;
        };
        while started.elapsed() < self.claim_ttl {
            let order = Order::Inquire { jti: claims.jti.clone(), mark: mark.map(str::to_owned) };
            let patience = if mark.is_some() { self.accounts.max_wait } else { PATIENCE };
            let answer =
                tokio::time::timeout(patience, self.accounts.ask(&command(&claims.sub, order))).await;
            match answer.ok().and_then(Result::ok).map(|answer| answer.verdict) {
                Some(Verdict::Live(_)) => waits += 1,
                Some(Verdict::Done) => return Fate::ChangedByTwin(Box::new(claims)),
                Some(_) if waits > 0 => return Fate::ReleasedByTwin,
                Some(Verdict::Replaced) => return Fate::Replaced,
                _ => break,
            }
            tokio::time::sleep(backoff(waits, FIRST_PAUSE, LONGEST_PAUSE)).await;
        }
        Fate::Unknown
    }
}
