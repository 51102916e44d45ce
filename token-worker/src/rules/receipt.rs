//! What the done page may still do after a reset, and the notices that a change of factors calls for.

use resetd_model::factor::Factor;
use resetd_model::records::command::Verdict;
use resetd_model::records::event::{Client, Fact, Validation};
use resetd_model::time::Timestamp;

use super::state::Token;
use super::{Account, Decision, Policy};

/// Each mails the owner, so one reset must not allow any number.
const ENROLMENTS_PER_RECEIPT: u8 = 5;

/// Whatever would have killed the link kills its receipt.
pub fn live_token<'a>(account: &'a Account, jti: &str, now: Timestamp, policy: &Policy) -> Option<&'a Token> {
    let token = account.token(jti).filter(|token| token.may_have_receipt() && now < token.forgotten_at())?;
    let is_reported = account.reported.iter().any(|report| report.at > token.issued_at);
    let is_dead = token.receipt.is_revoked || is_reported || policy.revokes(token);
    (!is_dead && account.claim(jti).is_some()).then_some(token)
}

pub fn on_use(account: &Account, jti: &str, now: Timestamp, policy: &Policy) -> Decision {
    Decision::answer(live_token(account, jti, now, policy).map_or(Verdict::InvalidToken, |_| Verdict::Done))
}

/// A factor that the holder of a receipt is about to add.
pub struct Enrolment<'a> {
    /// The command's. It names the notice.
    pub id: &'a str,
    pub jti: &'a str,
    pub factor: Factor,
    pub client: &'a Client,
}

/// The factor is audited, and its notice is ordered, before the directory has it. So none escapes either.
pub fn on_enrol(
    account: &Account,
    correlation_id: &str,
    Enrolment { id, jti, factor, client }: Enrolment<'_>,
    now: Timestamp,
    policy: &Policy,
) -> Decision {
    match live_token(account, jti, now, policy) {
        None => Decision::answer(Verdict::InvalidToken),
        Some(token) if token.receipt.enrolments >= ENROLMENTS_PER_RECEIPT => {
            Decision::answer(Verdict::Live(Validation::TooManyAttempts))
        }
        Some(_) => Decision::answer(Verdict::Done)
            .with(
                correlation_id,
                Fact::FactorEnrolled { jti: jti.to_owned(), factor, client: client.clone() },
            )
            .with(correlation_id, Fact::NoticeQueued { jti: id.to_owned() }),
    }
}

/// Whoever reset the account last may be why its factors are cleared, and must not put one back.
/// Links stay, since the owner may be waiting with one.
pub fn on_factors_cleared(
    account: &Account,
    id: &str,
    correlation_id: &str,
    tells_owner: bool,
    now: Timestamp,
) -> Decision {
    let is_open =
        |token: &&Token| token.may_have_receipt() && !token.receipt.is_revoked && now < token.forgotten_at();
    let revoked =
        account.tokens.iter().filter(is_open).map(|token| Fact::ReceiptRevoked { jti: token.jti.clone() });
    let notice = tells_owner.then(|| Fact::NoticeQueued { jti: id.to_owned() });
    revoked.chain(notice).fold(Decision::default(), |decision, fact| decision.with(correlation_id, fact))
}
