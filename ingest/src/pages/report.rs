//! `/report`: "this was not me".

use axum::response::Response;
use minijinja::context;
use resetd_model::feedback::ReportClaims;
use resetd_model::time::Timestamp;
use resetd_model::typed;

use super::cookies::Cookie;
use super::dead_link;
use super::visit::Visit;
use crate::flows::inquire::Fate;
use crate::problem::Problem;

fn read(visit: &Visit) -> Result<ReportClaims, Problem> {
    visit.pages.report.read(visit.text("report"), &visit.client(), visit.peer.ip, visit.is_deliberate)
}

fn refuse(visit: &Visit, problem: &Problem) -> Response {
    match problem {
        Problem::InvalidToken if !typed::is_whole(visit.text("report")) => {
            dead_link::page(visit, &Fate::Damaged)
        }
        _ => visit.dead_end(problem),
    }
}

/// Shows a button and does nothing else, since scanners follow links.
pub async fn show(visit: Visit) -> Response {
    match read(&visit) {
        Ok(ReportClaims { sub, mail }) => {
            let has_waiver = visit.pages.control.state().waiver(&sub, Timestamp::now()).is_some();
            visit.page(
                "report.html",
                context! { report => visit.text("report"), mail => mail.kind, has_waiver },
            )
        }
        Err(problem) => refuse(&visit, &problem),
    }
}

pub async fn submit(visit: Visit) -> Response {
    let submit = async {
        let claims = read(&visit)?;
        let mail = claims.mail.kind;
        visit.pages.report.submit(claims, visit.client()).await?;
        // A report lets the next request past the wait that this cookie counts.
        Ok(visit.keeping(Cookie::Sent, "", visit.page("report.html", context! { mail })))
    };
    submit.await.unwrap_or_else(|problem: Problem| refuse(&visit, &problem))
}
