//! The rules and lists that the control topic holds.

use resetd_audit_sink::incident::{OrdersInForce, RuleInForce};
use resetd_audit_sink::trail::fields::printable;
use resetd_base::config::Config;
use resetd_model::records::control::{List, Listing, Waiver};
use resetd_model::time::Timestamp;
use resetd_runtime::control::ControlState;
use serde_json::json;

use super::installation::open_log;
use super::output::Json;

pub fn in_force(config: &Config) -> anyhow::Result<OrdersInForce> {
    Ok(OrdersInForce::of(&ControlState::read(&*open_log(config)?)?, usize::MAX, Timestamp::now()))
}

pub fn show_rules(json: Json, rules: &[RuleInForce]) -> anyhow::Result<()> {
    rules.iter().try_for_each(|rule| json.print(rule, [describe_rule(rule)]))
}

pub fn describe_rule(RuleInForce { step, subject, by, since, until, per_minute }: &RuleInForce) -> String {
    let rate = per_minute.map(|rate| format!(" to {rate} a minute")).unwrap_or_default();
    let lasting = until.as_ref().map_or_else(|| format!("since {since}"), |until| format!("until {until}"));
    format!("{step:<9} {}{rate}  {lasting}  by {}", printable(subject), printable(by))
}

/// Prints the members of a list, soonest to lapse first.
pub fn show_list(config: &Config, list: List, json: Json) -> anyhow::Result<()> {
    let (state, now) = (ControlState::read(&*open_log(config)?)?, Timestamp::now());
    let mut listings: Vec<&Listing> =
        state.listings().filter(|listing| listing.list == list && now < listing.until).collect();
    listings.sort_by_key(|listing| listing.until);
    let describe = |listing: &Listing| json!({"member": listing.member, "until": listing.until.to_string(), "correlation_id": listing.cause});
    let line = |Listing { member, until, cause, .. }: &Listing| {
        format!("{}  until {until}  correlation id {}", printable(member), printable(cause))
    };
    listings.into_iter().try_for_each(|listing| json.print(&describe(listing), [line(listing)]))
}

pub fn show_waivers(json: Json, config: &Config) -> anyhow::Result<()> {
    let (state, now) = (ControlState::read(&*open_log(config)?)?, Timestamp::now());
    let mut waivers: Vec<(&String, &Waiver)> =
        state.waivers.keys().filter_map(|user_id| Some((user_id, state.waiver(user_id, now)?))).collect();
    waivers.sort_by_key(|(_, waiver)| waiver.starts_at);
    waivers.into_iter().try_for_each(|(user_id, Waiver { starts_at, expires_at, .. })| {
        let row = json!({"user_id": user_id, "starts_at": starts_at.to_string(), "expires_at": expires_at.to_string()});
        json.print(&row, [format!("{}  from {starts_at}  until {expires_at}", printable(user_id))])
    })
}
