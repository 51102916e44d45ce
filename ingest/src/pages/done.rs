//! `/done`: what can be done right after a reset. Nobody is logged in; the page holds a receipt instead.

use axum::response::Response;
use minijinja::context;
use qrcode::QrCode;
use qrcode::render::svg;
use resetd_shared::config::StepUpMode;
use resetd_shared::control::List;
use resetd_shared::directory::{Account, BuiltinDirectory, Factor};
use resetd_shared::id::{random_bytes, random_id};
use resetd_shared::network;
use resetd_shared::records::command::Order;
use resetd_shared::records::event::{Event, Fact};
use resetd_shared::request::Subject;
use resetd_shared::time::Timestamp;
use resetd_shared::token::Claims;
use serde::{Deserialize, Serialize};

use super::visit::Visit;
use crate::accounts::command;
use crate::problem::Problem;
use crate::step_up::{self, totp, webauthn};

const RECEIPT: &str = "receipt";
const WRONG: Problem = Problem::StepUpRequired { factors: Vec::new(), result: Some("wrong") };

#[derive(Serialize, Deserialize)]
struct Receipt {
    user_id: String,
    jti: String,
    /// The password that this reset set, for a built-in account. A later change voids enrolment.
    password: Option<String>,
}

/// A built-in account that may be given a factor now.
struct Enrolling<'a> {
    directory: &'a BuiltinDirectory,
    account: Account,
    email: String,
}

pub async fn first(visit: &Visit, claims: Claims) -> Response {
    let mut receipt = Receipt { user_id: claims.sub, jti: claims.jti, password: None };
    if visit.edge.directory.builtin().is_some() {
        let account = visit.edge.directory.look_up(&Subject::UserId(receipt.user_id.clone())).await;
        // By risk, this reset may not have proved the account's factor, so it must not replace it.
        let is_by_risk = visit.edge.app.config.step_up.mode == StepUpMode::Risk;
        let has_factor =
            |account: &Account| account.snapshot().is_ok_and(|snapshot| !snapshot.factors.is_empty());
        let account = account.ok().flatten().filter(|account| !(is_by_risk && has_factor(account)));
        receipt.password = account.map(|account| account.password_digest());
    }
    let ticket = visit.edge.tickets.issue(RECEIPT, &receipt).unwrap_or_default();
    menu(visit, &receipt, &ticket, Ok("")).await
}

pub async fn submit(visit: Visit) -> Response {
    let ticket = visit.text("receipt");
    let Some(receipt) = visit.edge.tickets.open::<Receipt>(RECEIPT, ticket) else {
        return visit.dead_end(&Problem::InvalidToken);
    };
    if let Err(problem) = visit
        .edge
        .enforce(visit.edge.throttles.links.check(&(receipt.jti.clone(), network::host(visit.peer.ip))))
    {
        return visit.dead_end(&problem);
    }
    let result = match visit.text("action") {
        "totp" => {
            return enrol_totp(&visit, &receipt).await.unwrap_or_else(|problem| visit.dead_end(&problem));
        }
        "webauthn" => enrol_passkey(&visit, &receipt).await.map(|()| "done-passkey-added"),
        _ => {
            let asking = command(&receipt.user_id, Order::RevokeSessions { jti: receipt.jti.clone() });
            visit.edge.accounts.tell(&asking).await.map(|()| "done-signed-out").map_err(Problem::from)
        }
    };
    menu(&visit, &receipt, ticket, result).await
}

/// `last` is the message for what was just done.
async fn menu(visit: &Visit, receipt: &Receipt, ticket: &str, last: Result<&str, Problem>) -> Response {
    let enrolling = enrolling(visit, receipt).await.ok();
    let passkey = enrolling
        .as_ref()
        .and_then(|open| webauthn::enrolment(&visit.edge, &receipt.jti, &open.account, &open.email));
    let passkey = passkey
        .map(|passkey| context! { challenge => passkey.challenge, options => passkey.options.to_string() });
    let values = context! { receipt => ticket, can_enrol => enrolling.is_some(), passkey, success => last.as_ref().ok() };
    match &last {
        Ok(_) => visit.page("done.html", values),
        Err(problem) => visit.page_with(problem, "done.html", values),
    }
}

/// A flagged account gets no new factor: whoever reset it may be the thief, digging in.
async fn enrolling<'a>(visit: &'a Visit, receipt: &Receipt) -> Result<Enrolling<'a>, Problem> {
    let directory = visit.edge.directory.builtin().ok_or(Problem::NotFound)?;
    let account = visit.edge.directory.look_up(&Subject::UserId(receipt.user_id.clone())).await?;
    let is_flagged =
        visit.edge.app.control.state().is_listed(List::Flagged, &receipt.user_id, Timestamp::now());
    let account = account
        .filter(|account| Some(account.password_digest()) == receipt.password && !is_flagged)
        .ok_or(Problem::InvalidToken)?;
    let email = account.snapshot().map_err(|_| Problem::InvalidToken)?.email.expose().to_owned();
    Ok(Enrolling { directory, account, email })
}

/// Before the change, so that none escapes the audit trail.
async fn record(visit: &Visit, receipt: &Receipt, factor: Factor) -> Result<(), Problem> {
    let fact = Fact::FactorEnrolled { jti: receipt.jti.clone(), factor, client: visit.client() };
    Ok(visit
        .edge
        .app
        .log
        .append(Event::new(&random_id(), Some(&receipt.user_id), Timestamp::now(), fact).outgoing())
        .wait()
        .await?)
}

async fn enrol_passkey(visit: &Visit, receipt: &Receipt) -> Result<(), Problem> {
    let Enrolling { directory, account, .. } = enrolling(visit, receipt).await?;
    let credential = step_up::read_credential(&visit.fields)?.ok_or(WRONG)?;
    let passkey =
        webauthn::enrolled(&visit.edge, &receipt.jti, visit.text("challenge"), &credential).ok_or(WRONG)?;
    // The form was sent twice.
    if account.passkeys().iter().any(|known| known.id == passkey.id) {
        return Ok(());
    }
    record(visit, receipt, Factor::Webauthn).await?;
    if directory.enrol_passkey(&receipt.user_id, &passkey).await? {
        Ok(())
    } else {
        Err(Problem::TooManyAttempts)
    }
}

/// Shows a new secret, and keeps it once a code proves that an app has it.
async fn enrol_totp(visit: &Visit, receipt: &Receipt) -> Result<Response, Problem> {
    let (edge, context) = (&visit.edge, format!("enrol totp {}", receipt.jti));
    let Enrolling { directory, email, .. } = enrolling(visit, receipt).await?;
    let shown: Option<[u8; totp::SECRET_BYTES]> = edge.tickets.open(&context, visit.text("challenge"));
    let step = shown.and_then(|secret| {
        totp::matching_step(&secret, &visit.text("totp").replace(' ', ""), Timestamp::now())
    });
    let secret = shown.unwrap_or_else(random_bytes);
    if let Some((step, sealer)) = step.zip(edge.factor_secrets.as_ref()) {
        record(visit, receipt, Factor::Totp).await?;
        directory.enrol_totp(&receipt.user_id, sealer.seal(&secret, &receipt.user_id), step).await?;
        return Ok(menu(visit, receipt, visit.text("receipt"), Ok("done-totp-added")).await);
    }
    let escape = |text: &str| {
        url::form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>().replace('+', "%20")
    };
    let (key, issuer) = (totp::base32(&secret), escape(&edge.app.config.brand.name));
    let uri = format!("otpauth://totp/{issuer}:{}?secret={key}&issuer={issuer}", escape(&email));
    let image = QrCode::new(&uri).ok().map(|code| code.render::<svg::Color<'_>>().build());
    let image = image
        .as_deref()
        .and_then(|image| image.get(image.find("<svg")?..))
        .map(|image| minijinja::Value::from_safe_string(image.to_owned()));
    let values = context! { receipt => visit.text("receipt"), challenge => edge.tickets.issue(&context, &secret)?, key, uri, image };
    Ok(if shown.is_some() {
        visit.page_with(&WRONG, "enrol-totp.html", values)
    } else {
        visit.page("enrol-totp.html", values)
    })
}
