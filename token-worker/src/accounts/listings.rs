//! Facts that outlive the horizon, and so are kept in the control topic.

use std::time::Duration;

use resetd_shared::control::{ControlState, List, Listing, Setting};
use resetd_shared::log::Outgoing;
use resetd_shared::records::event::{Event, Fact};
use resetd_shared::stage::MAX_BATCH;
use resetd_shared::time::Timestamp;

pub fn entry_for(event: &Event) -> Option<Outgoing> {
    let (list, member, until) = match &event.body {
        Fact::AddressSuppressed { address, expires_at } => (List::Suppressed, address, *expires_at),
        Fact::AccountFlagged { expires_at } => (List::Flagged, event.user_id.as_ref()?, *expires_at),
        _ => return None,
    };
    Some(
        Setting::Listing(Listing {
            list,
            member: member.clone(),
            until,
            cause: event.correlation_id.clone(),
        })
        .outgoing(event.at),
    )
}

/// Tombstones for what has lapsed, which compaction alone would keep for ever.
pub fn lapsed(control: &ControlState, now: Timestamp) -> Vec<Outgoing> {
    let lapsed = control.listings().filter(|listing| listing.until <= now);
    // The playbook renews a rule about when it lapses, and a tombstone must not overtake that.
    let rules =
        control.rules.lapsed(now - Duration::from_mins(1)).map(|rule| rule.kind.removal(&rule.subject));
    lapsed.map(|listing| listing.list.removal(&listing.member)).chain(rules).take(MAX_BATCH * 10).collect()
}
