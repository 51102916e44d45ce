//! Whether a request gets a token, and how risky it looks.

use resetd_model::code;
use resetd_model::reason::Reason;
use resetd_model::records::command::Issue;
use resetd_model::records::event::{Exception, Fact, Failure, Issued};
use resetd_model::risk::{self, Signal};
use resetd_model::time::{DAY, Timestamp};
use resetd_model::wishes::Wishes;

use super::limits::{self, LimitStatus};
use super::state::Handled;
use super::{Account, Mailer, Policy, waiting};

/// How a link stands to the account limit.
#[derive(Clone, Copy, Default)]
pub struct Leave {
    pub overridden: bool,
    pub exception: Option<Exception>,
}

pub fn decide(account: &Account, request: &Issue, now: Timestamp, policy: &Policy) -> Fact {
    if is_repeat(account, request, now) {
        return Fact::ResetFailed(Failure::because(Reason::Duplicate, &request.client));
    }
    if now.since(request.received_at) > policy.max_request_age {
        let age = now.since(request.received_at).as_secs();
        let detail = format!("admitted in time, but {age} s old when its account read it");
        return refuse(request, Reason::Stale, Some(&detail));
    }
    grant(account, request, within_limit(account, request, now, policy), now, policy)
}

pub fn refuse(request: &Issue, reason: Reason, detail: Option<&str>) -> Fact {
    Fact::ResetFailed(Failure {
        detail: detail.map(str::to_owned),
        request_key: request.request_key.clone(),
        ..Failure::because(reason, &request.client)
    })
}

/// The error says which part of the limit refuses it.
pub fn within_limit(
    account: &Account,
    request: &Issue,
    now: Timestamp,
    policy: &Policy,
) -> Result<Leave, &'static str> {
    let excepted = |exception: Exception| Leave { overridden: false, exception: Some(exception) };
    let after_report = || limits::turn_after_report(account, request.client.ip, now).map(excepted);
    match limits::status(account, now, &policy.limit) {
        LimitStatus::Within => Ok(Leave::default()),
        LimitStatus::Cooldown | LimitStatus::Full if request.may_override => {
            Ok(Leave { overridden: true, exception: None })
        }
        LimitStatus::Cooldown => after_report().ok_or("cooldown"),
        _ if request.has_captcha && limits::has_captcha_turn(account, now) => {
            Ok(excepted(Exception::Captcha))
        }
        _ => after_report().ok_or("daily"),
    }
}

/// For a request that is neither a repeat nor stale.
pub fn grant(
    account: &Account,
    request: &Issue,
    leave: Result<Leave, &'static str>,
    now: Timestamp,
    policy: &Policy,
) -> Fact {
    if policy.paused {
        return refuse(request, Reason::Paused, None);
    }
    if policy.is_suspended {
        return refuse(request, Reason::Suspended, None);
    }
    let Leave { overridden, exception } = match leave {
        Ok(leave) => leave,
        Err(part) => return refuse(request, Reason::AccountLimit, Some(part)),
    };
    if let Some(hold) = policy.hold.clone() {
        return Fact::Quarantined {
            hold,
            request: Box::new(request.clone()),
            client: request.client.clone(),
        };
    }
    match policy.mailer {
        Mailer::HasRoom => {}
        Mailer::Busy => return waiting::begin(request, now, policy),
        Mailer::Overrun => return refuse(request, Reason::BacklogFull, None),
    }
    // A campaign's mail is no sign that anybody is after the account.
    let is_recent =
        |handled: &Handled| now < handled.at + DAY && handled.exception != Some(Exception::Campaign);
    let any_recent = |list: &[Handled]| list.iter().any(is_recent);
    let mut signals = request.signals.clone();
    signals.extend(any_recent(&account.mailed).then_some(Signal::AccountVelocity));
    signals.extend(any_recent(&account.reported).then_some(Signal::EarlierReport));
    Fact::TokenIssued(Issued {
        jti: request.jti.clone(),
        requested_at: Some(request.received_at),
        expires_at: expiry(request.locale.as_deref(), now, policy),
        credential: request.account.credential.clone(),
        request_key: request.request_key.clone(),
        overridden,
        exception,
        replaces: None,
        risk_score: risk::score(&signals, &policy.risk.weights),
        signals,
        locale: request.locale.clone(),
        client: request.client.clone(),
    })
}

/// In whole seconds, as the token states it.
pub fn expiry(locale: Option<&str>, now: Timestamp, policy: &Policy) -> Timestamp {
    let is_code = Wishes::unpack(locale).code_challenge.is_some();
    let life = if is_code { policy.token_ttl.min(code::LONGEST_LIFE) } else { policy.token_ttl };
    Timestamp::from_seconds((now + life).seconds())
}

/// A second token under one `jti` would bring a spent link back to life, so that is a repeat too.
pub fn is_repeat(account: &Account, request: &Issue, now: Timestamp) -> bool {
    let mut handled = account.mailed.iter().chain(&account.refused).filter(|handled| now < handled.at + DAY);
    let is_known_request =
        request.request_key.is_some() && handled.any(|handled| handled.key == request.request_key);
    is_known_request || account.token(&request.jti).is_some()
}
