//! What admission writes about a request once it knows the account.

use std::time::Duration;

use resetd_directory::Account;
use resetd_model::address::Address;
use resetd_model::claims::Context;
use resetd_model::id::{random_id, short_digest};
use resetd_model::reason::Reason;
use resetd_model::records::command::{Command, Issue, Order, Snapshot};
use resetd_model::records::control::List;
use resetd_model::records::event::{Client, Event, Fact, Failure};
use resetd_model::records::incident::Evidence;
use resetd_model::request::{Origin, ResetRequest, Subject};
use resetd_model::requester::{self, DEVICE_HEADER, NAME_HEADER};
use resetd_model::risk::Signals;
use resetd_model::rule::RuleKind;
use resetd_model::sender::{Source, sender};
use resetd_model::severity::Severity;
use resetd_model::time::Timestamp;
use resetd_model::topic::Outgoing;
use resetd_model::trace::Trace;
use resetd_runtime::control::{Control, Rules};

const ADMITTED: &str = "admitted";

pub struct Outcome {
    /// The metric's label.
    pub name: &'static str,
    pub outputs: Vec<Outgoing>,
    /// One for each account. They follow the outputs.
    pub commands: Vec<Command>,
    pub trace: Option<Trace>,
    /// How long its mail is to wait for the detector.
    pub hold: Option<Duration>,
}

impl Outcome {
    pub fn new(name: &'static str, outputs: Vec<Outgoing>) -> Self {
        Self { name, outputs, commands: Vec::new(), trace: None, hold: None }
    }

    /// For a request that names several accounts.
    pub fn and(mut self, other: Self) -> Self {
        if other.is_admitted() {
            (self.name, self.hold) = (other.name, other.hold);
        }
        self.outputs.extend(other.outputs);
        self.commands.extend(other.commands);
        self
    }

    /// Whether it is passed on to the accounts stage.
    pub fn is_admitted(&self) -> bool {
        self.name == ADMITTED
    }
}

/// Why a request that could be read goes no further.
pub struct Refusal {
    pub reason: Reason,
    pub detail: Option<String>,
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        Self { reason, detail: None }
    }
}

/// What was made of a request that is not refused outright.
pub struct Assessment {
    pub signals: Signals,
    pub is_allowed: bool,
    pub hold: Option<Duration>,
}

/// Records the request, and either refuses it or passes it to its account.
pub fn conclude(
    request: ResetRequest,
    correlation_id: &str,
    origin: Origin,
    found: Result<Account, Refusal>,
    Assessment { signals, is_allowed, hold }: Assessment,
    control: &Control,
    now: Timestamp,
) -> Outcome {
    let client = Client { ip: request.ip, ua: request.user_agent, caller: origin.caller };
    let user_id = found.as_ref().ok().map(|account| account.user_id.as_str());
    let is_honey = is_honey(&control.state().rules, &request.subject, found.as_ref().ok(), now);
    let (email, name) = match request.subject {
        Subject::Email(email) => (Some(email), None),
        other => (None, Some(requester::name(&other))),
    };
    let ctx = Context::new(request.device.as_deref(), request.ip);
    let requested = Fact::ResetRequested {
        source: origin.source,
        client: client.clone(),
        email,
        captcha: origin.has_captcha,
    };
    // A publisher's clock must not date the trail.
    let requested_at = if origin.source == Source::Http { origin.received_at.min(now) } else { now };
    let mut requested = Event::new(correlation_id, user_id, requested_at, requested).outgoing();
    let device = ctx.device_fingerprint.as_deref().map(requester::device_id);
    requested.headers.extend(name.map(|name| (NAME_HEADER.into(), name)));
    requested.headers.extend(device.map(|device| (DEVICE_HEADER.into(), device.into())));
    let snapshot = match &found {
        _ if is_honey => Err(Reason::HoneyAccount),
        Err(refusal) => Err(refusal.reason),
        Ok(account) if account.is_disabled() => Err(Reason::DisabledAccount),
        Ok(account) => account.snapshot().map_err(|_| Reason::InvalidAddress),
    };
    let is_suppressed = |account: &Snapshot| {
        !origin.may_override && control.state().is_listed(List::Suppressed, &account.credential.address, now)
    };
    match snapshot
        .and_then(|account| if is_suppressed(&account) { Err(Reason::Suppressed) } else { Ok(account) })
    {
        Err(reason) => {
            let refusal = found.as_ref().err().filter(|refusal| refusal.reason == reason);
            let disabled = found.as_ref().ok().filter(|_| reason == Reason::DisabledAccount);
            let why_disabled = disabled.and_then(Account::why_disabled).map(str::to_owned);
            let detail = refusal.and_then(|refusal| refusal.detail.clone()).or(why_disabled);
            let failure = Failure { detail, ..Failure::because(reason, &client) };
            let failed = Event::new(correlation_id, user_id, now, Fact::ResetFailed(failure));
            let alert = is_honey.then(|| {
                let subject = sender(client.caller.as_deref(), origin.source, origin.has_captcha).to_owned();
                let evidence = Evidence { subject: Some(subject), ..Evidence::default() };
                let raised = Fact::AlertRaised {
                    reason: Reason::HoneyAccount.name().into(),
                    severity: Severity::Critical.name().into(),
                    jti: String::new(),
                    evidence,
                };
                Event::new(correlation_id, user_id, now, raised).outgoing()
            });
            Outcome::new(reason.name(), [requested, failed.outgoing()].into_iter().chain(alert).collect())
        }
        Ok(account) => {
            let issue = Issue {
                jti: random_id(),
                received_at: origin.received_at,
                source: Some(origin.source),
                account,
                ctx,
                request_key: request.request_id.map(short_digest),
                may_override: origin.may_override,
                has_captcha: origin.has_captcha,
                is_allowed,
                signals,
                locale: request.locale,
                client,
            };
            let command = Command::new(correlation_id, user_id, now, Order::Issue(issue));
            Outcome { commands: vec![command], hold, ..Outcome::new(ADMITTED, vec![requested]) }
        }
    }
}

/// A decoy may be named by its address or its id, and need not be in the directory.
fn is_honey(rules: &Rules, subject: &Subject, account: Option<&Account>, now: Timestamp) -> bool {
    if rules.count(RuleKind::Honey) == 0 {
        return false;
    }
    let address = account.and_then(|account| account.snapshot().ok()).map(|snapshot| snapshot.email);
    let names = [
        Some(subject.canonical()),
        if let Subject::Email(typed) = subject { Some(typed.cleaned().canonical()) } else { None },
        account.map(|account| account.user_id.clone()),
        address.as_ref().map(Address::canonical),
    ];
    names.iter().flatten().any(|name| rules.find(RuleKind::Honey, name, now).is_some())
}
