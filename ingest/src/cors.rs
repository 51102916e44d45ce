//! Which other sites' pages may call the API. None may send a key or a cookie.

use axum::extract::Request;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use resetd_shared::config::Config;

use crate::problem::Problem;

/// Where a browser says that a request comes from. Other clients say nothing, and count as ours.
#[derive(PartialEq, Eq)]
pub enum Site {
    Ours,
    /// An older browser hides the origin of our own forms too, because they send no referrer.
    Hidden,
    Foreign,
}

pub fn site(headers: &HeaderMap, config: &Config) -> Site {
    let is_ours = |origin: &HeaderValue| {
        config.public_url.as_ref().is_some_and(|url| url.origin().ascii_serialization() == *origin)
    };
    match (headers.get("sec-fetch-site"), headers.get(header::ORIGIN)) {
        (Some(site), _) if site == "same-origin" || site == "none" => Site::Ours,
        (Some(_), _) => Site::Foreign,
        (None, Some(origin)) if origin == "null" => Site::Hidden,
        (None, origin) if origin.is_none_or(is_ours) => Site::Ours,
        (None, _) => Site::Foreign,
    }
}

/// Another site's page must not spend its visitors' addresses here, unless it is listed.
pub async fn guard_api(config: &Config, request: Request, next: Next) -> Response {
    let headers = request.headers();
    let listed = headers
        .get(header::ORIGIN)
        .filter(|origin| config.http.cors_origins.iter().any(|listed| listed == *origin))
        .cloned();
    let Some(origin) = listed else {
        let is_allowed = request.method() == Method::GET || site(headers, config) == Site::Ours;
        return if is_allowed { next.run(request).await } else { Problem::CrossSite.into_response() };
    };
    let mut response = if request.method() == Method::OPTIONS {
        StatusCode::NO_CONTENT.into_response()
    } else {
        next.run(request).await
    };
    let fixed = [
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "content-type"),
        (header::ACCESS_CONTROL_EXPOSE_HEADERS, "retry-after"),
        (header::ACCESS_CONTROL_MAX_AGE, "3600"),
        (header::VARY, "origin"),
    ];
    response.headers_mut().extend(fixed.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    response
}
