//! `/done`: what can be done right after a reset. Nobody is logged in; the page holds a receipt instead.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use minijinja::{Value, context};
use qrcode::QrCode;
use qrcode::render::svg;
use resetd_model::factor::Factor;
use resetd_model::id::short_digest;
use serde::{Deserialize, Serialize};

use super::cookies::Cookie;
use super::visit::Visit;
use crate::flows::enrol::{Enrolment, TotpOutcome, WRONG_ANSWER};
use crate::flows::receipt::Receipt;
use crate::flows::redeem::Redeemed;
use crate::guards::factors::{read_credential, recovery};
use crate::problem::Problem;

/// The reset that a browser has finished. Only that browser is told that the link worked.
#[derive(Serialize, Deserialize)]
struct Finished {
    jti: String,
    receipt: String,
    /// Enough to tell the same password from another, and too little to find it from.
    hint: String,
    used_recovery_code: bool,
    app: Option<String>,
    return_to: Option<String>,
}

fn hint(jti: &str, password: &str) -> String {
    short_digest(format!("{jti} {password}"))[..4].to_owned()
}

/// What was just done.
#[derive(Default)]
struct News {
    message: Option<&'static str>,
    recovery_codes: Vec<String>,
}

impl From<&'static str> for News {
    fn from(message: &'static str) -> Self {
        Self { message: Some(message), recovery_codes: Vec::new() }
    }
}

impl Finished {
    fn news(&self) -> News {
        if self.used_recovery_code { "done-code-spent".into() } else { News::default() }
    }
}

pub async fn first(visit: &Visit, redeemed: Redeemed, password: &str) -> Response {
    let (jti, used_recovery_code) =
        (redeemed.claims.jti.clone(), redeemed.proved == Some(Factor::RecoveryCode));
    let (receipt, ticket) = visit.pages.receipt.issue(redeemed).await;
    let (app, return_to) = (visit.look.app.clone(), visit.return_to.clone().map(String::from));
    let finished =
        Finished { hint: hint(&jti, password), jti, receipt: ticket, used_recovery_code, app, return_to };
    let cookie = visit.seal(Cookie::Done, &finished);
    let page = match visit.see_other("done", &[]).filter(|_| !cookie.is_empty()) {
        Some(redirect) => redirect,
        None => menu(visit, &receipt, &finished.receipt, Ok(finished.news())).await,
    };
    visit.keeping(Cookie::Sent, "", visit.keeping(Cookie::Done, &cookie, page))
}

/// For a link with which this browser has finished a reset. It comes back with a `password` if a form is sent again.
pub async fn again(visit: &Visit, password: Option<&str>) -> Option<Response> {
    let finished: Finished = visit.recall(Cookie::Done, None)?;
    visit
        .pages
        .present
        .tokens
        .verify(visit.text("token"))
        .ok()
        .filter(|claims| claims.jti == finished.jti)?;
    let said = |status: StatusCode, kind: &str| {
        let sign_in = finished.return_to.as_deref().or(visit.sign_in());
        visit.message(status, kind, context! { ask_again => true, is_done => true, sign_in })
    };
    Some(match password {
        Some(password) if hint(&finished.jti, password) == finished.hint => revisit(visit, &finished).await,
        Some(_) => said(StatusCode::BAD_REQUEST, "unsaved"),
        None => said(StatusCode::OK, "used"),
    })
}

pub async fn show(mut visit: Visit) -> Response {
    let Some(finished) = visit.recall::<Finished>(Cookie::Done, None) else {
        return Redirect::to(&visit.address("forgot", &[])).into_response();
    };
    visit.look.app = finished.app.clone().filter(|name| visit.pages.config.apps.contains_key(name));
    visit.return_to = finished.return_to.as_deref().and_then(|asked| visit.theme().brand.return_url(asked));
    revisit(&visit, &finished).await
}

/// The password has changed, even if its receipt no longer works.
async fn revisit(visit: &Visit, finished: &Finished) -> Response {
    match visit.pages.receipt.open(&finished.receipt, visit.peer.ip).await {
        Ok(receipt) => menu(visit, &receipt, &finished.receipt, Ok(finished.news())).await,
        Err(_) => visit.page("done.html", context! {}),
    }
}

pub async fn submit(visit: Visit) -> Response {
    let ticket = visit.text("receipt");
    let receipt = match visit.pages.receipt.open(ticket, visit.peer.ip).await {
        Ok(receipt) => receipt,
        Err(Problem::InvalidToken) => {
            return visit.message(StatusCode::BAD_REQUEST, "too-late", context! { is_done => true });
        }
        Err(problem) => return visit.dead_end(&problem),
    };
    let result = match visit.text("action") {
        "totp" => {
            return enrol_totp(&visit, &receipt).await.unwrap_or_else(|problem| visit.dead_end(&problem));
        }
        "webauthn" => enrol_passkey(&visit, &receipt).await,
        "codes" => renew_codes(&visit, &receipt).await,
        _ => visit.pages.sign_out.everywhere(&receipt).await.map(|()| "done-signed-out".into()),
    };
    menu(&visit, &receipt, ticket, result).await
}

async fn menu(visit: &Visit, receipt: &Receipt, ticket: &str, last: Result<News, Problem>) -> Response {
    let enrolment = visit.pages.enrol.begin(receipt).await.ok();
    let passkey = enrolment
        .as_ref()
        .and_then(Enrolment::passkey_challenge)
        .map(|passkey| context! { challenge => passkey.challenge, options => passkey.options.to_string() });
    let codes_left = match &enrolment {
        Some(enrolment) => enrolment.codes_left().await.unwrap_or_default(),
        None => None,
    };
    let news = last.as_ref().ok();
    let values = context! {
        receipt => ticket,
        can_enrol => enrolment.is_some(),
        passkey,
        has_factor => codes_left.is_some(),
        codes_left,
        success => news.and_then(|news| news.message),
        codes => news.iter().flat_map(|news| &news.recovery_codes).map(|code| recovery::grouped(code)).collect::<Vec<_>>(),
    };
    visit.page_with(last.as_ref().err(), "done.html", values)
}

/// The factor is there by now, so a failure here only leaves the page's button to ask for them.
async fn added(enrolment: &Enrolment<'_>, message: &'static str) -> News {
    News { message: Some(message), recovery_codes: enrolment.first_codes().await.unwrap_or_default() }
}

async fn renew_codes(visit: &Visit, receipt: &Receipt) -> Result<News, Problem> {
    let recovery_codes = visit.pages.enrol.begin(receipt).await?.new_codes(visit.client()).await?;
    Ok(News { message: None, recovery_codes })
}

async fn enrol_passkey(visit: &Visit, receipt: &Receipt) -> Result<News, Problem> {
    let enrolment = visit.pages.enrol.begin(receipt).await?;
    let credential = read_credential(&visit.fields)?.ok_or(WRONG_ANSWER)?;
    enrolment.add_passkey(visit.text("challenge"), &credential, visit.client()).await?;
    Ok(added(&enrolment, "done-passkey-added").await)
}

async fn enrol_totp(visit: &Visit, receipt: &Receipt) -> Result<Response, Problem> {
    let (enrolment, ticket) = (visit.pages.enrol.begin(receipt).await?, visit.text("receipt"));
    let outcome = enrolment.add_totp(
        visit.text("challenge"),
        visit.text("totp"),
        &visit.theme().brand.name,
        visit.client(),
    );
    Ok(match outcome.await? {
        TotpOutcome::Added => {
            menu(visit, receipt, ticket, Ok(added(&enrolment, "done-totp-added").await)).await
        }
        TotpOutcome::NeedsCode { challenge, key, uri, was_wrong } => {
            let values = context! { receipt => ticket, challenge, key, uri, image => qr_code(&uri) };
            visit.page_with(was_wrong.then_some(&WRONG_ANSWER), "enrol-totp.html", values)
        }
    })
}

/// As an `<svg>` element.
fn qr_code(text: &str) -> Option<Value> {
    let image = QrCode::new(text).ok()?.render::<svg::Color<'_>>().build();
    Some(Value::from_safe_string(image.get(image.find("<svg")?..)?.to_owned()))
}
