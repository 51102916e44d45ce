//! The account limit. It is counted from events because governor cannot say "3 in any 24 hours".

use std::net::IpAddr;

use resetd_base::config::AccountLimit;
use resetd_model::network;
use resetd_model::records::event::Exception;
use resetd_model::time::{DAY, Timestamp};

use super::Account;

/// How many mails past the limit `override` allows in a day, so that a leaked key has a bound too.
const OVERRIDE_ALLOWANCE: usize = 50;

#[derive(Debug, PartialEq, Eq)]
pub enum LimitStatus {
    Within,
    Cooldown,
    Full,
    /// Not even an override gets through.
    Exhausted,
}

pub fn status(account: &Account, now: Timestamp, limit: &AccountLimit) -> LimitStatus {
    let recent = || {
        account
            .mailed
            .iter()
            .filter(|mail| mail.exception.is_none())
            .map(|mail| mail.at)
            .filter(|at| now < *at + DAY)
    };
    let (count, max) = (recent().count(), limit.max.get() as usize);
    let gap = limit.gap_after(count);
    if count >= max + OVERRIDE_ALLOWANCE {
        LimitStatus::Exhausted
    } else if count >= max {
        LimitStatus::Full
    } else if recent().max().is_some_and(|last| now.since(last) < gap) {
        LimitStatus::Cooldown
    } else {
        LimitStatus::Within
    }
}

/// Whether a solved CAPTCHA would get a mail past the limit now, so that the owner always has a way.
pub fn has_captcha_turn(account: &Account, now: Timestamp) -> bool {
    !is_mailed_since(account, Exception::Captcha, now - AccountLimit::TURN_GAP)
}

/// "This was not me" kills the owner's links, so it lets one request past the limit: an app may have no
/// CAPTCHA to offer. A stranger can take that turn, so another is kept for the network that reported.
pub fn turn_after_report(account: &Account, ip: Option<IpAddr>, now: Timestamp) -> Option<Exception> {
    let reports = || account.reported.iter().rev().filter(|report| now < report.at + DAY);
    let is_open = |kind: Exception, reported_at: Timestamp| {
        let is_taken = account.mailed.iter().any(|mail| {
            mail.at >= reported_at && [Some(kind), Some(Exception::Reporter)].contains(&mail.exception)
        });
        !is_taken && !is_mailed_since(account, kind, now - AccountLimit::TURN_GAP)
    };
    let from = ip.map(|ip| network::subnet(ip).addr());
    let own = reports().find(|report| from.is_some() && report.network == from);
    [(Exception::Reporter, own), (Exception::AfterReport, reports().next())]
        .into_iter()
        .find(|(kind, report)| report.is_some_and(|report| is_open(*kind, report.at)))
        .map(|(kind, _)| kind)
}

fn is_mailed_since(account: &Account, kind: Exception, time: Timestamp) -> bool {
    account.mailed.iter().any(|mail| mail.exception == Some(kind) && time < mail.at)
}
