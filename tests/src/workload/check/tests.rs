//! A checker that cannot fail shows nothing, so each rule is given a history that breaks it.

use super::*;
use crate::workload::history::{
    self, Account, Guess, Mail, Millis, OpenTransaction, Recreation, Redemption, Request, Typed,
};

struct Run {
    history: History,
    evidence: Evidence,
}

type Plant = fn(&mut Run);

impl Run {
    /// Ada asks, is mailed and sets a password; Bob asks and is mailed.
    fn sound() -> Self {
        let mut run = Self {
            history: History::default(),
            evidence: Evidence { account_limit: 1, ..Evidence::default() },
        };
        for user in ["ada", "bob"] {
            run.reset_mail(user, user);
        }
        run.redeem("ada", Some("first"), Ending::Done);
        run.evidence
            .directory
            .insert("ada".into(), Account { passwords: vec!["first".into()], session_revocations: 1 });
        run.audit("ada", "password.changed");
        run.mail("ada", "ada", "notice.sent", None);
        run
    }

    fn request(&mut self, id: &str, user: &str, ending: Ending) {
        self.history.requests.push(Request {
            correlation_id: id.into(),
            request_id: id.into(),
            user_id: user.into(),
            is_published: false,
            ending,
            ended_at: 0,
        });
    }

    fn reset_mail(&mut self, id: &str, user: &str) {
        self.request(id, user, Ending::Done);
        self.audit(id, "reset.requested");
        self.audit(id, "token.issued").user_id = Some(user.into());
        self.mail(id, user, "email.sent", Some(id.into()));
    }

    fn mail(&mut self, id: &str, user: &str, event: &str, token: Option<String>) {
        let message_id = format!("{id}-{event}");
        self.audit(id, event).message_id = Some(message_id.clone());
        self.evidence.mails.push(Mail {
            to: format!("{user}@example.com"),
            correlation_id: id.into(),
            message_id,
            token,
            arrived_at: 0,
        });
    }

    fn redeem(&mut self, user: &str, password: Option<&str>, ending: Ending) -> &mut Redemption {
        let password = password.map(str::to_owned);
        self.history.redemptions.push_mut(Redemption {
            token: user.into(),
            user_id: user.into(),
            password,
            ending,
            is_called_invalid: false,
            ended_at: 0,
        })
    }

    /// At Bob's code. A wrong one that is refused is audited.
    fn guess(&mut self, typed: Typed, ending: Ending) -> &mut Guess {
        let is_called_invalid = ending == Ending::Failed;
        if is_called_invalid && typed == Typed::Wrong {
            self.audit("bob", "code.failed");
        }
        self.history.guesses.push_mut(Guess {
            token: "bob".into(),
            typed,
            ending,
            is_called_invalid,
            is_after_use: false,
        })
    }

    fn audit(&mut self, id: &str, event: &str) -> &mut AuditRecord {
        let seq = self.evidence.audit.len() as i64 + 1;
        let (prev, hash) = ((seq - 1).to_string(), seq.to_string());
        self.evidence.audit.push_mut(AuditRecord {
            id: Some(format!("event{seq}")),
            event: event.into(),
            correlation_id: id.into(),
            seq,
            prev,
            hash,
            ..Default::default()
        })
    }

    /// A sound run, in which an acknowledged request is then deleted with its topic, the offsets are lost,
    /// and Cy is served behind a stranger's transaction.
    fn administered() -> Self {
        let mut run = Self::sound();
        run.request("deleted", "bob", Ending::Done);
        let unread = ["deleted".to_owned(), "bob".to_owned()].into();
        run.history.recreations.push(Recreation { began_at: 10, ended_at: 20, unread });
        run.break_at(15, "requested");
        run.history.offset_losses.push(30);
        run.history.open_transactions.push(OpenTransaction { opened_at: 40, asked_until: 50, closed_at: 60 });
        run.reset_mail("cy", "cy");
        run.history.requests.last_mut().unwrap().ended_at = 45;
        run.last("email.sent").timestamp = 55;
        run
    }

    fn break_at(&mut self, time: Millis, topic: &str) {
        let record = self.audit("break", "log.broken");
        (record.timestamp, record.subject) = (time, Some(topic.into()));
        *self.evidence.break_report.get_or_insert_default() += &format!("{} {topic}\n", history::text(time));
    }

    fn last(&mut self, event: &str) -> &mut AuditRecord {
        self.evidence.audit.iter_mut().rfind(|record| record.event == event).unwrap()
    }

    fn repeat_mail(&mut self, index: usize, arrived_at: Millis) {
        self.evidence.mails.push(Mail { arrived_at, ..self.evidence.mails[index].clone() });
    }

    fn read_again(&mut self, id: &str, reason: &str) {
        self.audit(id, "reset.requested");
        self.audit(id, "reset.failed").reason = Some(reason.into());
    }

    /// A sound run, in which an old worker reads two HTTP requests again.
    fn upgraded() -> Self {
        let mut run = Self::sound();
        run.history.has_old_workers = true;
        run.read_again("bob", "duplicate");
        run.request("nobody", "nobody", Ending::Done);
        (0..2).for_each(|_| run.read_again("nobody", "unknown_account"));
        run
    }

    fn ada(&mut self) -> &mut Account {
        self.evidence.directory.get_mut("ada").unwrap()
    }

    fn broken_rules(&self) -> Vec<&'static str> {
        check(&self.history, &self.evidence).violations.into_iter().map(|(rule, _)| rule).collect()
    }
}

#[test]
fn a_sound_run_passes_with_its_doubts_and_repeats_counted() {
    let mut run = Run::sound();
    run.request("lost", "bob", Ending::Unknown);
    run.redeem("bob", Some("never set"), Ending::Unknown);
    run.redeem("ada", None, Ending::Failed).is_called_invalid = true;
    run.evidence.mails.push(run.evidence.mails[0].clone());
    assert_eq!(run.broken_rules(), [""; 0]);
    assert!(check(&run.history, &run.evidence).to_string().contains("repeated mails: 1\n"));
}

#[test]
fn each_rule_for_codes_is_broken_by_its_own_fault_alone() {
    let plants: [(&[&str], Plant); 7] = [
        (&[], |run| _ = run.guess(Typed::Right, Ending::Done)),
        (&["a wrong code was accepted"], |run| _ = run.guess(Typed::Wrong, Ending::Done)),
        (&["a code was accepted for another request"], |run| _ = run.guess(Typed::Stolen, Ending::Done)),
        (&["a code was accepted after its reset"], |run| {
            run.guess(Typed::Right, Ending::Done).is_after_use = true
        }),
        (&["a code was burnt"], |run| _ = run.guess(Typed::Right, Ending::Failed)),
        (&["the audited guesses are not the real ones"], |run| {
            run.last("code.failed").event = "other".into()
        }),
        (&["a code outlived its guesses"], |run| {
            run.guess(Typed::Wrong, Ending::Failed);
            run.guess(Typed::Right, Ending::Done);
        }),
    ];
    for (broken, plant) in plants {
        let mut run = Run::sound();
        for typed in [Typed::Wrong; 4].into_iter().chain([Typed::Stolen]) {
            run.guess(typed, Ending::Failed);
        }
        plant(&mut run);
        assert_eq!(run.broken_rules(), broken);
    }
}

#[test]
fn an_empty_history_fails() {
    assert_eq!(
        Run { history: History::default(), evidence: Evidence::default() }.broken_rules(),
        ["the history shows nothing"]
    );
}

#[test]
fn each_planted_fault_is_found() {
    let plants: [(&str, Plant); 24] = [
        ("lacks exactly one outcome", |run| run.request("lost", "bob", Ending::Done)),
        ("lacks exactly one outcome", |run| _ = run.audit("bob", "reset.failed")),
        ("half done", |run| {
            run.request("half", "bob", Ending::Unknown);
            run.audit("half", "reset.requested");
        }),
        ("a refused request took effect", |run| run.history.requests[1].ending = Ending::Failed),
        ("minted twice", |run| run.history.requests[1].request_id = "ada".into()),
        ("a repeated mail differs", |run| {
            run.evidence.mails.push(Mail { message_id: "new".into(), ..run.evidence.mails[0].clone() })
        }),
        ("not asked for", |run| run.evidence.mails[1].to = "eve@example.com".into()),
        ("not audited once", |run| _ = run.audit("ada", "notice.sent")),
        ("never arrived", |run| _ = run.evidence.mails.remove(1)),
        ("over its limit", |run| run.reset_mail("again", "bob")),
        ("nobody chose", |run| run.ada().passwords.push("stray".into())),
        ("given a password twice", |run| run.ada().passwords.push("first".into())),
        ("not in the directory", |run| _ = run.redeem("bob", Some("dropped"), Ending::Done)),
        ("a refused redemption changed", |run| run.history.redemptions[0].ending = Ending::Failed),
        ("accepted twice", |run| _ = run.redeem("ada", None, Ending::Done)),
        ("accepted twice", |run| {
            run.redeem("ada", Some("second"), Ending::Unknown);
            run.ada().passwords.push("second".into());
        }),
        ("not the real ones", |run| _ = run.audit("ada", "password.changed")),
        ("lacks its notice", |run| _ = run.evidence.mails.pop()),
        ("or session revocation", |run| run.ada().session_revocations = 0),
        ("a link was burnt", |run| {
            run.redeem("bob", Some("refused"), Ending::Failed).is_called_invalid = true
        }),
        ("a chain is broken", |run| run.evidence.audit[3].prev = "fork".into()),
        ("audited twice", |run| run.audit("ada", "sessions.revoked").id = Some("event1".into())),
        ("a break that did not happen", |run| run.break_at(15, "requested")),
        ("does not verify", |run| run.evidence.verify_error = Some("record 3".into())),
    ];
    assert_found(Run::sound, &plants);
}

#[test]
fn a_run_with_kafkas_own_faults_passes_with_its_losses_counted() {
    let mut run = Run::administered();
    // Crashes repeat one mail before the offsets are lost, and one that was first sent afterwards.
    run.repeat_mail(0, 25);
    run.repeat_mail(3, 70);
    assert_eq!(run.broken_rules(), [""; 0]);
    assert!(check(&run.history, &run.evidence).to_string().contains("deleted unread: 1\n"));
}

#[test]
fn kafkas_own_faults_excuse_no_more_than_they_must() {
    let plants: [(&str, Plant); 14] = [
        ("lacks exactly one outcome", |run| run.request("not in the deleted files", "bob", Ending::Done)),
        ("lacks exactly one outcome", |run| _ = run.audit("deleted", "reset.requested")),
        ("lacks exactly one outcome", |run| run.read_again("bob", "duplicate")),
        ("not in the trail", |run| run.last("log.broken").event = "log.moved".into()),
        ("not in the trail", |run| run.last("log.broken").subject = Some("events".into())),
        ("not in the trail", |run| {
            run.history.recreations.push(Recreation { began_at: 70, ended_at: 80, unread: [].into() })
        }),
        ("did not happen", |run| run.break_at(35, "requested")),
        ("did not happen", |run| run.break_at(15, "events")),
        ("does not report a break", |run| run.evidence.break_report = None),
        ("does not report a break", |run| run.last("log.broken").timestamp = 16),
        ("lost offsets repeated a mail", |run| run.repeat_mail(0, 35)),
        ("lost offsets repeated a mail", |run| run.repeat_mail(2, 35)),
        ("waited for a stranger", |run| run.last("email.sent").timestamp = 61),
        ("nobody asked while", |run| run.history.requests.last_mut().unwrap().is_published = true),
    ];
    assert_found(Run::administered, &plants);
}

#[test]
fn an_old_worker_may_only_refuse_an_http_request_again() {
    assert_eq!(Run::upgraded().broken_rules(), [""; 0]);
    let plants: [(&str, Plant); 6] = [
        ("lacks exactly one outcome", |run| run.history.has_old_workers = false),
        ("lacks exactly one outcome", |run| run.history.requests[1].is_published = true),
        ("lacks exactly one outcome", |run| run.read_again("ada", "account_limit")),
        ("lacks exactly one outcome", |run| run.read_again("ada", "unknown_account")),
        ("lacks exactly one outcome", |run| run.request("lost", "bob", Ending::Done)),
        ("minted twice", |run| _ = run.audit("bob", "token.issued")),
    ];
    assert_found(Run::upgraded, &plants);
}

fn assert_found(sound: fn() -> Run, plants: &[(&str, Plant)]) {
    for (expected, plant) in plants {
        let mut run = sound();
        plant(&mut run);
        assert!(
            run.broken_rules().iter().any(|rule| rule.contains(expected)),
            "{expected}: {:?}",
            run.broken_rules()
        );
    }
}
