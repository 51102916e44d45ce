//! The admin API and the console, on the audit sink's admin listener. The console's files hold no data.

mod actions;
mod auth;
mod mail;
mod oidc;
mod openapi;
mod overview;
mod people;
mod problem;
mod routes;
mod settings;
mod sign_in;

use std::sync::Arc;

use axum::http::{HeaderName, HeaderValue, header};
use axum::response::Response;
use axum::routing::get;
use axum::{Json, Router, middleware};
use resetd_base::keys::Purpose;
use resetd_base::pacer::Pacer;
use resetd_runtime::app::App;
use resetd_runtime::keys::Keys;
use tokio::sync::Semaphore;

pub use self::oidc::check_sign_in;
use self::problem::{Problem, busy, invalid, unavailable};
use self::sign_in::SignIn;
use crate::detect::Monitor;
use crate::incident::Refused;

/// Apart, so that neither searches nor the keys of apps and support can keep an admin from acting.
const ACTIONS_AT_ONCE: usize = 8;
const APP_ACTIONS_AT_ONCE: usize = 32;
const SEARCHES_AT_ONCE: usize = 8;
const HEADERS: [(HeaderName, &str); 4] = [
    (header::CACHE_CONTROL, "no-store"),
    (header::REFERRER_POLICY, "no-referrer"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; form-action 'none'; \
         base-uri 'none'; frame-ancestors 'none'",
    ),
];
const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 9] = [
    ("/dashboard", "text/html; charset=utf-8", include_str!("../../assets/dashboard.html")),
    ("/dashboard.css", "text/css", include_str!("../../assets/dashboard.css")),
    ("/dashboard.js", SCRIPT, include_str!("../../assets/dashboard.js")),
    ("/console/actions.js", SCRIPT, include_str!("../../assets/console/actions.js")),
    ("/console/api.js", SCRIPT, include_str!("../../assets/console/api.js")),
    ("/console/chart.js", SCRIPT, include_str!("../../assets/console/chart.js")),
    ("/console/dom.js", SCRIPT, include_str!("../../assets/console/dom.js")),
    ("/console/pages.js", SCRIPT, include_str!("../../assets/console/pages.js")),
    ("/console/people.js", SCRIPT, include_str!("../../assets/console/people.js")),
];

struct Admin {
    app: App,
    monitor: Monitor,
    pseudonyms: Keys,
    sign_in: Option<SignIn>,
    actions: Arc<Semaphore>,
    app_actions: Arc<Semaphore>,
    searches: Arc<Semaphore>,
    app_pace: Pacer,
}

pub fn routes(app: &App, monitor: Monitor) -> anyhow::Result<Router> {
    let [actions, app_actions, searches] =
        [ACTIONS_AT_ONCE, APP_ACTIONS_AT_ONCE, SEARCHES_AT_ONCE].map(|size| Arc::new(Semaphore::new(size)));
    let admin = Arc::new(Admin {
        app: app.clone(),
        monitor,
        pseudonyms: Keys::follow(app, Purpose::Pseudonym)?,
        sign_in: SignIn::of(app)?,
        actions,
        app_actions,
        searches,
        app_pace: Pacer::per_second("app_revocations", app.config.limits.caller.per_second),
    });
    let mut router = sign_in::routes().route("/openapi.json", get(async || Json(openapi::document())));
    for (path, kind, body) in FILES {
        router = router.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], body)));
    }
    for route in routes::all() {
        let guard = middleware::from_fn_with_state((admin.clone(), route.least), auth::guard);
        router = router.route(route.path, route.handler.route_layer(guard));
    }
    let add_headers = async |mut response: Response| {
        response.headers_mut().extend(HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    };
    Ok(router.layer(middleware::map_response(add_headers)).with_state(admin))
}

impl Admin {
    /// Runs work that waits on the log. It goes on to its end even if the client hangs up.
    async fn run<T: Send + 'static>(
        &self,
        slots: &Arc<Semaphore>,
        work: impl FnOnce(&App) -> anyhow::Result<T> + Send + 'static,
    ) -> Result<T, Problem> {
        let (slot, app) = (slots.clone().try_acquire_owned().map_err(|_| busy())?, self.app.clone());
        let result = tokio::task::spawn_blocking(move || (work(&app), slot).0).await.map_err(unavailable)?;
        result.map_err(
            |error| if error.is::<Refused>() { invalid(error) } else { unavailable(format!("{error:#}")) },
        )
    }
}
