//! A SIEM's HTTP side: JSON arrays at `/events`, and Splunk's event collector as its manual has it.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::post;
use axum::{Json, Router};
use parking_lot::{Mutex, MutexGuard};
use serde_json::{Value, json};
use tokio_util::sync::{CancellationToken, DropGuard};

pub const SECRET: &str = "0b9d6f0e-collector-secret";
/// Small, so that every backlog has to be split.
const MOST_EVENTS_AT_ONCE: usize = 3;

#[derive(Default)]
pub struct Collected {
    pub json: Vec<Value>,
    pub splunk: Vec<Value>,
    /// `/events` answers 503, and in the event collector's place is something that answers 200.
    pub is_down: bool,
}

type Shared = Arc<Mutex<Collected>>;

pub struct Collector {
    pub url: String,
    collected: Shared,
    _stop: DropGuard,
}

impl Collector {
    pub fn start() -> Self {
        let listener = resetd_shared::server::bind(([127, 0, 0, 1], 0).into(), "a collector").unwrap();
        let (collected, stop) = (Shared::default(), CancellationToken::new());
        let url = format!("http://{}", listener.local_addr().unwrap());
        let routes =
            Router::new().route("/events", post(array)).route("/services/collector/event", post(splunk));
        tokio::spawn(resetd_shared::server::serve(
            listener,
            routes.with_state(collected.clone()),
            stop.clone(),
        ));
        Self { url, collected, _stop: stop.drop_guard() }
    }

    pub fn collected(&self) -> MutexGuard<'_, Collected> {
        self.collected.lock()
    }
}

fn is_authorized(headers: &HeaderMap, scheme: &str) -> bool {
    headers.get("authorization").is_some_and(|value| *value == format!("{scheme} {SECRET}"))
}

async fn array(
    State(shared): State<Shared>,
    headers: HeaderMap,
    Json(events): Json<Vec<Value>>,
) -> StatusCode {
    let mut collected = shared.lock();
    if collected.is_down {
        StatusCode::SERVICE_UNAVAILABLE
    } else if !is_authorized(&headers, "Bearer") {
        StatusCode::UNAUTHORIZED
    } else {
        collected.json.extend(events);
        StatusCode::ACCEPTED
    }
}

async fn splunk(State(shared): State<Shared>, headers: HeaderMap, body: Bytes) -> (StatusCode, Json<Value>) {
    let mut collected = shared.lock();
    let events: Result<Vec<Value>, _> = serde_json::Deserializer::from_slice(&body).into_iter().collect();
    let (status, answer) = match events {
        _ if collected.is_down => (StatusCode::OK, json!("Please sign in")),
        _ if !is_authorized(&headers, "Splunk") => {
            (StatusCode::FORBIDDEN, json!({"text": "Invalid token", "code": 4}))
        }
        Ok(events) if events.len() > MOST_EVENTS_AT_ONCE => (StatusCode::PAYLOAD_TOO_LARGE, Value::Null),
        Ok(events) if events.iter().all(|event| event["event"].is_object()) => {
            collected.splunk.extend(events);
            (StatusCode::OK, json!({"text": "Success", "code": 0}))
        }
        _ => (StatusCode::BAD_REQUEST, json!({"text": "Invalid data format", "code": 6})),
    };
    (status, Json(answer))
}
