//! `/reset`: the new password and, where needed, the second factor or a fresh link.

use axum::http::StatusCode;
use axum::response::Response;
use minijinja::{Value, context};
use resetd_shared::directory::Factor;
use resetd_shared::fields::MAX_BODY_BYTES;
use resetd_shared::records::command::Intent;
use resetd_shared::records::event::Validation;

use super::done;
use super::visit::Visit;
use crate::password::{self, MAX_PASSWORD_BYTES, Weakness};
use crate::present::{Holder, Link};
use crate::problem::Problem;
use crate::redeem;
use crate::step_up::{Answer, push, webauthn};

/// Scanners follow links, so this only peeks.
pub async fn show(visit: Visit) -> Response {
    next_step(&visit, None, None).await
}

pub async fn submit(visit: Visit) -> Response {
    let result = match visit.text("action") {
        "fresh-link" => fresh_link(&visit).await,
        "push" => start_push(&visit).await,
        _ => change_password(&visit).await,
    };
    match result {
        Ok(response) => response,
        Err(problem @ Problem::InvalidToken) => visit.dead_end(&problem),
        Err(problem) => next_step(&visit, Some(&problem), None).await,
    }
}

async fn change_password(visit: &Visit) -> Result<Response, Problem> {
    let password = visit.fields.verbatim("new_password", MAX_PASSWORD_BYTES)?.unwrap_or_default();
    if visit.fields.verbatim("confirm_password", MAX_BODY_BYTES)?.is_some_and(|again| again != password) {
        return Err(Problem::PasswordRejected(Weakness::Mistyped));
    }
    let claims =
        redeem::redeem(&visit.edge, visit.holder(), Some(password.into()), Answer::read(&visit.fields)?)
            .await?;
    Ok(done::first(visit, claims).await)
}

async fn start_push(visit: &Visit) -> Result<Response, Problem> {
    let link = Link::open(&visit.edge, visit.holder(), Intent::Push).await?;
    link.present(&visit.edge, Intent::Push, None).await?.require_done()?;
    let challenge = push::start(&visit.edge, &link.claims, &link.holder.client).await?;
    Ok(next_step(visit, None, Some(challenge)).await)
}

/// The browser gets its cookie now, so that the fresh link is bound to it.
async fn fresh_link(visit: &Visit) -> Result<Response, Problem> {
    let link = Link::open(
        &visit.edge,
        Holder { device: Some(visit.device.clone()), ..visit.holder() },
        Intent::Refresh,
    )
    .await?;
    link.present(&visit.edge, Intent::Refresh, None).await?.require_done()?;
    Ok(visit.with_cookie(visit.message(StatusCode::OK, "fresh-sent", context! {})))
}

/// Whatever the link needs now, with what went wrong with the last try.
async fn next_step(visit: &Visit, problem: Option<&Problem>, started: Option<push::Challenge>) -> Response {
    let token = visit.text("token");
    let page = async {
        let link = Link::open(&visit.edge, visit.holder(), Intent::Peek).await?;
        let standing = link.present(&visit.edge, Intent::Peek, None).await?;
        // The link itself is good, whatever stands in its way.
        let status = problem.map_or(StatusCode::OK, |problem| problem.describe().0);
        let factors = &standing.offer.factors;
        let step = match standing.validation {
            Some(Validation::ContextMismatch) => {
                let can_refresh = standing.offer.can_refresh;
                return Ok(visit.message(
                    status,
                    "elsewhere",
                    context! { token => can_refresh.then_some(token), ask_again => !can_refresh },
                ));
            }
            Some(Validation::StepUpRequired) if factors.is_empty() => {
                return Ok(visit.message(status, "no-factor", context! {}));
            }
            Some(Validation::StepUpRequired) => step_up(visit, &link, factors, problem, started)?,
            // The address helps a password manager, and is shown only to someone who could reset the account anyway.
            _ => standing
                .require_valid()
                .and(link.account())
                .map(|(_, snapshot)| context! { email => snapshot.email.expose(), factor => () })?,
        };
        let shortest = password::shortest(&visit.edge.app.config, !link.account()?.1.factors.is_empty());
        let values = context! { token, shortest, ..step };
        Ok(match problem {
            Some(problem) => visit.page_with(problem, "reset.html", values),
            None => visit.page("reset.html", values),
        })
    };
    page.await.unwrap_or_else(|problem: Problem| match problem {
        Problem::InvalidToken => visit.dead_end(&problem),
        _ => visit.page_with(&problem, "message.html", context! { kind => "trouble", retry_token => token }),
    })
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
    let is_unused = matches!(
        problem,
        Some(
            Problem::StepUpRequired { result: Some("pending"), .. }
                | Problem::PasswordRejected(Weakness::TooShort(_) | Weakness::Guessable | Weakness::Mistyped)
        )
    );
    let push =
        started.or_else(|| push::reopen(&visit.edge, &link.claims, visit.text("push")).filter(|_| is_unused));
    let passkey = (factor == Some(Factor::Webauthn))
        .then(|| webauthn::challenge(&visit.edge, &link.claims.jti, &link.account()?.0))
        .transpose()?;
    let passkey = passkey
        .map(|passkey| context! { challenge => passkey.challenge, options => passkey.options.to_string() });
    Ok(context! { factor, others, push, passkey })
}
