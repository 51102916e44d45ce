//! Given these inputs, when this one comes, then these facts.

mod feedback;
mod incidents;
mod issuing;
mod mailbox;
mod receipts;
mod redeeming;
mod replay;
mod retries;
mod stepping_up;
mod waiting;
mod waivers;
mod way_in;

use std::time::Duration;

use resetd_base::config::Config;
use resetd_model::address::Address;
use resetd_model::claims::Context;
use resetd_model::records::command::{Intent, Issue, Order, Presentation, Snapshot, Verdict};
use resetd_model::records::event::{Client, Credential, Event, Fact};
use resetd_model::time::Timestamp;

use super::{Account, Decision, Input, Policy, Report, decide};

/// An account, its directory entry, a clock, and every event so far.
struct World {
    account: Account,
    directory: Snapshot,
    policy: Policy,
    now: Timestamp,
    events: Vec<Event>,
    commands: u32,
}

impl World {
    fn new() -> Self {
        Self {
            account: Account::default(),
            directory: Snapshot {
                email: Address::parse("ada@example.com").unwrap(),
                credential: Credential { password: "p0".into(), address: "a0".into() },
                locale: None,
                factors: Vec::new(),
            },
            policy: Policy::new(&Config::default()),
            now: Timestamp(1_800_000_000_000),
            events: Vec::new(),
            commands: 0,
        }
    }

    fn wait(&mut self, duration: Duration) {
        self.now = self.now + duration;
    }

    fn record(&mut self, decision: Decision) -> Decision {
        for (correlation_id, fact) in &decision.facts {
            self.account.apply(self.now, correlation_id, fact);
            self.events.push(Event::new(correlation_id, Some("ada"), self.now, fact.clone()));
        }
        decision
    }

    fn send(&mut self, order: Order) -> Decision {
        self.commands += 1;
        let id = self.last_id();
        let input = Input::Command { id: &id, correlation_id: &id, order: &order };
        self.record(decide(&self.account, input, self.now, &self.policy))
    }

    fn last_id(&self) -> String {
        format!("c{}", self.commands)
    }

    fn report(&mut self, report: Report) -> Vec<String> {
        names(&self.record(decide(&self.account, Input::Report(&report), self.now, &self.policy)))
    }

    fn request(&self) -> Issue {
        Issue {
            jti: format!("t{}", self.commands),
            received_at: self.now,
            source: None,
            account: self.directory.clone(),
            ctx: Context::default(),
            request_key: None,
            may_override: false,
            is_allowed: false,
            has_captcha: false,
            signals: Default::default(),
            locale: None,
            client: Client::default(),
        }
    }

    /// The new token's id, or the reason for refusing.
    fn issue_with(&mut self, request: Issue) -> Result<String, String> {
        match self.send(Order::Issue(request)).facts.as_slice() {
            [(_, Fact::TokenIssued(issued))] => Ok(issued.jti.clone()),
            [(_, Fact::ResetFailed(failure))] => Err(failure.reason.clone()),
            other => panic!("a request has exactly one outcome, not {other:?}"),
        }
    }

    fn issue(&mut self) -> Result<String, String> {
        self.issue_with(self.request())
    }

    fn presentation(&self, jti: &str, intent: Intent) -> Presentation {
        Presentation {
            jti: jti.into(),
            intent,
            bound: Context::default(),
            presented: Context::default(),
            account: Some(self.directory.clone()),
            proof: None,
            is_listed: false,
            deadline: self.now,
            client: Client { caller: Some("app".into()), ..Client::default() },
        }
    }

    fn present(&mut self, jti: &str, intent: Intent) -> Verdict {
        self.send(Order::Present(self.presentation(jti, intent))).verdict.unwrap()
    }
}

fn names(decision: &Decision) -> Vec<String> {
    let name = |fact: &Fact| serde_json::to_value(fact).unwrap()["event"].as_str().unwrap().to_owned();
    decision.facts.iter().map(|(_, fact)| name(fact)).collect()
}
