//! The route table, and what every answer passes through.

use std::sync::{Arc, LazyLock};
use std::time::Instant;

use axum::Router;
use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderName, HeaderValue, header};
use axum::middleware::{self, Next};
use axum::response::{Redirect, Response};
use axum::routing::{get, post};
use resetd_shared::config::Config;
use resetd_shared::telemetry::metrics::{self, Histogram};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::edge::Edge;
use crate::pages::{assets, done, forgot, report, reset};
use crate::problem::Problem;
use crate::{api, bounces, cors, openapi};

/// A page's URL may hold a token, so no answer is stored, framed or named as a referrer.
static HEADERS: [(HeaderName, HeaderValue); 5] = [
    (header::CACHE_CONTROL, HeaderValue::from_static("no-store")),
    (header::REFERRER_POLICY, HeaderValue::from_static("no-referrer")),
    (header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
    (header::X_FRAME_OPTIONS, HeaderValue::from_static("DENY")),
    (HeaderName::from_static("cross-origin-opener-policy"), HeaderValue::from_static("same-origin")),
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

pub fn describe(config: &Config) -> openapi::Document {
    openapi::Document::new(&json_routes().into_openapi(), config)
}

pub fn router(edge: Arc<Edge>) -> Router {
    // Each layer costs a few microseconds of every refusal in a flood, so a route has only one.
    let api = Router::from(json_routes())
        .method_not_allowed_fallback(async || Problem::MethodNotAllowed)
        .layer(middleware::from_fn_with_state(edge.clone(), around_api));
    Router::new()
        .route("/", get(async || Redirect::to("forgot")))
        .route("/forgot", get(forgot::show).post(forgot::submit))
        .route("/reset", get(reset::show).post(reset::submit))
        .route("/report", get(report::show).post(report::submit))
        .route("/done", post(done::submit))
        .route("/assets/{name}", get(assets::serve))
        .fallback(async || Problem::NotFound)
        .layer(middleware::from_fn(async |request: Request, next: Next| {
            finish(request, |request| next.run(request)).await
        }))
        .merge(api)
        .with_state(edge)
}

async fn around_api(State(edge): State<Arc<Edge>>, request: Request, next: Next) -> Response {
    finish(request, |request| cors::guard_api(&edge.app.config, request, next)).await
}

async fn finish<F: Future<Output = Response>>(
    request: Request,
    answer: impl FnOnce(Request) -> F,
) -> Response {
    let (started, route) = (Instant::now(), request.extensions().get::<MatchedPath>().cloned());
    let mut response = answer(request).await;
    let headers = response.headers_mut();
    headers.reserve(HEADERS.len() + 2);
    for (name, value) in &HEADERS {
        headers.insert(name, value.clone());
    }
    headers.entry(header::CONTENT_SECURITY_POLICY).or_insert_with(|| POLICY.clone());
    let (route, status) = (route.as_ref().map_or("other", MatchedPath::as_str), response.status());
    REQUESTS.with_label_values(&[route, status.as_str()]).observe(started.elapsed().as_secs_f64());
    response
}
