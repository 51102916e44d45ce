//! Whether a request gets a token.

use resetd_shared::config::DAY;
use resetd_shared::records::command::Issue;
use resetd_shared::records::event::{Fact, Failure};
use resetd_shared::time::Timestamp;

use super::limits::{self, Standing};
use super::{Account, Policy};

pub fn decide(account: &Account, request: &Issue, now: Timestamp, policy: &Policy) -> Fact {
    let refuse = |reason: &str, detail: Option<&str>| {
        Fact::ResetFailed(Failure {
            detail: detail.map(str::to_owned),
            request_key: request.request_key.clone(),
            ..Failure::new(reason, &request.client)
        })
    };
    if is_repeat(account, request, now) {
        return Fact::ResetFailed(Failure::new("duplicate", &request.client));
    }
    if now.since(request.received_at) > policy.max_request_age {
        return refuse("stale", None);
    }
    if policy.paused {
        return refuse("paused", None);
    }
    let overridden = match limits::standing(account, now, &policy.limit) {
        Standing::Within => false,
        Standing::Over(_) if request.may_override => true,
        Standing::Over(which) => return refuse("account_limit", Some(which)),
        Standing::Exhausted => return refuse("account_limit", Some("daily")),
    };
    Fact::TokenIssued {
        jti: request.jti.clone(),
        // In whole seconds, as the token states it.
        expires_at: Timestamp::from_seconds((now + policy.token_ttl).seconds()),
        credential: request.account.credential.clone(),
        request_key: request.request_key.clone(),
        overridden,
        locale: request.locale.clone(),
        client: request.client.clone(),
    }
}

/// A second token under one `jti` would bring a spent link back to life, so that is a repeat too.
fn is_repeat(account: &Account, request: &Issue, now: Timestamp) -> bool {
    let mut handled = account.mailed.iter().chain(&account.refused).filter(|handled| now < handled.at + DAY);
    let is_known_request =
        request.request_key.is_some() && handled.any(|handled| handled.key == request.request_key);
    is_known_request || account.token(&request.jti).is_some()
}
