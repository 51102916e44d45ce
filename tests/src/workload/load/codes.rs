//! A client that types a mailed code: with a thief's verifier, wrongly a few times, and then rightly.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use rand::Rng;
use resetd_shared::id::sha256_hex;
use serde_json::json;

use super::Load;
use crate::mailbox::Mail;
use crate::workload::history::{self, Guess, Millis, Typed};

/// A code lasts ten minutes from its mail's date.
const SURELY_LIVE: Millis = 9 * 60 * 1000;

fn verifier(request_id: &str) -> String {
    sha256_hex(request_id)
}

pub fn challenge(request_id: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(hex::decode(sha256_hex(verifier(request_id))).unwrap())
}

pub struct Typing {
    /// What stands for its token in the history.
    pub name: String,
    code: String,
    email: String,
    request_id: String,
    ordered_at: Millis,
    wrong_guesses: usize,
}

impl Typing {
    pub fn new(code: &str, mail: &Mail, rng: &mut impl Rng) -> Self {
        // As in `<m1.r6b2c3d4e.…`.
        let seconds =
            Millis::from_str_radix(&mail.headers["message-id"].split('.').nth(1).unwrap()[1..], 16).unwrap();
        Self {
            name: format!("{code} for {}", mail.correlation_id()),
            code: code.to_owned(),
            email: mail.recipients[0].clone(),
            request_id: mail.correlation_id().split('-').next().unwrap().to_owned(),
            ordered_at: seconds * 1000,
            wrong_guesses: [0, 0, 1, 4, 5, 6][rng.random_range(0..6)],
        }
    }
}

impl Load {
    pub(super) async fn type_code(&self, typing: Typing) {
        self.guess(&typing, Typed::Stolen, false).await;
        for _ in 0..typing.wrong_guesses {
            self.guess(&typing, Typed::Wrong, false).await;
        }
        // Twice, as after a lost answer. Both tokens together must still work only once.
        let tokens =
            [self.guess(&typing, Typed::Right, false).await, self.guess(&typing, Typed::Right, false).await];
        let (user_id, is_delegated) = (typing.email.replace("@example.com", ""), typing.wrong_guesses == 1);
        let redeem = async |token: &Option<String>| match token {
            Some(token) => self.redeem(token, &typing.name, &user_id, is_delegated).await,
            None => false,
        };
        let (first, second) = tokio::join!(redeem(&tokens[0]), redeem(&tokens[1]));
        // An ending that is still on its way leaves the token claimed, and a code then gives it again.
        if (first || second) && is_delegated {
            self.guess(&typing, Typed::Right, true).await;
        }
    }

    async fn guess(&self, typing: &Typing, typed: Typed, is_after_use: bool) -> Option<String> {
        let wrong = format!("{:08}", (typing.code.parse::<u32>().unwrap() + 1) % 100_000_000);
        let body = json!({
            "email": typing.email,
            "code": if typed == Typed::Wrong { &wrong } else { &typing.code },
            "code_verifier": verifier(if typed == Typed::Stolen { "a thief's" } else { &typing.request_id }),
        });
        let (ending, answer) = self.post("/v1/codes/verify", &body).await;
        let is_invalid = answer.as_ref().is_some_and(|answer| answer.outcome() == (400, "invalid_code"));
        let is_called_invalid = is_invalid && history::now() < typing.ordered_at + SURELY_LIVE;
        self.0.history.lock().guesses.push(Guess {
            token: typing.name.clone(),
            typed,
            ending,
            is_called_invalid,
            is_after_use,
        });
        Some(answer?.json["token"].as_str()?.to_owned())
    }
}
