//! `GET /v1/settings`. Each is picked by name, so that no secret can get here.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use serde_json::{Value, json};

use super::Admin;

pub(super) async fn show(State(admin): State<Arc<Admin>>) -> Json<Value> {
    let config = &admin.app.config;
    let (limits, siem, audit) = (&config.limits, &config.siem, &config.audit);
    let time = |duration: Duration| json!(humantime::format_duration(duration).to_string());
    let siems = [
        ("syslog", &siem.syslog.url),
        ("http", &siem.http.url),
        ("splunk", &siem.splunk.url),
        ("elastic", &siem.elastic.url),
        ("datadog", &siem.datadog.url),
    ];
    let siems: Vec<&str> = siems.into_iter().filter(|(_, url)| url.is_some()).map(|(name, _)| name).collect();
    let settings = [
        ("public_url", "Where people reach the pages", json!(config.public_url)),
        ("token.ttl", "How long a link works", time(config.token.ttl)),
        ("limits.account.max", "Mails to one account in a day", json!(limits.account.max)),
        ("limits.account.cooldown", "The gap between two of them", time(limits.account.cooldown)),
        ("limits.ip.per_hour", "Requests from one IP address in an hour", json!(limits.ip.per_hour)),
        ("limits.subnet.per_hour", "Requests from one network in an hour", json!(limits.subnet.per_hour)),
        ("step_up.waiver_wait", "The wait before a waiver works", time(config.step_up.waiver_wait)),
        ("detect.enabled", "Whether the detector watches", json!(config.detect.enabled)),
        ("detect.playbook.mode", "Whether it acts or only alerts", json!(config.detect.playbook.mode)),
        ("log.retention", "How long events are kept unredacted", time(config.log.retention)),
        (
            "audit.retention",
            "How long the audit trail is kept",
            audit.retention.map_or(json!("forever"), time),
        ),
        ("audit.segments", "Whether the trail is archived", json!(audit.segments.is_on())),
        ("siem", "Where the trail is forwarded", json!(siems)),
        ("console.oidc.issuer", "Who signs people in here", json!(config.console.oidc.issuer)),
    ];
    let settings =
        settings.map(|(key, meaning, value)| json!({"key": key, "meaning": meaning, "value": value}));
    Json(json!({"version": env!("CARGO_PKG_VERSION"), "settings": settings}))
}
