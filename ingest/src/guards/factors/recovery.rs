//! Recovery codes: made here for built-in accounts, and passed on as typed to the HTTP directory.

use std::sync::Arc;

use openssl::sha::sha256;
use resetd_directory::Directory;
use resetd_model::typed;

use crate::problem::Problem;

const CODES_IN_A_SET: usize = 10;
/// Crockford's base 32, which has no two characters that look alike.
const ALPHABET: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";
/// 80 bits.
const LENGTH: usize = 16;
const OTHERS_LENGTHS: std::ops::RangeInclusive<usize> = 6..=128;

pub struct RecoveryCodes {
    pub(super) directory: Arc<Directory>,
}

impl RecoveryCodes {
    /// As the directory is asked for it. None if it can be no account's code.
    pub fn spelling(&self, text: &str) -> Option<String> {
        if self.directory.builtin().is_some() {
            return own_spelling(text);
        }
        (OTHERS_LENGTHS.contains(&text.len()) && !text.contains(char::is_control)).then(|| text.to_owned())
    }

    pub async fn spend(&self, user_id: &str, text: &str) -> Result<bool, Problem> {
        let Some(code) = self.spelling(text) else { return Ok(false) };
        Ok(self.directory.spend_recovery_code(user_id, &code).await?)
    }
}

fn own_spelling(text: &str) -> Option<String> {
    let code = typed::ungrouped(text).to_ascii_uppercase().replace('O', "0").replace(['I', 'L'], "1");
    (code.len() == LENGTH && code.bytes().all(|byte| ALPHABET.contains(&byte))).then_some(code)
}

/// The same set for the same random `seed`, so that a page which is sent twice shows the codes that are stored.
pub fn make(seed: &str) -> Vec<String> {
    let letter = |byte: &u8| char::from(ALPHABET[usize::from(*byte) % ALPHABET.len()]);
    let code =
        |number: usize| sha256(format!("{seed} {number}").as_bytes())[..LENGTH].iter().map(letter).collect();
    (0..CODES_IN_A_SET).map(code).collect()
}

/// In fours, for reading.
pub fn grouped(code: &str) -> String {
    code.as_bytes().chunks(4).map(String::from_utf8_lossy).collect::<Vec<_>>().join("-")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(19), failure_persistence: None, cases: 50, ..ProptestConfig::default() })]

        #[test]
        fn a_code_is_read_back_however_it_was_copied_and_a_part_of_one_is_not(seed in "[0-9a-f]{32}", gap in "[- \u{2011}\u{200b}]") {
            for code in make(&seed) {
                let copied = grouped(&code).to_lowercase().replace('-', &gap).replace('0', "o").replace('1', "l");
                prop_assert_eq!(own_spelling(&code[1..]), None);
                prop_assert_eq!(own_spelling(&copied), Some(code));
            }
        }
    }
}
