//! The page after a request. It rests only on what this browser has asked, so it is alike for every address.

use std::time::Duration;

use axum::response::{IntoResponse, Redirect, Response};
use minijinja::context;
use resetd_base::config::{AccountLimit, Config};
use resetd_model::address::Address;
use resetd_model::code;
use resetd_model::fields::FieldError;
use resetd_model::request::Subject;
use resetd_model::time::Timestamp;
use secrecy::ExposeSecret;
use serde::{Deserialize, Serialize};

use super::cookies::Cookie;
use super::visit::Visit;
use crate::flows::code::Typed;
use crate::problem::Problem;

/// A browser's latest request.
#[derive(Clone, Serialize, Deserialize)]
pub struct Asked {
    /// The address or the user name.
    pub typed: String,
    pub app: Option<String>,
    pub return_to: Option<String>,
    /// The same if the same form is sent again.
    pub request_id: Option<String>,
    /// Only if its app sends codes.
    pub verifier: Option<String>,
    /// How many of its requests in a row would have led to a mail, and when the last of those was.
    pub mails: usize,
    pub at: Timestamp,
    /// It came too soon after that one.
    pub is_early: bool,
}

impl Asked {
    pub fn of(visit: &Visit) -> Option<Self> {
        visit.recall(Cookie::Sent, Some("asked"))
    }

    /// How long the account's limit holds back the next mail, as far as this browser can know.
    fn gap(&self, limit: &AccountLimit) -> Duration {
        if self.mails > limit.max.get() as usize {
            AccountLimit::TURN_GAP
        } else {
            limit.gap_after(self.mails)
        }
    }

    pub fn wait(&self, config: &Config, now: Timestamp) -> Duration {
        (self.at + self.gap(&config.limits.account)).since(now)
    }

    fn subject(&self) -> Subject {
        Address::parse(&self.typed).map_or_else(|_| Subject::Username(self.typed.clone()), Subject::Email)
    }
}

pub fn page(visit: &Visit, asked: &Asked, problem: Option<&Problem>) -> Response {
    let (config, now) = (&visit.pages.config, Timestamp::now());
    let life =
        if asked.verifier.is_some() { config.token.ttl.min(code::LONGEST_LIFE) } else { config.token.ttl };
    let shown = match asked.subject() {
        Subject::Email(address) => address.cleaned().into(),
        _ => asked.typed.clone(),
    };
    let values = context! {
        shown,
        typed => asked.typed,
        is_from_our_form => asked.request_id.is_some() || !visit.text("csrf").is_empty(),
        asked => visit.seal(Cookie::Sent, asked),
        minutes => (life.as_secs() / 60).max(1),
        has_expired => now >= asked.at + life,
        is_early => asked.is_early,
        gap => asked.gap(&config.limits.account).as_secs(),
        wait => asked.wait(config, now).as_millis().div_ceil(1000) as u64,
    };
    visit.page_with(problem, "sent.html", values)
}

/// A right code leads to the page that a link would.
pub async fn submit_code(visit: &Visit, asked: &Asked) -> Response {
    let exchange = async {
        let verifier =
            asked.verifier.as_deref().ok_or_else(|| FieldError::field("asked", "is not for a code"))?;
        let typed = Typed {
            subject: asked.subject(),
            challenge: code::challenge_of(verifier),
            code: code::read(&visit.fields)?,
            device: visit.known_device(),
            client: visit.client(),
        };
        if visit.is_deliberate { visit.pages.code.exchange(typed).await } else { Err(Problem::CrossSite) }
    };
    match exchange.await {
        Ok(token) => {
            Redirect::to(&visit.address("reset", &[("token", token.expose_secret())])).into_response()
        }
        Err(problem) => page(visit, asked, Some(&problem)),
    }
}
