//! Joins the API's routes and the pages', and passes every answer through the same last step.

use std::sync::{Arc, LazyLock};
use std::time::Instant;

use axum::Router;
use axum::extract::{MatchedPath, Request, State};
use axum::http::Uri;
use axum::middleware::{self, Next};
use axum::response::Response;
use resetd_base::config::Config;
use resetd_base::telemetry::metrics::{self, Histogram};
use resetd_base::telemetry::trace;
use tower_service::Service;

use crate::api::{self, ApiState, cors};
use crate::http::{security_headers, traceparent};
use crate::pages::{self, PagesState};

static REQUESTS: Histogram =
    LazyLock::new(|| metrics::seconds("resetd_http_request_seconds", "HTTP requests", &["route", "status"]));

pub fn router(api: ApiState, pages: PagesState) -> Router {
    let (prefix, pages) = (pages.config.public_path().to_owned(), Arc::new(pages));
    // Each layer costs a few microseconds of every refusal in a flood, so a route has only one.
    let api = api::router()
        .layer(middleware::from_fn_with_state(api.config.clone(), around_api))
        .with_state(Arc::new(api));
    let around_pages =
        async |request: Request, next: Next| finish(request, |request| next.run(request)).await;
    let routes = pages::router().layer(middleware::from_fn(around_pages)).with_state(pages).merge(api);
    if prefix.is_empty() {
        return routes;
    }
    // Some proxies take the path of `public_url` off, and some leave it on. Our own routes come first,
    // since that path may be `/reset`.
    let inner = routes.clone();
    routes.fallback(async move |mut request: Request| {
        if let Some(stripped) = without_prefix(request.uri(), &prefix) {
            *request.uri_mut() = stripped;
        }
        inner.clone().call(request).await
    })
}

fn without_prefix(uri: &Uri, prefix: &str) -> Option<Uri> {
    let rest = uri.path_and_query()?.as_str().strip_prefix(prefix)?;
    let is_below = rest.is_empty() || rest.starts_with(['/', '?']);
    format!("/{}", rest.strip_prefix('/').unwrap_or(rest)).parse().ok().filter(|_| is_below)
}

async fn around_api(State(config): State<Arc<Config>>, request: Request, next: Next) -> Response {
    finish(request, |request| cors::guard_api(&config, request, next)).await
}

async fn finish<F: Future<Output = Response>>(
    request: Request,
    answer: impl FnOnce(Request) -> F,
) -> Response {
    let (started, route) = (Instant::now(), request.extensions().get::<MatchedPath>().cloned());
    let (trace, method) = (traceparent::read(request.headers()), request.method().clone());
    let mut response = trace::within(trace, answer(request)).await;
    security_headers::add(response.headers_mut());
    let (route, status) = (route.as_ref().map_or("other", MatchedPath::as_str), response.status());
    REQUESTS.with_label_values(&[route, status.as_str()]).observe(started.elapsed().as_secs_f64());
    if let Some(trace) = trace {
        traceparent::log_answer(trace, &method, route, status);
    }
    response
}
