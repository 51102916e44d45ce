//! One request's outcome, from its audit records.

use resetd_model::reason::Reason;
use resetd_model::records::look_up::UnreadRequest;
use resetd_model::time::Timestamp;
use serde::Serialize;

use super::{reasons, sentences};
use crate::trail::fields::{Fields, parse_time, printable};

const WAIT: &str = "Nothing yet. If it is still waiting in a minute, have an operator run `resetd status`.";
const SEARCH: &str = "Have them look in their spam folder, and check that this is the mailbox they read.";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Waiting,
    Mailed,
    Changed,
    Failed,
}

impl Outcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Waiting => "waiting",
            Self::Mailed => "mailed",
            Self::Changed => "changed",
            Self::Failed => "failed",
        }
    }
}

/// One record of a timeline.
#[derive(Serialize)]
pub struct Moment {
    pub timestamp: String,
    pub event: String,
    pub sentence: String,
    /// As it was signed.
    pub record: String,
}

impl Moment {
    pub fn of(line: &str, record: &Fields) -> Self {
        let (timestamp, event) = (record.time().to_string(), printable(record.event()));
        Self { timestamp, event, sentence: sentences::of(record), record: line.to_owned() }
    }
}

/// Its sentences are safe to print on a terminal, but not escaped for HTML.
#[derive(Serialize)]
pub struct Request {
    /// None if a publisher gave none, and resetd has yet to read the request.
    pub correlation_id: Option<String>,
    pub requested_at: String,
    pub outcome: Outcome,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reply: Option<String>,
    /// `directory`, `token_worker`, `quarantine`, `turn`, `mailer` or `relay`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waiting_for: Option<&'static str>,
    /// The network or sender that a quarantined request is held under.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub held_under: Option<String>,
    pub explanation: String,
    pub next_step: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub timeline: Vec<Moment>,
    /// Of its latest link.
    #[serde(skip)]
    expires_at: Option<Timestamp>,
    #[serde(skip)]
    issued_at: Timestamp,
}

impl Request {
    fn new(correlation_id: Option<String>, at: Timestamp) -> Self {
        Self {
            correlation_id,
            requested_at: at.to_string(),
            outcome: Outcome::Waiting,
            reason: None,
            reply: None,
            waiting_for: Some("token_worker"),
            held_under: None,
            explanation: "It is waiting for a token worker.".into(),
            next_step: WAIT.into(),
            timeline: Vec::new(),
            expires_at: None,
            issued_at: at,
        }
    }

    /// `outage` is why the directory cannot be asked.
    pub fn unread(request: &UnreadRequest, outage: Option<&str>) -> Self {
        let mut unread = Self::new(request.correlation_id.clone(), request.at);
        if let Some(why) = outage {
            let next = "Have an operator mend the directory. The request goes on by itself once it answers.";
            unread.wait(
                "directory",
                &format!("It is waiting for the directory, which cannot be asked: {why}."),
                next,
            );
        }
        unread
    }

    /// None if the records are not those of a request. With several requests under one id, it tells of the last.
    pub fn of<'a>(records: impl IntoIterator<Item = &'a (String, Fields)>, now: Timestamp) -> Option<Self> {
        let (mut request, mut timeline) = (None::<Self>, Vec::new());
        for (line, record) in records {
            if record.event() == "reset.requested" {
                request = Some(Self::new(record.text("correlation_id").map(str::to_owned), record.time()));
            }
            request.iter_mut().filter(|it| it.outcome != Outcome::Changed).for_each(|it| it.learn(record));
            timeline.push(Moment::of(line, record));
        }
        let mut request = request?;
        if request.outcome == Outcome::Mailed && request.expires_at.is_some_and(|end| end <= now) {
            request.explanation.push_str(" Its link has expired since.");
            request.next_step = format!("{SEARCH} Then have them ask again, or send them a link.");
        }
        Some(Self { timeline, ..request })
    }

    /// An operator's revocation is a rule, and leaves no record for each link.
    pub fn mind_revocation(&mut self, until: Timestamp) {
        if self.outcome == Outcome::Mailed
            && self.issued_at <= until
            && self.expires_at.is_some_and(|end| until < end)
        {
            self.explanation = "The mail was sent, but an operator has revoked its link since.".into();
            self.next_step = "Find out why. Unless the account is suspended, they can ask again.".into();
        }
    }

    fn set(&mut self, outcome: Outcome, explanation: &str, next: &str) {
        (self.outcome, self.waiting_for, self.held_under, self.reason) = (outcome, None, None, None);
        (self.explanation, self.next_step) = (printable(explanation), printable(next));
    }

    fn wait(&mut self, on: &'static str, explanation: &str, next: &str) {
        self.set(Outcome::Waiting, explanation, next);
        self.waiting_for = Some(on);
    }

    fn fail(&mut self, record: &Fields) {
        let reason = record.text("reason").unwrap_or_default();
        let (what, next) = match (Reason::named(reason), reason) {
            (Some(known), _) => reasons::of(known),
            (_, "hard") => {
                ("The mail came back: the address does not exist.", reasons::of(Reason::Suppressed).1)
            }
            (_, "soft") => (
                "The mail came back, for a reason that may pass.",
                "Read the server's reply. Once that is mended, send them a link.",
            ),
            _ => ("It failed, for a reason that this release does not know.", "Ask an operator."),
        };
        let detail = record.text("detail").map(|detail| format!(" ({detail})")).unwrap_or_default();
        self.set(Outcome::Failed, &format!("{what}{detail}"), next);
        self.reason = Some(reason.to_owned());
    }

    fn learn(&mut self, record: &Fields) {
        let text = |name: &str| record.text(name).unwrap_or_default();
        let (is_mailed, is_waiting) = (self.outcome == Outcome::Mailed, self.outcome == Outcome::Waiting);
        let is_of_its_link = text("mail") != "notice";
        match record.event() {
            "reset.failed" if ["invalid_token", "invalid_code"].contains(&text("reason")) => return,
            "reset.failed" | "email.failed" => self.fail(record),
            "email.bounced" if is_of_its_link => self.fail(record),
            "request.quarantined" => {
                let subject = text("subject");
                let next = format!(
                    "If it is theirs, send them a link. An admin can release all that is held: `resetd quarantine release {subject}`."
                );
                self.wait(
                    "quarantine",
                    &format!("It is held in quarantine, with other requests from {subject}."),
                    &next,
                );
                self.held_under = Some(subject.to_owned());
            }
            "request.unquarantined" if is_waiting => {
                self.wait("token_worker", "It has left quarantine.", WAIT)
            }
            "mail.waiting" if self.reply.is_none() => {
                self.wait("turn", "It is waiting for its turn, behind other mail.", WAIT)
            }
            "token.issued" => {
                (self.issued_at, self.expires_at) = (record.time(), parse_time(text("expires_at")));
                // A link that replaces one which grew old waits for the same server.
                if self.waiting_for != Some("relay") {
                    self.wait("mailer", "Its link is made, and its mail is waiting for the mailer.", WAIT);
                    self.reply = None;
                }
            }
            "email.deferred" => {
                let next = "It is tried again by itself. If it lasts, give the reply to an operator, who can run `resetd doctor`.";
                self.wait("relay", "It is waiting for the mail server, which has not taken it yet.", next);
            }
            "email.sent" if text("mail") == "help" => {
                let what = "They were mailed, but with no link: the account needs a second factor that cannot be checked.";
                self.set(
                    Outcome::Mailed,
                    what,
                    "Check who they are, then grant a waiver (`resetd accounts waive`).",
                );
                self.expires_at = None;
            }
            "email.sent" => self.set(Outcome::Mailed, "The mail server took the mail.", SEARCH),
            "email.delivered" if is_mailed && is_of_its_link => {
                self.explanation = "Their mail server confirmed the mail.".into()
            }
            "token.validated" | "step_up.failed" | "token.released" | "token.reported" | "token.revoked"
                if is_mailed =>
            {
                return self.learn_of_link(record);
            }
            "password.changed" => {
                self.set(
                    Outcome::Changed,
                    "The password was changed.",
                    "Nothing. If that was not them, suspend the account and tell security.",
                );
                return self.reply = None;
            }
            _ => return,
        }
        if record.event().starts_with("email.") && record.event() != "email.delivered" {
            self.reply = record.text("reply").map(str::to_owned);
        }
    }

    fn learn_of_link(&mut self, record: &Fields) {
        let next = match (record.event(), record.text("result").or(record.text("reason"))) {
            ("token.validated", Some("context_mismatch")) => {
                "Have them open it on the device that asked, or use the page's button for a fresh link."
            }
            ("token.validated", Some("valid" | "in_progress")) => {
                "Have them open the link again and choose a password."
            }
            ("token.released", Some("password_rejected")) => {
                "Have them open the link again and choose another password."
            }
            ("token.reported", _) | (_, Some("reported")) => "If they do want a reset, have them ask again.",
            ("token.revoked", _) => "If they still need a reset, have them ask again.",
            ("token.released", reason) if reason != Some("wrong_factor") => {
                "Have them try the link again. If it recurs, have an operator run `resetd doctor`."
            }
            _ => {
                "If they have lost their second factor, they can use a recovery code. Or check who they are, and grant a waiver."
            }
        };
        self.set(Outcome::Mailed, &format!("The mail was sent. {}", sentences::of(record)), next);
        self.expires_at.take_if(|_| record.event() == "token.revoked");
    }
}
