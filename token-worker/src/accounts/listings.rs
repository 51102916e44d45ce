//! Facts that outlive the horizon, and so are kept in the control topic.

use std::time::Duration;

use resetd_model::records::control::{List, Listing, Setting, Waiver};
use resetd_model::records::event::{Event, Fact};
use resetd_model::time::Timestamp;
use resetd_model::topic::Outgoing;
use resetd_runtime::control::ControlState;
use resetd_runtime::stage::MAX_BATCH;

pub fn entry_for(event: &Event) -> Option<Outgoing> {
    let (list, member, until) = match &event.body {
        Fact::AddressSuppressed { address, expires_at } => (List::Suppressed, address, *expires_at),
        Fact::AddressReinstated { address, .. } => return Some(List::Suppressed.removal(address)),
        Fact::AccountFlagged { expires_at } => (List::Flagged, event.user_id.as_ref()?, *expires_at),
        Fact::WaiverGranted { waiver, .. } => {
            return Some(
                Setting::Waiver { member: event.user_id.clone()?, waiver: waiver.clone() }.outgoing(event.at),
            );
        }
        Fact::WaiverUsed { .. } | Fact::WaiverCancelled { .. } => {
            return Some(Waiver::removal(event.user_id.as_ref()?));
        }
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

pub fn suppressed_until(control: &ControlState, address: &str, now: Timestamp) -> Option<Timestamp> {
    let is_meant = |listing: &&Listing| listing.list == List::Suppressed && listing.member == address;
    // The search is slow, and nearly no address needs it.
    control
        .is_listed(List::Suppressed, address, now)
        .then(|| Some(control.listings().find(is_meant)?.until))?
}

/// Tombstones for what has lapsed, which compaction alone would keep for ever.
pub fn lapsed(control: &ControlState, now: Timestamp) -> Vec<Outgoing> {
    let lapsed = control.listings().filter(|listing| listing.until <= now);
    // The playbook renews a rule about when it lapses, and a tombstone must not overtake that.
    let rules =
        control.rules.lapsed(now - Duration::from_mins(1)).map(|rule| rule.kind.removal(&rule.subject));
    let waivers = control.waivers.iter().filter(|(_, waiver)| waiver.expires_at <= now);
    let waivers = waivers.map(|(user_id, _)| Waiver::removal(user_id));
    lapsed
        .map(|listing| listing.list.removal(&listing.member))
        .chain(rules)
        .chain(waivers)
        .take(MAX_BATCH * 10)
        .collect()
}
