//! A SIEM's HTTP side: JSON arrays at `/events`, and the intakes of Splunk, Elasticsearch and Datadog as their manuals have them.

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
    /// The event collector takes the events, and answers with this code.
    pub splunk_code: u8,
    /// By `_id`.
    pub elastic: std::collections::BTreeMap<String, Value>,
    pub datadog: Vec<Value>,
    /// `/events` answers 503, and in the event collector's place is something that answers 200. Elasticsearch
    /// answers 200 and takes only a batch's first record.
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
        let routes = Router::new()
            .route("/events", post(array))
            .route("/services/collector/event", post(splunk))
            .route("/{index}/_bulk", post(bulk))
            .route("/api/v2/logs", post(datadog));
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
            (
                StatusCode::OK,
                json!({"text": if collected.splunk_code == 0 { "Success" } else { "HEC queue is approaching its capacity limit" }, "code": collected.splunk_code}),
            )
        }
        _ => (StatusCode::BAD_REQUEST, json!({"text": "Invalid data format", "code": 6})),
    };
    (status, Json(answer))
}

/// A data stream with the common schema's mapping.
async fn bulk(State(shared): State<Shared>, headers: HeaderMap, body: String) -> (StatusCode, Json<Value>) {
    let refusal = |status: StatusCode, reason: &str| (status, Json(json!({"error": {"reason": reason}})));
    if !is_authorized(&headers, "ApiKey") {
        return refusal(StatusCode::UNAUTHORIZED, "unable to authenticate");
    }
    if !body.ends_with('\n') {
        return refusal(StatusCode::BAD_REQUEST, "The bulk request must be terminated by a newline");
    }
    let lines: Vec<Value> = body.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let (mut collected, mut items) = (shared.lock(), Vec::new());
    for pair in lines.chunks(2) {
        let (id, document) = (pair[0]["create"]["_id"].as_str(), &pair[1]);
        let (status, error) =
            match id.filter(|_| document["@timestamp"].is_string() && !document["event"].is_string()) {
                None => (400, "document_parsing_exception"),
                Some(id) if collected.elastic.contains_key(id) => (409, "version_conflict_engine_exception"),
                Some(_) if collected.is_down && !items.is_empty() => (429, "es_rejected_execution_exception"),
                Some(id) => (collected.elastic.insert(id.into(), document.clone()).map_or(201, |_| 200), ""),
            };
        items.push(if error.is_empty() {
            json!({"create": {"status": status}})
        } else {
            json!({"create": {"status": status, "error": {"type": error}}})
        });
    }
    (StatusCode::OK, Json(json!({"items": items})))
}

async fn datadog(
    State(shared): State<Shared>,
    headers: HeaderMap,
    Json(entries): Json<Vec<Value>>,
) -> StatusCode {
    let mut collected = shared.lock();
    if headers.get("dd-api-key").is_none_or(|key| key != SECRET) {
        return StatusCode::FORBIDDEN;
    }
    if collected.is_down || entries.len() > 1000 {
        return if collected.is_down { StatusCode::TOO_MANY_REQUESTS } else { StatusCode::PAYLOAD_TOO_LARGE };
    }
    let oldest = resetd_shared::time::Timestamp::now() - std::time::Duration::from_hours(18);
    collected.datadog.extend(
        entries.into_iter().filter(|entry| entry["timestamp"].as_i64().is_none_or(|time| time >= oldest.0)),
    );
    StatusCode::ACCEPTED
}
