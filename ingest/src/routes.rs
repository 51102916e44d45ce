//! The route table, and what every answer passes through.

use std::sync::{Arc, LazyLock};
use std::time::Instant;

use axum::extract::{MatchedPath, Request};
use axum::http::{HeaderName, HeaderValue, header};
use axum::middleware::{self, Next};
use axum::response::{Redirect, Response};
use axum::routing::{get, post};
use axum::{Extension, Router};
use resetd_shared::telemetry::metrics::{self, Histogram};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::edge::Edge;
use crate::pages::{assets, done, forgot, report, reset};
use crate::problem::Problem;
use crate::{api, bounces, cors, openapi};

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

/// Every JSON route. `routes!` takes its path and method from its description, so none can lack one.
fn json_routes() -> OpenApiRouter<Arc<Edge>> {
    OpenApiRouter::with_openapi(openapi::outline())
        .routes(routes!(api::request_reset))
        .routes(routes!(api::complete_reset))
        .routes(routes!(api::captcha))
        .routes(routes!(api::check_token))
        .routes(routes!(api::challenge))
        .routes(routes!(api::fresh_link))
        .routes(routes!(api::redeem_token))
        .routes(routes!(api::report_token))
        .routes(routes!(bounces::receive))
        .routes(routes!(api::verify_password))
        .routes(routes!(api::jwks))
        .routes(routes!(openapi::describe_api))
}

pub fn router(edge: Arc<Edge>) -> Router {
    let (json_routes, described) = json_routes().split_for_parts();
    json_routes
        .method_not_allowed_fallback(async || Problem::MethodNotAllowed)
        .layer(Extension(openapi::Document::new(&described, &edge.app.config)))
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
