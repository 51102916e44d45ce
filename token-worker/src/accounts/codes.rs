//! The part of a guess that needs keys: comparing it with the codes, and minting the token for a right one.

use anyhow::Context;
use resetd_model::languages;
use resetd_model::records::command::Guess;
use resetd_model::time::Timestamp;
use resetd_model::wishes::Look;

use super::mail::Minter;
use crate::rules::Account;

impl Minter {
    /// The id of the token whose code it is.
    pub fn guessed(
        &self,
        account: &Account,
        guess: &Guess,
        now: Timestamp,
    ) -> anyhow::Result<Option<String>> {
        for jti in account.candidates(guess, now) {
            let is_right = |code: &String| self.relay.is_digest_of(&guess.digest, &guess.challenge, code);
            if self.tokens.codes(jti)?.iter().any(is_right) {
                return Ok(Some(jti.to_owned()));
            }
        }
        Ok(None)
    }

    /// Sealed for the command with this id.
    pub fn token_for(
        &self,
        user_id: &str,
        account: &Account,
        jti: &str,
        guess: &Guess,
        command_id: &str,
    ) -> anyhow::Result<String> {
        let (expires_at, locale) = account.terms_of(jti).context("a code was accepted without a token")?;
        let look = Look::unpack(languages::chain(guess.locale.as_deref(), locale).as_deref());
        let token = self.tokens.mint_with(user_id, jti, expires_at, guess.ctx.clone(), &look)?;
        Ok(self.relay.seal(&token, command_id)?)
    }
}
