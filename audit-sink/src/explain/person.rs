//! One person's recent requests, and what stands in the way of the next.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use anyhow::Context;
use resetd_base::config::Config;
use resetd_base::keys::KeyRing;
use resetd_log::Log;
use resetd_model::address::Address;
use resetd_model::factor::Factor;
use resetd_model::id::random_id;
use resetd_model::records::control::List;
use resetd_model::records::event::{Event, Fact};
use resetd_model::records::look_up::{Findings, Found};
use resetd_model::rule::RuleKind;
use resetd_model::time::Timestamp;
use resetd_runtime::control::ControlState;
use resetd_runtime::stage::AUDIT;
use serde::Serialize;

use super::request::{Moment, Request};
use crate::trail::events::record_and_await;
use crate::trail::fields::{Fields, printable};
use crate::trail::index::{Finder, Term, Wanted};
use crate::trail::personal::ERASED;
use crate::trail::search::{address_pseudonyms, pseudonyms};

const MOST_REQUESTS: usize = 20;
/// An account under attack has many. Only the latest are read.
const MOST_BLOCKS: usize = 200;
const MOST_RECORDS: usize = 5000;
const AUDITED_WITHIN: Duration = Duration::from_secs(3);

type Records = Vec<(String, Fields)>;

#[derive(Serialize)]
pub struct Person {
    pub user_id: String,
    pub address: Option<String>,
    pub factors: Vec<Factor>,
    pub disabled: bool,
    pub suspended: bool,
    pub flagged: bool,
    pub suppressed: bool,
    pub waived: bool,
    /// Those states as sentences.
    pub notes: Vec<String>,
}

#[derive(Serialize)]
pub struct Explanation {
    pub accounts: Vec<Person>,
    /// Newest first.
    pub requests: Vec<Request>,
    /// What else was done to them or to their data, newest first.
    pub history: Vec<Moment>,
    /// What the answer may lack, and why.
    pub remarks: Vec<String>,
}

pub struct Inquiry<'a> {
    pub log: &'a dyn Log,
    pub config: &'a Config,
    pub pseudonyms: &'a KeyRing,
    pub operator: &'a str,
    /// As it was typed.
    pub name: &'a str,
    pub findings: Findings,
}

impl Person {
    fn of(found: &Found, control: &ControlState, now: Timestamp) -> Self {
        let (user_id, email) = (&found.user_id, found.owner.as_ref().map(|owner| &owner.email));
        let names = [Some(user_id.clone()), email.map(Address::canonical)];
        let has =
            |kind: RuleKind| names.iter().flatten().any(|name| control.rules.find(kind, name, now).is_some());
        let suppressed = email.is_some_and(|email| control.is_listed(List::Suppressed, &email.digest(), now));
        let (suspended, flagged) = (has(RuleKind::Suspend), control.is_listed(List::Flagged, user_id, now));
        let waiver = control.waiver(user_id, now);
        let notes = [
            (found.is_disabled, "The directory says that it cannot be reset."),
            (email.is_none(), "It has no address that mail can go to."),
            (has(RuleKind::Honey), "It is a decoy. Tell security who is asking about it."),
            (suspended, "It is suspended, so it cannot be reset."),
            (suppressed, "Mail to its address has bounced, so the address is suppressed."),
            (flagged, "Take care: its owner has lately said \"this was not me\" to a change or a waiver."),
        ];
        let notes = notes.into_iter().filter(|(is_so, _)| *is_so).map(|(_, note)| note.to_owned());
        let waived = waiver
            .map(|it| format!("Its second factor is waived from {} until {}.", it.starts_at, it.expires_at));
        Self {
            user_id: user_id.clone(),
            address: email.map(|email| email.expose().to_owned()),
            factors: found.owner.iter().flat_map(|owner| owner.factors.clone()).collect(),
            disabled: found.is_disabled,
            suspended,
            flagged,
            suppressed,
            waived: waiver.is_some(),
            notes: notes.chain(waived).collect(),
        }
    }
}

impl Inquiry<'_> {
    /// Records the look-up, and shows nothing if it cannot. It blocks.
    pub async fn explain(&self) -> anyhow::Result<Explanation> {
        let (Findings { accounts, outage, unread, doubt }, now) = (&self.findings, Timestamp::now());
        let is_audited = self.record(now).await.context("nothing is shown unless the look-up is recorded")?;
        let mut finder = Finder::open(self.log, Some(&self.config.data_dir))?;
        let (records, erased_at) = self.records(&mut finder)?;
        let (mut requests, mut history) = self.sort_out(records, now);
        let is_unread = |request: &Request| {
            requests.iter().all(|read| {
                read.correlation_id != request.correlation_id || read.requested_at < request.requested_at
            })
        };
        let unread: Vec<Request> =
            unread.iter().map(|it| Request::unread(it, outage.as_deref())).filter(is_unread).collect();
        requests.extend(unread);
        requests.reverse();
        requests.sort_by(|one, other| other.requested_at.cmp(&one.requested_at));
        history.sort_by(|one, other| other.timestamp.cmp(&one.timestamp));
        let control = ControlState::read(self.log)?;
        let alone = accounts.first().filter(|_| accounts.len() == 1).map(|account| account.user_id.as_str());
        for until in
            [control.revoke_before, control.rules.revoked_before(RuleKind::RevokeAccount, alone, now)]
        {
            requests.iter_mut().for_each(|request| request.mind_revocation(until));
        }
        let remarks = [
            outage.as_ref().map(|why| format!("The directory could not be asked, so some requests may be missing: {why}.")),
            (outage.is_none() && accounts.is_empty()).then(|| "No account has this address, user id or user name.".into()),
            erased_at.map(|at| format!("This person was erased at {at}. Earlier requests are not shown.")),
            doubt.as_ref().map(|why| format!("Requests that have not been read yet may be missing: {why}.")),
            (!is_audited).then(|| "The audit sink is stopped or behind, so the latest steps may be missing.".into()),
            control.paused.then(|| "All resets are paused.".into()),
            (requests.len() > MOST_REQUESTS).then(|| format!("Only the latest {MOST_REQUESTS} requests are shown.")),
            (requests.is_empty() && erased_at.is_none()).then(|| {
                "No request was found. They may have typed another address. One that was refused for its IP address or \
                 its CAPTCHA is not recorded by name; the form told them so."
                    .into()
            }),
        ];
        requests.truncate(MOST_REQUESTS);
        history.truncate(MOST_REQUESTS);
        Ok(Explanation {
            accounts: accounts.iter().map(|found| Person::of(found, &control, now)).collect(),
            remarks: remarks.iter().flatten().map(|remark| printable(remark)).collect(),
            requests,
            history,
        })
    }

    /// One event for each account, so that a search by account shows who looked.
    async fn record(&self, now: Timestamp) -> anyhow::Result<bool> {
        let (id, address) =
            (random_id(), Address::typed(self.name).ok().map(|typed| typed.cleaned().digest()));
        let mut user_ids: Vec<Option<&str>> =
            self.findings.accounts.iter().map(|it| Some(it.user_id.as_str())).collect();
        if user_ids.is_empty() {
            user_ids.push(address.is_none().then_some(self.name));
        }
        let fact = Fact::LookedUp { operator: self.operator.to_owned(), address };
        let events: Vec<Event> =
            user_ids.into_iter().map(|user_id| Event::new(&id, user_id, now, fact.clone())).collect();
        let is_stopped = !self.log.is_shared() && self.log.is_running(AUDIT.name)? == Some(false);
        record_and_await(self.log, &events, if is_stopped { Duration::ZERO } else { AUDITED_WITHIN }).await
    }

    /// Their pseudonyms. What was typed may be the id of an account that has been deleted.
    fn names(&self) -> Vec<String> {
        let accounts = &self.findings.accounts;
        let user_ids =
            accounts.iter().map(|it| it.user_id.as_str()).chain(accounts.is_empty().then_some(self.name));
        let own = accounts
            .iter()
            .filter_map(|it| Some(it.owner.as_ref()?.email.clone()))
            .filter(|_| accounts.len() == 1);
        let addresses = Address::typed(self.name).into_iter().chain(own);
        let names = user_ids.flat_map(|id| pseudonyms(self.pseudonyms, id));
        BTreeSet::from_iter(names.chain(addresses.flat_map(|it| address_pseudonyms(self.pseudonyms, &it))))
            .into_iter()
            .collect()
    }

    /// Those that name them, and the rest of each such request; and when they were last erased.
    fn records(&self, finder: &mut Finder<'_>) -> anyhow::Result<(Records, Option<Timestamp>)> {
        let names = self.names();
        let is_named = |record: &Fields, field: &str| record.has_one_of(field, &names);
        let is_theirs = |record: &Fields| is_named(record, "user_id") || is_named(record, "address");
        let mut terms: Vec<i64> = names.iter().map(|name| Term::Pseudonym.of(name)).collect();
        let mut records = read_latest(finder, &terms, &names, is_theirs)?;
        // A request that only its address ties to them goes on under its correlation id.
        let by_address =
            records.iter().filter(|(_, it)| it.event() == "reset.requested" && !is_named(it, "user_id"));
        let mut by_address: Vec<&Fields> = by_address.map(|(_, record)| record).collect();
        by_address.sort_by_key(|record| std::cmp::Reverse(record.time()));
        let stories: BTreeSet<Story> = by_address.into_iter().take(MOST_REQUESTS + 1).map(story_of).collect();
        if !stories.is_empty() {
            let marks: Vec<String> = stories.iter().map(|(id, _)| id.clone()).chain(names.clone()).collect();
            terms.extend(stories.iter().map(|(id, _)| Term::Story.of(id)));
            records =
                read_latest(finder, &terms, &marks, |it| is_theirs(it) || stories.contains(&story_of(it)))?;
        }
        let erased_at = records.iter().filter(|(_, it)| it.event() == ERASED).map(|(_, it)| it.time()).max();
        records.retain(|(_, record)| Some(record.time()) >= erased_at);
        Ok((records, erased_at))
    }

    fn sort_out(&self, records: Records, now: Timestamp) -> (Vec<Request>, Vec<Moment>) {
        let names = self.names();
        let (mut stories, mut history) = (Vec::<Records>::new(), Vec::new());
        let (mut open, mut tokens) = (HashMap::<Story, usize>::new(), HashMap::<String, usize>::new());
        for (line, record) in records {
            if record.event() == "reset.requested" {
                open.insert(story_of(&record), stories.len());
                stories.push(Vec::new());
            }
            // A refused use of a link has a correlation id of its own.
            let own = record
                .text("jti")
                .and_then(|jti| tokens.get(jti))
                .or_else(|| open.get(&story_of(&record)))
                .copied();
            match own.and_then(|index| Some((index, stories.get_mut(index)?))) {
                Some((index, story)) => {
                    tokens.extend(record.text("jti").map(|jti| (jti.to_owned(), index)));
                    story.push((line, record));
                }
                None => history.push(Moment::of(&line, &record)),
            }
        }
        // Callers choose correlation ids, so somebody else's request may have had the same.
        let is_theirs = |story: &&Records| {
            let named = ["user_id", "address"].map(|field| story.first()?.1.text(field));
            names.iter().any(|name| named.contains(&Some(name)))
        };
        (stories.iter().filter(is_theirs).filter_map(|story| Request::of(story, now)).collect(), history)
    }
}

/// A correlation id and an account. One request can reach several accounts.
type Story = (String, Option<String>);

fn story_of(record: &Fields) -> Story {
    (record.text("correlation_id").unwrap_or_default().to_owned(), record.text("user_id").map(str::to_owned))
}

fn read_latest(
    finder: &mut Finder<'_>,
    terms: &[i64],
    marks: &[String],
    is_wanted: impl Fn(&Fields) -> bool,
) -> anyhow::Result<Records> {
    let (wanted, mut found) =
        (Wanted { latest: Some(MOST_BLOCKS), ..Wanted::any(terms.iter().copied()) }, VecDeque::new());
    finder.records_with_any(&wanted, marks, |line, record| {
        if is_wanted(&record) {
            found.push_back((line.to_owned(), record));
            // Chains come one after another, so the oldest may be anywhere.
            if found.len() >= 2 * MOST_RECORDS {
                let mut times: Vec<Timestamp> = found.iter().map(|(_, record)| record.time()).collect();
                let (_, &mut middle, _) = times.select_nth_unstable(MOST_RECORDS);
                found.retain(|(_, record)| record.time() > middle);
            }
        }
        Ok(())
    })?;
    Ok(found.into())
}
