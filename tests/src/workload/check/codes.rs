//! The rules for typed codes. What follows a right one is a redemption, and is checked like a link's.

use std::collections::HashMap;

use super::{Report, Stories, group, tally};
use crate::workload::history::{Ending, Evidence, Guess, History, Typed};

const WRONG_GUESSES: usize = 5;

pub fn guesses(history: &History, evidence: &Evidence, stories: &Stories<'_>, report: &mut Report) {
    let mails: HashMap<_, _> =
        evidence.mails.iter().filter_map(|mail| Some((mail.token.as_ref()?, mail))).collect();
    let redemptions = group(&history.redemptions, |attempt| format!("{}@example.com", attempt.user_id));
    for (token, guesses) in group(&history.guesses, |guess| &guess.token) {
        let (mail, mut counted, mut maybe_counted) = (mails[token], 0, 0);
        let may_be_reset =
            redemptions.get(&mail.to).is_some_and(|all| all.iter().any(|it| it.ending != Ending::Failed));
        for guess in &guesses {
            let Guess { typed, ending, is_called_invalid, is_after_use, .. } = guess;
            if *ending == Ending::Done {
                report.require(*typed != Typed::Wrong, "a wrong code was accepted", guess);
                report.require(*typed != Typed::Stolen, "a code was accepted for another request", guess);
                report.require(counted < WRONG_GUESSES, "a code outlived its guesses", &guesses);
                report.require(!is_after_use, "a code was accepted after its reset", guess);
            }
            let is_burnt = *typed == Typed::Right
                && *is_called_invalid
                && maybe_counted < WRONG_GUESSES
                && !may_be_reset;
            report.require(!is_burnt, "a code was burnt", &guesses);
            if *typed == Typed::Wrong {
                counted += usize::from(*is_called_invalid);
                maybe_counted += 1;
            }
        }
        let audited = stories.find(&mail.correlation_id, &["code.failed"]).len();
        let fewest = if may_be_reset { 0 } else { counted.min(WRONG_GUESSES) };
        let is_as_made = (fewest..=maybe_counted.min(WRONG_GUESSES)).contains(&audited);
        report.require(is_as_made, "the audited guesses are not the real ones", (audited, &guesses));
    }
    report.note(
        "guesses at codes",
        tally(history.guesses.iter().map(|guess| format!("{:?} {:?}", guess.typed, guess.ending))),
    );
}
