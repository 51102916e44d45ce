//! The admin API's routes, each with the least role that may use it. The router and the description are made from this.

use std::sync::Arc;

use axum::routing::{MethodRouter, get, post};

use super::auth::{self, Role};
use super::{Admin, actions, mail, overview, people, settings};

pub struct Route {
    pub method: &'static str,
    pub path: &'static str,
    pub least: Role,
    pub summary: &'static str,
    pub handler: MethodRouter<Arc<Admin>>,
}

pub fn all() -> Vec<Route> {
    use Role::{App, Support, Viewer};
    let reads = [
        (
            "/v1/session",
            Viewer,
            get(auth::show_session),
            "Who is signed in, their role, and the actions that it allows",
        ),
        (
            "/v1/overview",
            Viewer,
            get(overview::show),
            "The last hour's traffic, the alerts, the quarantine and the orders in force",
        ),
        (
            "/v1/standing",
            Viewer,
            get(overview::show_standing),
            "Every order in force. Only an admin sees the lists of accounts",
        ),
        ("/v1/quarantine", Viewer, get(overview::show_quarantine), "What is held, by network or sender"),
        ("/v1/trace/{*correlation_id}", Viewer, get(people::trace), "One request's audit records"),
        (
            "/v1/requests/{*correlation_id}",
            Viewer,
            get(people::request),
            "One request's outcome, and its timeline as sentences",
        ),
        (
            "/v1/mail",
            Viewer,
            get(mail::show),
            "The last day's failed and deferred mail, the suppressions and the campaign",
        ),
        (
            "/v1/settings",
            Viewer,
            get(settings::show),
            "The main settings of this audit sink, without any secret",
        ),
    ];
    let writes = [
        (
            "/v1/explain",
            Support,
            post(people::explain),
            "What became of a person's recent requests. The look-up is audited",
        ),
        ("/v1/actions", App, post(actions::act), "Carry out one action. Each has its own least role"),
    ];
    let with = |method: &'static str| {
        move |(path, least, handler, summary)| Route { method, path, least, summary, handler }
    };
    reads.into_iter().map(with("get")).chain(writes.into_iter().map(with("post"))).collect()
}
