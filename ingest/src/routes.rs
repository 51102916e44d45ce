//! The route table, and what every answer passes through.

use std::sync::{Arc, LazyLock};
use std::time::Instant;

use axum::Router;
use axum::extract::{MatchedPath, Request};
use axum::http::{HeaderName, HeaderValue, header};
use axum::middleware::{self, Next};
use axum::response::{Redirect, Response};
use axum::routing::{get, post};
use resetd_shared::telemetry::metrics::{self, Histogram};

use crate::edge::Edge;
use crate::pages::{assets, done, forgot, report, reset};
use crate::problem::Problem;
use crate::{api, bounces, cors};

/// A page's URL may hold a token, so no answer is stored, framed or named as a referrer.
const HEADERS: [(HeaderName, &str); 5] = [
    (header::CACHE_CONTROL, "no-store"),
    (header::REFERRER_POLICY, "no-referrer"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::X_FRAME_OPTIONS, "DENY"),
    (HeaderName::from_static("cross-origin-opener-policy"), "same-origin"),
];

static POLICY: LazyLock<HeaderValue> =
    LazyLock::new(|| content_policy("").try_into().expect("the policy is ASCII"));
static REQUESTS: Histogram =
    LazyLock::new(|| metrics::seconds("resetd_http_request_seconds", "HTTP requests", &["route", "status"]));

/// `others` are a CAPTCHA provider's origins.
pub fn content_policy(others: &str) -> String {
    let (frames, ours) = (if others.is_empty() { "'none'" } else { others }, format!("'self' {others}"));
    let ours = ours.trim_end();
    format!(
        "default-src 'none'; script-src {ours}; style-src {ours}; connect-src {ours}; frame-src {frames}; img-src 'self'; \
         form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    )
}

pub fn router(edge: Arc<Edge>) -> Router {
    Router::new()
        .route("/v1/resets", post(api::request_reset))
        .route("/v1/resets/complete", post(api::complete_reset))
        .route("/v1/captcha", get(api::captcha))
        .route("/v1/tokens/check", post(api::check_token))
        .route("/v1/tokens/challenge", post(api::challenge))
        .route("/v1/tokens/fresh-link", post(api::fresh_link))
        .route("/v1/tokens/redeem", post(api::redeem_token))
        .route("/v1/tokens/report", post(api::report_token))
        .route("/v1/mail/reports", post(bounces::receive))
        .route("/v1/passwords/verify", post(api::verify_password))
        .route("/.well-known/jwks.json", get(api::jwks))
        .method_not_allowed_fallback(async || Problem::MethodNotAllowed)
        .layer(middleware::from_fn_with_state(edge.clone(), cors::guard_api))
        .route("/", get(async || Redirect::to("forgot")))
        .route("/forgot", get(forgot::show).post(forgot::submit))
        .route("/reset", get(reset::show).post(reset::submit))
        .route("/report", get(report::show).post(report::submit))
        .route("/done", post(done::submit))
        .route("/assets/{name}", get(assets::serve))
        .fallback(async || Problem::NotFound)
        .layer(middleware::from_fn(finish))
        .with_state(edge)
}

async fn finish(request: Request, next: Next) -> Response {
    let (started, route) = (Instant::now(), request.extensions().get::<MatchedPath>().cloned());
    let mut response = next.run(request).await;
    response.headers_mut().extend(HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response.headers_mut().entry(header::CONTENT_SECURITY_POLICY).or_insert_with(|| POLICY.clone());
    let (route, status) = (route.as_ref().map_or("other", MatchedPath::as_str), response.status());
    REQUESTS.with_label_values(&[route, status.as_str()]).observe(started.elapsed().as_secs_f64());
    response
}
