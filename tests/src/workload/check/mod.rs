//! Compares a history with the mailbox, the directory and the audit trail.
//!
//! It shares no code with resetd, and believes nothing that resetd says about itself unless the
//! mailbox or the directory bears it out.

mod codes;
mod kafka;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;
use std::hash::Hash;

use super::history::{AuditRecord, Ending, Evidence, History};
use crate::trail::OUTCOMES;

#[derive(Default)]
pub struct Report {
    /// The rule, and the case that breaks it.
    pub violations: Vec<(&'static str, String)>,
    pub figures: Vec<(&'static str, String)>,
}

impl Report {
    fn require(&mut self, holds: bool, rule: &'static str, case: impl fmt::Debug) {
        if !holds {
            self.violations.push((rule, format!("{case:?}")));
        }
    }

    fn note(&mut self, name: &'static str, value: impl fmt::Debug) {
        self.figures.push((name, format!("{value:?}")));
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, value) in &self.figures {
            writeln!(f, "{name}: {value}")?;
        }
        for (rule, cases) in group(&self.violations, |(rule, _)| *rule) {
            writeln!(f, "FAILED, {} times: {rule}", cases.len())?;
            cases.iter().take(3).try_for_each(|(_, case)| writeln!(f, "    {case}"))?;
        }
        write!(f, "{} violations", self.violations.len())
    }
}

fn group<T, K: Eq + Hash>(items: impl IntoIterator<Item = T>, key: impl Fn(&T) -> K) -> HashMap<K, Vec<T>> {
    let mut groups: HashMap<K, Vec<T>> = HashMap::new();
    items.into_iter().for_each(|item| groups.entry(key(&item)).or_default().push(item));
    groups
}

fn tally<K: Ord>(keys: impl IntoIterator<Item = K>) -> BTreeMap<K, usize> {
    let mut counts = BTreeMap::new();
    keys.into_iter().for_each(|key| *counts.entry(key).or_default() += 1);
    counts
}

/// Audit records by correlation id.
struct Stories<'a>(HashMap<&'a str, Vec<&'a AuditRecord>>);

impl<'a> Stories<'a> {
    fn find(&self, correlation_id: &str, events: &[&str]) -> Vec<&'a AuditRecord> {
        let story = self.0.get(correlation_id).into_iter().flatten().copied();
        story.filter(|record| events.contains(&record.event.as_str())).collect()
    }

    /// "Failed" is honest too for a mail that arrived, where the connection broke before the server confirmed.
    fn mail_outcomes(&self, correlation_id: &str, is_reset: bool) -> Vec<&'a AuditRecord> {
        let events = if is_reset { ["email.sent", "email.failed"] } else { ["notice.sent", "notice.failed"] };
        self.find(correlation_id, &events)
    }
}

pub fn check(history: &History, evidence: &Evidence) -> Report {
    let mut report = Report::default();
    let stories = Stories(group(&evidence.audit, |record| record.correlation_id.as_str()));
    let has_request = history.requests.iter().any(|request| request.ending == Ending::Done);
    let has_redemption = history.redemptions.iter().any(|redemption| redemption.ending == Ending::Done);
    report.require(
        has_request && has_redemption,
        "the history shows nothing",
        "no request or no redemption succeeded",
    );
    requests(history, &stories, &mut report);
    mails(history, evidence, &stories, &mut report);
    limits(evidence, &mut report);
    redemptions(history, evidence, &stories, &mut report);
    codes::guesses(history, evidence, &stories, &mut report);
    chains(evidence, &mut report);
    kafka::breaks(history, evidence, &mut report);
    kafka::lost_offsets(history, evidence, &stories, &mut report);
    kafka::open_transactions(history, &stories, &mut report);
    report
}

/// How many outcomes only say again, harmlessly, that a request has had its answer or names nobody.
fn echoes(outcomes: &[&AuditRecord]) -> usize {
    let count = |reason| outcomes.iter().filter(|outcome| outcome.reason.as_deref() == Some(reason)).count();
    let harmless =
        if count("unknown_account") == outcomes.len() { outcomes.len() } else { count("duplicate") };
    harmless.min(outcomes.len().saturating_sub(1))
}

fn requests(history: &History, stories: &Stories<'_>, report: &mut Report) {
    let (mut reasons, mut deleted, mut read_again) = (Vec::new(), 0, 0);
    for request in &history.requests {
        let outcomes = stories.find(&request.correlation_id, &OUTCOMES);
        let excused = if history.has_old_workers && !request.is_published { echoes(&outcomes) } else { 0 };
        let asked = stories.find(&request.correlation_id, &["reset.requested"]).len();
        let counts = (asked.saturating_sub(excused), outcomes.len() - excused);
        read_again += excused;
        match request.ending {
            Ending::Done if counts == (0, 0) && history.was_deleted(request) => deleted += 1,
            Ending::Done => report.require(
                counts == (1, 1),
                "an acknowledged request lacks exactly one outcome",
                (request, counts),
            ),
            Ending::Unknown => report.require(
                [(0, 0), (1, 1)].contains(&counts),
                "an unacknowledged request is half done",
                (request, counts),
            ),
            Ending::Failed => {
                report.require(counts == (0, 0), "a refused request took effect", (request, counts))
            }
        }
        reasons.extend(outcomes.iter().map(|outcome| outcome.reason.as_deref().unwrap_or("sent")));
    }
    for tries in group(&history.requests, |request| &request.request_id).values() {
        let minted: usize =
            tries.iter().map(|request| stories.find(&request.correlation_id, &["token.issued"]).len()).sum();
        report.require(minted <= 1, "one request id minted twice", tries);
    }
    report.note("requests", tally(history.requests.iter().map(|request| format!("{:?}", request.ending))));
    report.note("outcomes", tally(reasons));
    report.note("acknowledged requests that were deleted unread", deleted);
    if history.has_old_workers {
        report.note("requests that an old worker read again", read_again);
    }
}

fn mails(history: &History, evidence: &Evidence, stories: &Stories<'_>, report: &mut Report) {
    let asked_for: HashMap<_, _> =
        history.requests.iter().map(|request| (&request.correlation_id, &request.user_id)).collect();
    let mut repeats = 0;
    for ((id, is_reset), copies) in
        group(&evidence.mails, |mail| (&mail.correlation_id, mail.token.is_some()))
    {
        let first = copies[0];
        repeats += copies.len() - 1;
        report.require(
            copies.iter().all(|copy| (&copy.message_id, &copy.token) == (&first.message_id, &first.token)),
            "a repeated mail differs",
            id,
        );
        let owner = asked_for.get(id).map(|user_id| format!("{user_id}@example.com"));
        report.require(
            copies.iter().all(|copy| Some(&copy.to) == owner.as_ref()),
            "a mail went to someone who was not asked for",
            id,
        );
        report.require(stories.mail_outcomes(id, is_reset).len() == 1, "a mail is not audited once", id);
    }
    let arrived: HashSet<_> = evidence.mails.iter().map(|mail| Some(&mail.message_id)).collect();
    for sent in
        evidence.audit.iter().filter(|record| ["email.sent", "notice.sent"].contains(&record.event.as_str()))
    {
        report.require(
            arrived.contains(&sent.message_id.as_ref()),
            "a mail audited as sent never arrived",
            sent,
        );
    }
    report.note("mails", evidence.mails.len());
    report.note("repeated mails", repeats);
}

fn limits(evidence: &Evidence, report: &mut Report) {
    let links: HashSet<_> =
        evidence.mails.iter().filter_map(|mail| Some((&mail.to, mail.token.as_ref()?))).collect();
    let mailed = tally(links.iter().map(|(to, _)| Some(*to)));
    // A mail that never left is refunded. If it did leave after all, the mailbox's count has it.
    let named = |event: &'static str| evidence.audit.iter().filter(move |record| record.event == event);
    let refunded: HashSet<_> = named("limit.refunded").map(|record| &record.correlation_id).collect();
    let issued = named("token.issued").filter(|record| !refunded.contains(&record.correlation_id));
    for (account, count) in mailed.iter().chain(&tally(issued.map(|record| record.user_id.as_ref()))) {
        report.require(*count <= evidence.account_limit, "an account is over its limit", (account, count));
    }
    report.note(
        "accounts at their limit",
        mailed.values().filter(|count| **count == evidence.account_limit).count(),
    );
}

fn redemptions(history: &History, evidence: &Evidence, stories: &Stories<'_>, report: &mut Report) {
    let set: HashMap<_, _> = evidence
        .directory
        .iter()
        .flat_map(|(user_id, account)| account.passwords.iter().map(move |password| (password, user_id)))
        .collect();
    let calls: usize = evidence.directory.values().map(|account| account.passwords.len()).sum();
    let is_set = |password: &String, user_id: &String| set.get(password) == Some(&user_id);
    let ours = history.redemptions.iter().filter(|attempt| {
        attempt.password.as_ref().is_some_and(|password| is_set(password, &attempt.user_id))
    });
    report.require(
        ours.count() == calls,
        "the directory was given a password twice, or one that nobody chose",
        calls,
    );

    let story_of: HashMap<_, _> =
        evidence.mails.iter().filter_map(|mail| Some((mail.token.as_ref()?, &mail.correlation_id))).collect();
    let noticed: HashSet<_> =
        evidence.mails.iter().filter(|mail| mail.token.is_none()).map(|mail| &mail.correlation_id).collect();
    let mut accepted_tokens = 0;
    for (token, attempts) in group(&history.redemptions, |attempt| &attempt.token) {
        let (user_id, id) = (&attempts[0].user_id, story_of[token]);
        let account = evidence.directory.get(user_id).cloned().unwrap_or_default();
        let (mut changes, mut hand_overs, mut doubtful_hand_overs) = (0, 0, 0);
        for attempt in &attempts {
            match (attempt.password.as_ref().map(|password| is_set(password, user_id)), attempt.ending) {
                (Some(false), Ending::Done) => {
                    report.require(false, "a confirmed password is not in the directory", attempt)
                }
                (Some(true), Ending::Failed) => {
                    report.require(false, "a refused redemption changed the password", attempt)
                }
                (Some(true), _) => changes += 1,
                (None, Ending::Done) => hand_overs += 1,
                (None, Ending::Unknown) => doubtful_hand_overs += 1,
                _ => {}
            }
        }
        accepted_tokens += usize::from(changes + hand_overs > 0);
        report.require(changes + hand_overs <= 1, "a token was accepted twice", (id, &attempts));
        let audited = stories.find(id, &["password.changed"]).len();
        report.require(
            audited == changes,
            "the audited password changes are not the real ones",
            (id, audited, &attempts),
        );
        report.require(
            changes == 0 || (noticed.contains(id) && account.session_revocations > 0),
            "a change lacks its notice or session revocation",
            id,
        );
        let has_excuse = !account.passwords.is_empty() || hand_overs + doubtful_hand_overs > 0;
        report.require(
            has_excuse || attempts.iter().all(|attempt| !attempt.is_called_invalid),
            "a link was burnt",
            (id, &attempts),
        );
    }
    report.note(
        "redemptions",
        tally(history.redemptions.iter().map(|attempt| format!("{:?}", attempt.ending))),
    );
    report.note("tokens accepted", accepted_tokens);
}

fn chains(evidence: &Evidence, report: &mut Report) {
    for chain in group(&evidence.audit, |record| record.partition).values() {
        report.require(chain[0].seq == 1, "a chain is broken", chain[0]);
        for pair in chain.windows(2) {
            report.require(
                pair[1].seq == pair[0].seq + 1 && pair[1].prev == pair[0].hash,
                "a chain is broken",
                pair,
            );
        }
    }
    for (id, count) in tally(evidence.audit.iter().filter_map(|record| record.id.as_ref())) {
        report.require(count == 1, "an event is audited twice", id);
    }
    report.require(
        evidence.verify_error.is_none(),
        "the audit trail does not verify",
        &evidence.verify_error,
    );
    report.note("audit records", evidence.audit.len());
}
