//! What this replica has lately seen of each well-signed link, so that repeats cost less than the first try.

use std::time::Duration;

use resetd_model::claims::{Claims, Context};
use resetd_model::time::Timestamp;

use super::tally::Tally;

/// The account has the last word on a link, so one that it called dead is asked about again now and then.
const DEAD_ANSWERS_A_MINUTE: u32 = 3;
/// More than a person who reloads a page can ask for.
const INQUIRIES_A_MINUTE: u32 = 20;
/// An owner who makes every mistake needs fewer.
const RECORDED_USES: u32 = 10;

/// A link where it was asked for, or the same link anywhere else. Each has its own allowances, so that a
/// thief cannot use up the owner's.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct LinkKey {
    jti: String,
    is_at_home: bool,
}

impl LinkKey {
    pub fn new(claims: &Claims, here: &Context) -> Self {
        let Context { device_fingerprint: device, ip_prefix: network } = &claims.ctx;
        let is_at_home = (device.is_some() && *device == here.device_fingerprint)
            || (network.is_some() && *network == here.ip_prefix);
        Self { jti: claims.jti.clone(), is_at_home }
    }
}

pub struct LinkHistory {
    dead: Tally,
    redemptions: Tally,
    recorded: Tally,
    inquiries: Tally,
}

impl LinkHistory {
    pub fn new() -> Self {
        // No link lives for longer.
        let life = Duration::from_hours(1);
        Self {
            dead: Tally::new(Duration::from_mins(1)),
            redemptions: Tally::new(life),
            recorded: Tally::new(life),
            inquiries: Tally::new(Duration::from_mins(1)),
        }
    }

    pub fn note_dead(&self, jti: &str) {
        self.dead.add(jti, Timestamp::now());
    }

    pub fn is_known_dead(&self, jti: &str) -> bool {
        self.dead.count(jti, Timestamp::now()) >= DEAD_ANSWERS_A_MINUTE
    }

    /// Notes a try at redeeming it, and says whether that is the first.
    pub fn note_redemption(&self, jti: &str) -> bool {
        self.redemptions.add(jti, Timestamp::now()) == 0
    }

    /// Whether the account may be asked once more what became of a link that does not work.
    pub fn take_inquiry(&self, jti: &str) -> bool {
        self.inquiries.take(jti, INQUIRIES_A_MINUTE, Timestamp::now())
    }

    /// Whether one more use may have an audit record even if it changes nothing.
    pub fn take_record(&self, link: &LinkKey) -> bool {
        self.recorded.take(link, RECORDED_USES, Timestamp::now())
    }
}
