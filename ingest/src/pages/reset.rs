//! `/reset`: the new password and, where needed, the second factor or a fresh link.

use axum::http::StatusCode;
use axum::response::Response;
use minijinja::{Value, context};
use resetd_model::factor::Factor;
use resetd_model::fields::MAX_BODY_BYTES;
use resetd_model::id::short_digest;
use resetd_model::records::command::Intent;
use resetd_model::records::event::Validation;
use resetd_model::time::Timestamp;

use super::sent::Asked;
use super::visit::Visit;
use super::{dead_link, done};
use crate::flows::enrol::WRONG_ANSWER;
use crate::flows::inquire::Fate;
use crate::flows::present::{Holder, Link};
use crate::flows::redeem::Redeemed;
use crate::guards::factors::{FactorAnswer, push};
use crate::guards::passwords::MAX_PASSWORD_BYTES;
use crate::problem::{Problem, Weakness};

/// Scanners follow links, so this only peeks.
pub async fn show(mut visit: Visit) -> Response {
    // The way back is not in the mail, so only the browser that asked still has it.
    if visit.return_to.is_none() {
        visit.return_to =
            Asked::of(&visit).and_then(|asked| visit.theme().brand.return_url(&asked.return_to?));
    }
    if let Some(page) = done::again(&visit, None).await {
        return page;
    }
    let page = next_step(&visit, None, None).await;
    // So that the form shows whether cookies are kept.
    if visit.is_navigation { visit.with_cookie(page) } else { page }
}

pub async fn submit(visit: Visit) -> Response {
    let result = match visit.text("action") {
        // It would use up some of this address's requests, so the page is shown again, with its cookie.
        "fresh-link" if !visit.is_deliberate => {
            return visit.with_cookie(next_step(&visit, Some(&Problem::CrossSite), None).await);
        }
        "fresh-link" => fresh_link(&visit).await,
        "push" => start_push(&visit).await,
        _ => change_password(&visit).await,
    };
    match result {
        Ok(response) => response,
        Err(Problem::InvalidToken) => dead_link::explain(&visit).await,
        Err(problem) => next_step(&visit, Some(&problem), None).await,
    }
}

async fn change_password(visit: &Visit) -> Result<Response, Problem> {
    let password = visit.fields.verbatim("new_password", MAX_BODY_BYTES)?.unwrap_or_default();
    if let Some(page) = done::again(visit, Some(password)).await {
        return Ok(page);
    }
    if password.len() > MAX_PASSWORD_BYTES {
        return Err(Problem::PasswordRejected(Weakness::TooLong(MAX_PASSWORD_BYTES)));
    }
    if visit.fields.verbatim("confirm_password", MAX_BODY_BYTES)?.is_some_and(|again| again != password) {
        return Err(Problem::PasswordRejected(Weakness::Mistyped));
    }
    // The form's secret is stored nowhere, so the mark says nothing of the password.
    let mark = visit.form().map(|(_, secret)| short_digest(format!("{secret} {password}")));
    let redeem = async || {
        let holder = Holder { mark: mark.clone(), ..visit.holder() };
        visit.pages.redeem.redeem(holder, Some(password.into()), FactorAnswer::read(&visit.fields)?).await
    };
    let redeemed = match redeem().await {
        // After a double click the browser shows only the second answer, so that must tell how the first ended.
        Err(problem @ (Problem::InvalidToken | Problem::InProgress)) if mark.is_some() => {
            match (visit.pages.present.inquire(visit.text("token"), mark.as_deref()).await, problem) {
                (Fate::ChangedByTwin(claims), _) => Redeemed { claims: *claims, proved: None },
                // Its answer has had its one try.
                (Fate::ReleasedByTwin, _) if FactorAnswer::read(&visit.fields)?.is_some() => {
                    return Err(WRONG_ANSWER);
                }
                (fate, Problem::InvalidToken) => return Ok(dead_link::page(visit, &fate)),
                _ => redeem().await?,
            }
        }
        other => other?,
    };
    Ok(done::first(visit, redeemed, password).await)
}

async fn start_push(visit: &Visit) -> Result<Response, Problem> {
    let link = visit.pages.present.open(visit.holder(), Intent::Push).await?;
    let challenge = visit.pages.challenge.start_push(&link).await?;
    Ok(next_step(visit, None, Some(challenge)).await)
}

/// The browser gets its cookie now, so that the fresh link is bound to it.
async fn fresh_link(visit: &Visit) -> Result<Response, Problem> {
    let holder = Holder { device: Some(visit.device.clone()), ..visit.holder() };
    let link = visit.pages.present.open(holder, Intent::Refresh).await?;
    visit.pages.present.send_fresh_link(&link).await?;
    Ok(visit.with_cookie(visit.message(StatusCode::OK, "fresh-sent", context! {})))
}

/// Whatever the link needs now, with what went wrong with the last try.
async fn next_step(visit: &Visit, problem: Option<&Problem>, started: Option<push::Challenge>) -> Response {
    let token = visit.text("token");
    let address = visit.address("reset", &[("token", token)]);
    let page = async {
        let link = visit.pages.present.open(visit.holder(), Intent::Peek).await?;
        let state = visit.pages.present.present(&link, Intent::Peek, None).await?;
        // The link itself is good, whatever stands in its way.
        let status = problem.map_or(StatusCode::OK, |problem| problem.describe().0);
        let factors = &state.offer.factors;
        let step = match state.validation {
            Some(Validation::ContextMismatch) if matches!(problem, Some(Problem::CrossSite)) => {
                return Ok(visit.page_with(problem, "message.html", context! { kind => "elsewhere", token }));
            }
            Some(Validation::ContextMismatch) => {
                return Ok(dead_link::elsewhere(visit, status, state.offer.can_refresh).await);
            }
            Some(Validation::StepUpRequired) if factors.is_empty() => {
                return Ok(visit.message(status, "no-factor", support(visit, &link)));
            }
            Some(Validation::StepUpRequired | Validation::TooManyAttempts)
                if visit.text("factor") == "lost" =>
            {
                return Ok(visit.message(
                    status,
                    "lost",
                    context! { back => address, ..support(visit, &link) },
                ));
            }
            Some(Validation::TooManyAttempts) => {
                let values = context! { kind => "trouble", retry => address, lost => address };
                return Ok(visit.page_with(Some(&Problem::TooManyAttempts), "message.html", values));
            }
            Some(Validation::StepUpRequired) => step_up(visit, &link, factors, problem, started)?,
            _ => state.require_valid().map(|()| context! { factor => () })?,
        };
        let (shortest, name) =
            (visit.pages.redeem.shortest_password(&link)?, visit.pages.present.name_of(&link).await?);
        let (account, snapshot) = link.account()?;
        let login = account.username().unwrap_or(snapshot.email.expose());
        let values =
            context! { token, address, shortest, name, login, email => snapshot.email.expose(), ..step };
        Ok(visit.page_with(problem, "reset.html", values))
    };
    match page.await {
        Ok(page) => page,
        Err(Problem::InvalidToken) => dead_link::explain(visit).await,
        Err(problem) => {
            visit.page_with(Some(&problem), "message.html", context! { kind => "trouble", retry => address })
        }
    }
}

/// For a page that sends the owner to support, which may have granted a waiver already.
fn support(visit: &Visit, link: &Link) -> Value {
    let (control, now) = (visit.pages.control.state(), Timestamp::now());
    let starts_at =
        control.waiver(&link.claims.sub, now).map(|waiver| waiver.starts_at).filter(|at| now < *at);
    // Rounded up, so that the owner does not come a moment too early.
    let minute = |at: Timestamp| Timestamp(at.0 + 59_999).to_string()[..16].replace('T', " ");
    context! { needs_support => true, waiver_from => starts_at.map(minute) }
}

fn step_up(
    visit: &Visit,
    link: &Link,
    factors: &[Factor],
    problem: Option<&Problem>,
    started: Option<push::Challenge>,
) -> Result<Value, Problem> {
    let chosen =
        serde_json::from_value(visit.text("factor").into()).ok().filter(|chosen| factors.contains(chosen));
    let factor = chosen.or(factors.first().copied());
    let others: Vec<&Factor> = factors.iter().filter(|other| Some(**other) != factor).collect();
    // A push survives a mistake that was caught before it was used.
    let is_unused = match problem {
        Some(Problem::PasswordRejected(weakness)) => !matches!(weakness, Weakness::Refused(_)),
        other => matches!(other, Some(Problem::StepUpRequired { result: Some("pending"), .. })),
    };
    let push =
        started.or_else(|| visit.pages.challenge.reopen_push(link, visit.text("push")).filter(|_| is_unused));
    let passkey = (factor == Some(Factor::Webauthn))
        .then(|| visit.pages.challenge.start_offered_passkey(link))
        .transpose()?;
    let passkey = passkey
        .map(|passkey| context! { challenge => passkey.challenge, options => passkey.options.to_string() });
    Ok(context! { factor, others, push, passkey })
}
