//! Whether a new password will do, after NIST SP 800-63B-4: long enough, not guessable, and no
//! rules about what it is made of.

use resetd_shared::config::Config;

pub const MAX_PASSWORD_BYTES: usize = 1024;
/// Enough where a second factor stands beside it.
const SHORTEST_WITH_A_FACTOR: usize = 8;
/// Below this, it is among the first things that a cracker tries.
const FEWEST_GUESSES: u64 = 10_000_000;
/// The estimate's cost grows steeply with length, and a long password is judged well by its start.
const JUDGED_CHARS: usize = 48;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Weakness {
    #[error("Use at least {0} characters.")]
    TooShort(usize),
    #[error("That password is common or easy to guess. Try a few unrelated words.")]
    Guessable,
    #[error("The two passwords are not the same.")]
    Mistyped,
    /// In the directory's own words.
    #[error("{0}")]
    Refused(String),
}

/// A built-in account's factors guard only its resets, so its password stands alone at login.
pub fn shortest(config: &Config, has_factor: bool) -> usize {
    if has_factor && config.directory.url.is_some() {
        SHORTEST_WITH_A_FACTOR
    } else {
        config.password.min_length
    }
}

/// `context` holds words that an attacker would try first, such as the address and the brand.
pub fn check(password: &str, shortest: usize, context: &[String]) -> Result<(), Weakness> {
    if password.chars().count() < shortest {
        return Err(Weakness::TooShort(shortest));
    }
    let parts = context.iter().flat_map(|text| text.split(|c: char| !c.is_alphanumeric()));
    let words: Vec<&str> =
        context.iter().map(String::as_str).chain(parts).filter(|word| !word.is_empty()).collect();
    let start: String = password.chars().take(JUDGED_CHARS).collect();
    if zxcvbn::zxcvbn(&start, &words).guesses() < FEWEST_GUESSES { Err(Weakness::Guessable) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judge(password: &str) -> Result<(), Weakness> {
        check(password, 15, &["augusta.lovelace@example.com".into(), "Acme Books".into()])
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
