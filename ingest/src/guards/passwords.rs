//! Whether a new password will do, after NIST SP 800-63B-4: long enough, not guessable, not breached, and no
//! rules about what it is made of.

use std::sync::Arc;

use resetd_base::config::Config;
use resetd_model::records::command::Snapshot;
use secrecy::{ExposeSecret, SecretString};

use super::breached::Breaches;
use super::fair_queue::{self, Asker, FairQueue};
use super::guessability::is_guessable;
use crate::problem::{Problem, Weakness};

pub const MAX_PASSWORD_BYTES: usize = 1024;
/// Enough where a second factor stands beside it.
const SHORTEST_WITH_A_FACTOR: usize = 8;

pub struct PasswordRules {
    config: Arc<Config>,
    scoring: FairQueue,
    breaches: Breaches,
}

impl PasswordRules {
    pub fn new(config: Arc<Config>) -> anyhow::Result<Self> {
        Ok(Self {
            breaches: Breaches::new(&config.password.breached)?,
            config,
            scoring: FairQueue::new("password_scoring", fair_queue::CORES, fair_queue::LONGEST_WAIT),
        })
    }

    /// A built-in account's factors guard only its resets, so its password stands alone at login.
    pub fn shortest(&self, account: &Snapshot) -> usize {
        if !account.factors.is_empty() && self.config.directory.url.is_some() {
            SHORTEST_WITH_A_FACTOR
        } else {
            self.config.password.min_length
        }
    }

    /// None if the password will do for this account.
    pub async fn find_weakness(
        &self,
        password: SecretString,
        user_id: &str,
        account: &Snapshot,
        asker: Asker<'_>,
    ) -> Result<Option<Weakness>, Problem> {
        let shortest = self.shortest(account);
        if let Err(too_short) = check_length(password.expose_secret(), shortest) {
            return Ok(Some(too_short));
        }
        let context = [account.email.expose(), user_id, &self.config.brand.name].map(str::to_owned);
        let scored = password.clone();
        match self.scoring.run(asker, move || check_guesses(scored.expose_secret(), &context)).await? {
            Err(weakness) => Ok(Some(weakness)),
            Ok(()) => Ok(self.breaches.has(&password, asker).await?.then_some(Weakness::Breached)),
        }
    }
}

fn check_length(password: &str, shortest: usize) -> Result<(), Weakness> {
    if password.chars().count() < shortest { Err(Weakness::TooShort(shortest)) } else { Ok(()) }
}

/// `context` holds words that an attacker would try first, such as the address and the brand.
fn check_guesses(password: &str, context: &[String]) -> Result<(), Weakness> {
    let parts = context.iter().flat_map(|text| text.split(|c: char| !c.is_alphanumeric()));
    let words: Vec<&str> =
        context.iter().map(String::as_str).chain(parts).filter(|word| !word.is_empty()).collect();
    if is_guessable(password, &words) { Err(Weakness::Guessable) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judge(password: &str) -> Result<(), Weakness> {
        check_length(password, 15)?;
        check_guesses(password, &["augusta.lovelace@example.com".into(), "Acme Books".into()])
    }

    #[test]
    fn any_long_unguessable_text_will_do() {
        for password in [
            "correct horse battery staple",
            "onlylowercaselettershere",
            "739104628550317",
            "猫が庭で昼寝をしている静かな午後",
            &"lamp otter 9 quilt ".repeat(50),
        ] {
            assert_eq!(judge(password), Ok(()), "{password}");
        }
    }

    #[test]
    fn length_is_in_characters_and_common_or_personal_ones_are_refused() {
        assert_eq!(judge("öäüßéèêñçøåæþð"), Err(Weakness::TooShort(15)));
        for password in [
            "passwordpassword",
            "123456789012345",
            "aaaaaaaaaaaaaaaaaaaa",
            "qwertyuiopqwertyuiop",
            "Password1234567",
            "Augusta.Lovelace@example.com",
            "                ",
        ] {
            assert_eq!(judge(password), Err(Weakness::Guessable), "{password}");
        }
    }
}
