//! `POST /v1/mail/reports`: bounces and complaints.
//!
//! The key shows only who passed a report on; anyone can mail a forged bounce to that caller. So a
//! report counts only if it quotes a Message-ID that we made for the very address that it is about.

mod dsn;
mod ses;

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use resetd_shared::address::Address;
use resetd_shared::control::Scope;
use resetd_shared::feedback::{MailRef, scrub};
use resetd_shared::fields::FieldError;
use resetd_shared::records::command::{Command, Order};
use resetd_shared::records::event::{ReturnReason, Returned};
use resetd_shared::request::Subject;
use resetd_shared::time::Timestamp;

use crate::answers::Matching;
use crate::client::{Key, read_body_up_to};
use crate::edge::Edge;
use crate::openapi::problems;
use crate::problem::Problem;

/// A bounce may enclose the whole mail.
pub const MAX_REPORT_BYTES: usize = 256 * 1024;
/// Our mail has one recipient, so more than a few of either is padding.
const MAX_CANDIDATES: usize = 8;

/// A report in either format.
#[derive(Debug, Default, PartialEq)]
struct Report {
    /// Whatever might be our Message-ID.
    message_ids: Vec<String>,
    /// The `To` of the enclosed headers.
    sent_to: Option<String>,
    findings: Vec<Finding>,
}

#[derive(Debug, PartialEq)]
struct Finding {
    /// The recipient's names, original and final.
    recipients: Vec<String>,
    reason: ReturnReason,
    words: String,
}

/// Pass on a bounce or a complaint
///
/// The body is an Amazon SES notification, or a whole mail that holds a delivery status notification
/// or an abuse report. Its first character decides which, not its `Content-Type`.
#[utoipa::path(
    post,
    path = "/v1/mail/reports",
    operation_id = "report_mail",
    tag = "mail",
    request_body(content(
        (ref("#/components/schemas/SesNotification") = "application/json"),
        (ref("#/components/schemas/MailReport") = "message/rfc822"),
    )),
    responses((status = 200, description = "It was read.", body = Matching), problems::Bouncing),
    security(("key" = ["bounces"]), ("login" = ["bounces"])),
)]
pub async fn receive(
    State(edge): State<Arc<Edge>>,
    key: Result<Key, Problem>,
    body: Body,
) -> Result<Json<Matching>, Problem> {
    let caller = match key.and_then(|key| key.required(Scope::Bounces)) {
        Err(Problem::Unauthorized) => Err(Problem::NeedsBasic),
        other => other,
    }?;
    let body = read_body_up_to(body, MAX_REPORT_BYTES).await?;
    let body = body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&body).trim_ascii_start();
    let report = if body.starts_with(b"{") { ses::read(body) } else { dsn::read(body) };
    let report = report.map_err(|problem| FieldError::Body(problem.to_owned()))?;

    let now = Timestamp::now();
    let identify = |name: &String| {
        let address = Address::parse(name.trim().trim_start_matches('<').trim_end_matches('>')).ok()?;
        let mut ids = report.message_ids.iter().take(MAX_CANDIDATES);
        ids.find_map(|id| Some((edge.feedback.read_message_id(id, &address, now)?, id, address.clone())))
    };
    for finding in report.findings.iter().take(MAX_CANDIDATES) {
        // If the mail was forwarded and failed further on, our own recipient may be fine.
        let milder = if finding.reason == ReturnReason::Hard { ReturnReason::Soft } else { finding.reason };
        let direct = finding.recipients.iter().find_map(identify).map(|found| (found, finding.reason));
        if let Some(((mail, id, address), reason)) =
            direct.or_else(|| Some((identify(report.sent_to.as_ref()?)?, milder)))
        {
            let returned = Returned {
                jti: mail.jti.clone(),
                mail: mail.kind,
                message_id: format!(
                    "<{}>",
                    id.trim().trim_matches(['<', '>']).chars().take(512).collect::<String>()
                ),
                reason,
                reply: Some(scrub(&finding.words, &address)).filter(|reply| !reply.is_empty()),
                caller: caller.name.clone(),
            };
            record(&edge, &mail, address, returned).await?;
            return Ok(Json(Matching::Matched { correlation_id: mail.correlation_id }));
        }
    }
    if report.findings.is_empty() {
        return Ok(Json(Matching::Ignored));
    }
    edge.refusals.count("unmatched_report");
    Ok(Json(Matching::Unmatched))
}

async fn record(edge: &Edge, mail: &MailRef, address: Address, report: Returned) -> Result<(), Problem> {
    let order = Order::Returned { address: address.digest(), report };
    // The account only lets the audit record name its pseudonym, which is not worth a refusal.
    let account = edge.directory.look_up(&Subject::Email(address)).await.ok().flatten();
    let user_id = account.as_ref().map(|account| account.user_id.as_str());
    Ok(edge.accounts.tell(&Command::new(&mail.correlation_id, user_id, Timestamp::now(), order)).await?)
}
