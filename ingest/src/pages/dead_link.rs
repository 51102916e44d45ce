//! The pages for a link that does not work here.

use axum::http::StatusCode;
use axum::response::Response;
use minijinja::context;

use super::visit::Visit;
use crate::flows::inquire::Fate;

pub async fn explain(visit: &Visit) -> Response {
    page(visit, &visit.pages.present.inquire(visit.text("token"), None).await)
}

pub fn page(visit: &Visit, fate: &Fate) -> Response {
    let kind = match fate {
        Fate::Damaged => "damaged",
        Fate::Replaced => "replaced",
        _ => "expired",
    };
    visit.message(StatusCode::BAD_REQUEST, kind, context! { ask_again => true })
}

/// It is live, but bound to another device and network.
pub async fn elsewhere(visit: &Visit, status: StatusCode, can_refresh: bool) -> Response {
    let token = visit.text("token");
    if !can_refresh && matches!(visit.pages.present.inquire(token, None).await, Fate::Replaced) {
        return visit.message(status, "replaced", context! { ask_again => true });
    }
    visit.message(
        status,
        "elsewhere",
        context! { token => can_refresh.then_some(token), ask_again => !can_refresh },
    )
}
