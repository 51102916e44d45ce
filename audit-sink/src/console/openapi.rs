//! The admin API's OpenAPI description, from the tables that serve it.

use resetd_base::http::problem::{MEDIA_TYPE, add_common_members};
use serde_json::{Map, Value, json};

use super::actions::ACTIONS;
use super::auth::Role;
use super::routes::{self, Route};

fn object(required: &[&str], properties: Value) -> Value {
    json!({"type": "object", "required": required, "properties": properties})
}

fn list(item: Value) -> Value {
    json!({"type": "array", "items": item})
}

fn having(names: &[&str]) -> Value {
    json!({"type": "object", "required": names})
}

fn action((name, least, fields): &(&str, Role, &[&str])) -> Value {
    let mut schema = object(&["action"], json!({"action": {"const": name}}));
    for field in fields.iter().map(|field| field.trim_end_matches('?')) {
        schema["properties"][field] = match field {
            "per_minute" => json!({"type": "integer", "minimum": 0}),
            "send" => json!({"type": "boolean"}),
            "duration" | "spare_for" => json!({"type": "string", "examples": ["15m"]}),
            "from" | "to" => {
                json!({"type": "string", "description": "A UTC time, a date, an age such as 2h, or now."})
            }
            _ => json!({"type": "string", "minLength": 1}),
        };
    }
    schema["required"] =
        ["action"].iter().chain(*fields).filter(|field| !field.ends_with('?')).copied().collect();
    (schema["title"], schema["x-least-role"]) = (json!(name), json!(least.name()));
    schema["additionalProperties"] = false.into();
    schema
}

fn answer(path: &str) -> Value {
    let (text, named) =
        (json!({"type": "string"}), |name: &str| json!({"$ref": format!("#/components/schemas/{name}")}));
    let mail = list(having(&["timestamp", "correlation_id", "event", "reason", "reply", "sentence"]));
    match path.split('/').nth(2).unwrap_or_default() {
        "session" => object(
            &["operator", "role", "actions"],
            json!({"role": {"enum": ["viewer", "support", "admin"]}, "actions": list(text)}),
        ),
        "overview" => having(&[
            "detector",
            "minutes",
            "funnel",
            "alerts",
            "top_networks",
            "top_callers",
            "quarantine",
            "standing",
        ]),
        "standing" => having(&[
            "paused",
            "captcha_until",
            "baseline_per_minute",
            "restrictions",
            "suspended",
            "honey",
            "callers",
        ]),
        "quarantine" => list(having(&["subject", "step", "count", "latest"])),
        "trace" => list(having(&["timestamp", "event", "details"])),
        "requests" => named("Request"),
        "mail" => object(
            &["failed", "deferred", "suppressed", "suppressed_count", "campaign"],
            json!({"failed": mail, "deferred": mail}),
        ),
        "settings" => {
            object(&["version", "settings"], json!({"settings": list(having(&["key", "meaning", "value"]))}))
        }
        "explain" => object(
            &["accounts", "requests", "history", "remarks"],
            json!({
                "accounts": list(having(&["user_id", "address", "factors", "disabled", "suspended", "flagged", "suppressed", "waived", "notes"])),
                "requests": list(named("Request")), "history": list(named("Moment")), "remarks": list(text),
            }),
        ),
        _ => object(&["message"], json!({"message": text, "key": text, "count": {"type": "integer"}})),
    }
}

fn operation(Route { path, least, summary, .. }: &Route) -> Value {
    let content = |kind: &str, schema: Value| json!({kind: {"schema": schema}});
    let mut operation = json!({
        "summary": summary,
        "operationId": path.split('/').nth(2),
        "x-least-role": least.name(),
        "responses": {
            "200": {"description": "Done.", "content": content("application/json", answer(path))},
            "default": {
                "description": "400 for a request that is at fault, 401 for no valid key, 403 for too low a role, 429 or 503 to try again.",
                "content": content(MEDIA_TYPE, json!({"$ref": "#/components/schemas/Problem"})),
            },
        },
    });
    if path.contains('{') {
        operation["parameters"] = json!([{"name": "correlation_id", "in": "path", "required": true, "schema": {"type": "string", "maxLength": 128}}]);
    }
    let body = match *path {
        "/v1/explain" => object(
            &["who"],
            json!({"who": {"type": "string", "description": "An address, a user id or a user name."}}),
        ),
        "/v1/actions" => json!({"oneOf": Vec::from_iter(ACTIONS.iter().map(action))}),
        _ => return operation,
    };
    operation["requestBody"] = json!({"required": true, "content": content("application/json", body)});
    operation
}

pub fn document() -> Value {
    let paths: Map<String, Value> = routes::all()
        .iter()
        .map(|route| (route.path.replace('*', ""), json!({route.method: operation(route)})))
        .collect();
    let (mut problem, text) = (json!({"type": "object"}), json!({"type": "string"}));
    add_common_members(&mut problem);
    let request = json!({
        "correlation_id": {"type": ["string", "null"]}, "requested_at": text, "reason": text, "reply": text,
        "outcome": {"enum": ["waiting", "mailed", "changed", "failed"]}, "waiting_for": text, "held_under": text,
        "explanation": text, "next_step": text, "timeline": list(json!({"$ref": "#/components/schemas/Moment"})),
    });
    json!({
        "openapi": "3.1.0",
        "info": {"title": "resetd admin API", "version": env!("CARGO_PKG_VERSION")},
        "security": [{"key": []}],
        "paths": paths,
        "components": {
            "securitySchemes": {"key": {"type": "http", "scheme": "bearer"}},
            "schemas": {
                "Problem": problem,
                "Request": object(&["correlation_id"], request),
                "Moment": having(&["timestamp", "event", "sentence", "record"]),
            },
        },
    })
}
