//! A typed code: which tokens it may stand for, and how many guesses there are.

use resetd_model::records::command::{Guess, Verdict};
use resetd_model::records::event::{Fact, Revocation};
use resetd_model::time::Timestamp;
use resetd_model::wishes::Wishes;

use super::state::Token;
use super::{Account, Decision, Policy};

const WRONG_GUESSES: u8 = 5;

impl Token {
    /// None for a link.
    pub fn challenge(&self) -> Option<String> {
        Wishes::unpack(self.locale.as_deref()).code_challenge
    }
}

impl Account {
    /// Only those that the guesser asked for. So a stranger can neither guess at the owner's code nor kill it.
    fn open_to<'a>(&'a self, guess: &'a Guess, now: Timestamp) -> impl Iterator<Item = &'a Token> {
        self.tokens.iter().filter(move |token| {
            token.is_live(now) && token.challenge().is_some_and(|challenge| challenge == guess.challenge)
        })
    }

    /// The ids of the tokens whose codes a guess is to be compared with.
    pub fn candidates<'a>(&'a self, guess: &'a Guess, now: Timestamp) -> impl Iterator<Item = &'a str> {
        self.open_to(guess, now).map(|token| token.jti.as_str())
    }

    /// When a token expires, and its request's `locale`.
    pub fn terms_of(&self, jti: &str) -> Option<(Timestamp, Option<&str>)> {
        self.token(jti).map(|token| (token.expires_at, token.locale.as_deref()))
    }
}

/// A right code can be repeated until its token is spent, since the answer may have been lost. Each time it gives
/// that same token, which works once.
pub fn on_guess(account: &Account, guess: &Guess, now: Timestamp, policy: &Policy) -> Decision {
    let (refused, client) = (Decision::answer(Verdict::InvalidToken), &guess.client);
    match account.open_to(guess, now).find(|token| Some(&token.jti) == policy.guessed.as_ref()) {
        Some(token) if policy.revokes(token) => {
            refused.revoking(account, |other| other.jti == token.jti, Revocation::Incident, now)
        }
        Some(token) if token.code.is_accepted => Decision::answer(Verdict::Done),
        Some(token) => Decision::answer(Verdict::Done).with(
            &token.correlation_id,
            Fact::CodeAccepted { jti: token.jti.clone(), client: client.clone() },
        ),
        None => account.open_to(guess, now).fold(refused, |decision, token| {
            let failed = Fact::CodeFailed { jti: token.jti.clone(), client: client.clone() };
            let is_last = token.code.wrong_guesses.saturating_add(1) >= WRONG_GUESSES;
            let is_meant = |other: &Token| is_last && other.jti == token.jti;
            decision.with(&token.correlation_id, failed).revoking(
                account,
                is_meant,
                Revocation::TooManyAttempts,
                now,
            )
        }),
    }
}
