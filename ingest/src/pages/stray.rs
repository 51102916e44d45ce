//! Addresses that are no page's: `/`, a page's with a slash after it, and all the rest.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Redirect, Response};
use minijinja::context;

use super::state::PagesState;
use super::visit::Visit;
use crate::http::site::accepts_html;
use crate::problem::Problem;

const PAGES: [&str; 4] = ["forgot", "reset", "report", "done"];

fn with_query(path: String, uri: &Uri) -> String {
    uri.query().map_or(path.clone(), |query| format!("{path}?{query}"))
}

/// Below a path, the browser's own address may lack the final slash that a relative one needs.
pub async fn redirect_home(State(pages): State<Arc<PagesState>>, uri: Uri) -> Redirect {
    let path = match pages.config.public_path() {
        "" => "forgot".to_owned(),
        prefix => format!("{prefix}/forgot"),
    };
    Redirect::to(&with_query(path, &uri))
}

pub async fn not_found(State(pages): State<Arc<PagesState>>, request: Request) -> Response {
    let (parts, prefix) = (request.into_parts().0, pages.config.public_path());
    // As it is left by a sentence, or by somebody who types it.
    let meant = parts.uri.path().trim_matches(['/', '.', ',', ')', '>']).to_ascii_lowercase();
    if PAGES.contains(&meant.as_str()) {
        return Redirect::temporary(&with_query(format!("{prefix}/{meant}"), &parts.uri)).into_response();
    }
    let is_for_a_person = accepts_html(&parts.headers) && !parts.uri.path().starts_with("/v1/");
    match Visit::without_fields(&parts, &pages) {
        Ok(visit) if is_for_a_person => visit.message(
            StatusCode::NOT_FOUND,
            "missing",
            context! { ask_again => true, root => format!("{prefix}/") },
        ),
        _ => Problem::NotFound.into_response(),
    }
}
