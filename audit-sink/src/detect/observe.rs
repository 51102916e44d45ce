//! What each event adds to the traffic tables.

use std::net::IpAddr;

use ipnet::IpNet;
use resetd_model::network;
use resetd_model::reason::Reason;
use resetd_model::records::event::{Client, Event, Fact, Failure};
use resetd_model::requester::{self, DEVICE_HEADER, NAME_HEADER};
use resetd_model::sender::{ANONYMOUS, CAMPAIGN, SUPPORT, Source, sender};
use resetd_model::time::Timestamp;
use resetd_model::topic::Record;

use super::counts::{Counts, Origin};
use super::finding::Signal;
use super::requesters::Requester;
use super::traffic::{HISTORY, Traffic};

const REFUSED_REQUESTS: [Reason; 7] = [
    Reason::IpLimit,
    Reason::SubnetLimit,
    Reason::ListedLimit,
    Reason::NetworkBlocked,
    Reason::Probation,
    Reason::CaptchaRequired,
    Reason::CaptchaLimit,
];
const ADDRESS_LIMITS: [Reason; 4] =
    [Reason::IpLimit, Reason::SubnetLimit, Reason::ListedLimit, Reason::Probation];

/// What an event's record says besides.
#[derive(Clone, Copy, Default)]
pub struct Stamp<'a> {
    /// When it entered the log.
    pub written: Timestamp,
    pub name: Option<&'a str>,
    pub device: Option<u64>,
}

impl<'a> Stamp<'a> {
    pub fn of(record: &'a Record) -> Self {
        let device = record.header(DEVICE_HEADER).and_then(|id| u64::from_str_radix(id, 16).ok());
        Self { written: record.timestamp, name: record.header(NAME_HEADER), device }
    }
}

fn address(ip: IpAddr) -> IpNet {
    ip.to_canonical().into()
}

impl Traffic {
    pub fn observe(&mut self, event: &Event, stamp: Stamp<'_>, now: Timestamp) {
        self.quarantine.observe(event);
        // A publisher chooses its records' times, and could backdate a flood out of sight.
        let is_published = matches!(event.body, Fact::ResetRequested { source: Source::Topic, .. });
        let at = if is_published { stamp.written } else { event.at }.min(now);
        if at < now - HISTORY.max(self.runs.reach()) {
            return;
        }
        match &event.body {
            // An operator ordered these. No publisher can take those names.
            Fact::ResetRequested { client, .. } | Fact::ResetFailed(Failure { client, .. })
                if matches!(client.caller.as_deref(), Some(CAMPAIGN | SUPPORT)) => {}
            Fact::ResetRequested { source, client, captcha, email } => {
                let mailbox = email.as_ref().map(requester::mailbox);
                let who = Requester {
                    sender: sender(client.caller.as_deref(), *source, *captcha),
                    name: mailbox.as_deref().or(stamp.name),
                    device: stamp.device,
                    client,
                    is_exempt: client.ip.is_some_and(|ip| self.pardons.exempts(&address(ip), at)),
                    has_captcha: *captcha,
                };
                self.requested(event, &who, at, stamp.written.min(now), now);
            }
            Fact::ResetFailed(failure) => self.failed(event, failure, at, now),
            Fact::StepUpFailed { .. } => self.real_link_failed(event, &Client::default(), at, now),
            Fact::RequestsThrottled { reason, count, caller, network } => {
                let Some(reason) = Reason::named(reason) else { return };
                let mut origin = self.origin(caller.as_deref().unwrap_or(ANONYMOUS), *network, at);
                // The count names only the /24. No limit refuses a trusted address, so these are its neighbours'.
                origin.is_exempt &= !ADDRESS_LIMITS.contains(&reason);
                if let Some(counts) = refusals(reason, *count, caller.is_none()) {
                    self.count(origin, counts, at, now);
                }
            }
            Fact::TokenIssued(_) => self.minute(at).issued += 1,
            Fact::EmailSent(_) => self.minute(at).sent += 1,
            Fact::TokenValidated { used: true, .. } => self.redeemed(event, at, now),
            Fact::PasswordChanged { .. } => self.minute(at).changed += 1,
            Fact::TokenReported { client, .. } => self.note_report(event.key(), client.ip, at),
            Fact::Quarantined { hold, request, .. } => {
                if let Some(ask) = self.requesters.story(event) {
                    self.waiting.add(&request.jti, hold, ask, now);
                }
            }
            Fact::Unquarantined { held, .. } => self.waiting.remove(held),
            Fact::AlertRaised { reason, .. } => {
                self.minute(at).has_surge |=
                    [Signal::Surge, Signal::SenderBurst].iter().any(|signal| signal.name() == reason);
                self.alerts.add(event, at);
            }
            Fact::AlertNotified { alert } | Fact::AlertNotificationFailed { alert, .. } => {
                self.alerts.settle(alert)
            }
            _ => {}
        }
    }

    /// `network` may be as narrow as one address. What a spared caller says of it is no evidence.
    fn origin(&self, sender: &str, network: Option<IpNet>, at: Timestamp) -> Origin {
        let network = network.filter(|_| sender.starts_with('@') || !self.pardons.spares(sender, at));
        Origin {
            sender: sender.to_owned(),
            network: network.map(|network| network::subnet(network.addr())),
            device: None,
            is_exempt: network.is_some_and(|network| self.pardons.exempts(&network, at)),
        }
    }

    fn origin_of(&self, client: &Client, at: Timestamp) -> Origin {
        self.origin(client.caller.as_deref().unwrap_or(ANONYMOUS), client.ip.map(address), at)
    }

    fn requested(
        &mut self,
        event: &Event,
        who: &Requester<'_>,
        at: Timestamp,
        written: Timestamp,
        now: Timestamp,
    ) {
        let mut origin = self.origin(who.sender, who.client.ip.map(address), at);
        if let Some(ip) = who.client.ip.filter(|_| origin.network.is_some() && !origin.is_exempt) {
            self.limits.charge(ip, who.has_captcha, at, &self.pardons, now);
        }
        let ask = self.requesters.note(event, who, at, written);
        // A planned bulk reset is neither a long run nor any device's doing.
        if !self.pardons.spares(who.sender, at) {
            origin.device = who.device.filter(|device| self.requesters.is_busy(*device, &ask));
            self.runs.note(&ask.sender, written, ask.is_distinct.into(), 0);
        }
        let one = Counts { attempts: 1, logged: 1, distinct: ask.is_distinct.into(), ..Counts::default() };
        self.count_if_late(&origin, one, at, written);
        self.count(origin, one, at, now);
    }

    fn failed(&mut self, event: &Event, failure: &Failure, at: Timestamp, now: Timestamp) {
        let (origin, none) = (self.origin_of(&failure.client, at), Counts::default());
        match Reason::named(&failure.reason) {
            Some(Reason::UnknownAccount) => {
                let is_distinct = self.requesters.close_story(event).is_none_or(|ask| ask.is_distinct);
                self.count(origin, Counts { unknown: is_distinct.into(), ..none }, at, now)
            }
            Some(Reason::InvalidToken) if failure.jti.is_some() => {
                self.real_link_failed(event, &failure.client, at, now)
            }
            Some(Reason::InvalidToken) => {
                self.count(origin, Counts { failures: 1, guesses: 1, ..none }, at, now)
            }
            Some(reason)
                if REFUSED_REQUESTS.contains(&reason) && origin.network.is_some() && !origin.is_exempt =>
            {
                failure.client.ip.into_iter().for_each(|ip| self.limits.refund(ip))
            }
            _ => {}
        }
    }

    /// Its holder can show a spent link, or a wrong code, as often as they like.
    fn real_link_failed(&mut self, event: &Event, client: &Client, at: Timestamp, now: Timestamp) {
        if self.failed_accounts.is_first(event.key(), at, now) {
            self.count(self.origin_of(client, at), Counts { failures: 1, ..Counts::default() }, at, now);
        }
    }

    fn redeemed(&mut self, event: &Event, at: Timestamp, now: Timestamp) {
        self.minute(at).claimed += 1;
        if let Some(ask) = self.requesters.close_story(event) {
            self.runs.note(&ask.sender, at, 0, 1);
            self.count(
                self.origin(&ask.sender, None, at),
                Counts { redeemed: 1, ..Counts::default() },
                at,
                now,
            );
            self.redemptions.add(ask, at);
        }
    }
}

/// Strangers can send refused requests through any app, so those are held against nobody.
fn refusals(reason: Reason, count: u64, is_anonymous: bool) -> Option<Counts> {
    let none = Counts::default();
    match reason {
        Reason::InvalidToken | Reason::InvalidReport => {
            Some(Counts { failures: count, guesses: count, ..none })
        }
        // Expired links use up that limit too.
        Reason::RedeemLimit => Some(Counts { failures: count, ..none }),
        _ if REFUSED_REQUESTS.contains(&reason) => {
            let refused = if is_anonymous { count } else { 0 };
            let unsolved = if reason == Reason::CaptchaRequired { refused } else { 0 };
            Some(Counts { attempts: count, refused, unsolved, ..none })
        }
        _ => None,
    }
}
