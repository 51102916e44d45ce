//! What the holder of a link that does not work may learn of it.

use resetd_model::records::command::Verdict;
use resetd_model::records::event::Validation;
use resetd_model::time::{DAY, Timestamp};

use super::state::{Phase, Redemption};
use super::{Account, Policy, Status, receipt};

pub fn verdict(account: &Account, jti: &str, mark: Option<&str>, now: Timestamp, policy: &Policy) -> Verdict {
    let is_own = |redemption: &Redemption| {
        redemption.jti == jti
            && mark.is_some()
            && redemption.claim.id.split_once('.').map(|(_, end)| end) == mark
    };
    if account.open_redemption().is_some_and(is_own) {
        return Verdict::Live(Validation::InProgress);
    }
    // After a later reset, the password that this form chose is no longer the account's.
    let last_change = account.redemptions.iter().rfind(|redemption| redemption.phase == Phase::Completed);
    if last_change.is_some_and(is_own) && receipt::live_token(account, jti, now, policy).is_some() {
        return Verdict::Done;
    }
    // Only for a day, or an old link would tell for ever when a reset is under way.
    let issued_at = account.issued_at(jti).filter(|at| now < *at + DAY);
    let has_successor = account.tokens.iter().any(|token| {
        let works = token.status == Status::Issued && now < token.expires_at && !policy.revokes(token);
        works && issued_at.is_some_and(|at| at < token.issued_at)
    });
    if has_successor { Verdict::Replaced } else { Verdict::InvalidToken }
}
