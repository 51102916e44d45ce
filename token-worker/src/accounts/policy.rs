//! Puts the operator's orders, from the control state, into the rules' [`Policy`].

use resetd_base::config::Config;
use resetd_model::address::Address;
use resetd_model::rule::RuleKind;
use resetd_model::time::Timestamp;
use resetd_runtime::control::ControlState;

use crate::rules::Policy;

/// What holds for every account.
pub fn current(config: &Config, control: &ControlState, now: Timestamp) -> Policy {
    let revoked = control.rules.of_kind(RuleKind::RevokeCaller, now);
    Policy {
        paused: control.paused,
        revoked_callers: revoked.map(|rule| (rule.subject.clone(), rule.since)).collect(),
        revoke_before: control.revoke_before,
        all_revoked_before: control.revoke_before,
        ..Policy::new(config)
    }
}

/// Replaces what held for the last account with what holds for this one. An order that could not be
/// checked against the directory names the account as it was typed, which may be by its address.
pub fn set_account(
    policy: &mut Policy,
    user_id: &str,
    address: Option<&Address>,
    control: &ControlState,
    now: Timestamp,
) {
    let rules = &control.rules;
    let mut names = Vec::new();
    if rules.count(RuleKind::Suspend) + rules.count(RuleKind::RevokeAccount) > 0 {
        let id_as_address = Address::parse(user_id).ok();
        names.push(user_id.to_owned());
        names.extend(address.into_iter().chain(&id_as_address).map(Address::canonical));
    }
    let revocations = names.iter().map(|name| rules.revoked_before(RuleKind::RevokeAccount, Some(name), now));
    policy.revoke_before = revocations.fold(control.revoke_before, Timestamp::max);
    policy.waiver = control.waivers.get(user_id).cloned();
    policy.is_suspended = names.iter().any(|name| rules.find(RuleKind::Suspend, name, now).is_some());
}
