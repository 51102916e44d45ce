//! Audit records as OCSF events. Versions renumber classes, so every OCSF number is in this file.

use ipnet::IpNet;
use resetd_model::severity::Severity;
use serde_json::{Value, json};

use super::severity;
use crate::trail::fields::Fields;

const VERSION: &str = "1.8.0";

/// A number and its caption.
type Named = (u32, &'static str);

#[derive(Clone, Copy, PartialEq, Eq)]
struct Class {
    id: Named,
    category: Named,
}

const ACCOUNT_CHANGE: Class =
    Class { id: (3001, "Account Change"), category: (3, "Identity & Access Management") };
const DETECTION_FINDING: Class = Class { id: (2004, "Detection Finding"), category: (2, "Findings") };
const BASE_EVENT: Class = Class { id: (0, "Base Event"), category: (0, "Uncategorized") };
/// OCSF has the source's own name stand as the caption of this activity.
const OTHER: u32 = 99;
const PASSWORD_RESET: u32 = 4;

fn classify(event: &str) -> (Class, u32, &str) {
    match (event.split('.').next().unwrap_or_default(), event) {
        (_, "password.changed") => (ACCOUNT_CHANGE, 3, "Password Change"),
        (_, "factor.enrolled") => (ACCOUNT_CHANGE, 10, "MFA Factor Enable"),
        (_, "factors.cleared") => (ACCOUNT_CHANGE, 11, "MFA Factor Disable"),
        ("reset" | "token" | "code" | "step_up" | "email", _) => {
            (ACCOUNT_CHANGE, PASSWORD_RESET, "Password Reset")
        }
        ("account" | "sessions" | "notice" | "waiver", _) => (ACCOUNT_CHANGE, OTHER, event),
        (_, "alert.raised") => (DETECTION_FINDING, 1, "Create"),
        _ => (BASE_EVENT, OTHER, event),
    }
}

fn severity_of(record: &Fields) -> Named {
    match severity::of(record) {
        Severity::Informational => (1, "Informational"),
        Severity::Low => (2, "Low"),
        Severity::Medium => (3, "Medium"),
        Severity::High => (4, "High"),
        Severity::Critical => (5, "Critical"),
    }
}

fn status_of(record: &Fields, class: Class, activity: u32) -> Named {
    match class {
        DETECTION_FINDING => (1, "New"),
        _ if severity::is_failure(record) => (2, "Failure"),
        // A success here would tell a SIEM's rules that the password was reset.
        ACCOUNT_CHANGE if activity == PASSWORD_RESET => match record.event() {
            "token.revoked" | "token.reported" => (OTHER, "Ended"),
            _ => (OTHER, "In Progress"),
        },
        _ => (1, "Success"),
    }
}

/// None for a checkpoint, which is worth nothing without the bytes that it signs.
pub fn event(record: &Fields) -> Option<Value> {
    if record.is_checkpoint() {
        return None;
    }
    let (class, activity_id, activity) = classify(record.event());
    let (severity, status) = (severity_of(record), status_of(record, class, activity_id));
    let mut rest = record.0.clone();
    // Sealed personal data is of no use to a SIEM, and `audit reveal` needs only the id.
    for name in ["v", "event", "timestamp", "severity", "prev", "personal"] {
        rest.remove(name);
    }
    let mut take = |name: &str| rest.remove(name).unwrap_or_default();
    let (id, reason) = (take("id"), take("reason"));
    let mut event = json!({
        "class_uid": class.id.0,
        "class_name": class.id.1,
        "category_uid": class.category.0,
        "category_name": class.category.1,
        "activity_id": activity_id,
        "activity_name": activity,
        "type_uid": class.id.0 * 100 + activity_id,
        "time": record.time(),
        "severity_id": severity.0,
        "severity": severity.1,
        "status_id": status.0,
        "status": status.1,
        "status_detail": reason,
        "message": record.event(),
        "metadata": {
            "version": VERSION,
            "product": {"name": "resetd", "vendor_name": "resetd", "version": env!("CARGO_PKG_VERSION")},
            "uid": id,
            "correlation_uid": take("correlation_id"),
            "event_code": record.event(),
            "reporter": {"name": take("replica")},
        },
    });
    if class == ACCOUNT_CHANGE {
        // The class requires a user, even for a request that matched no account.
        event["user"] = match take("user_id") {
            Value::Null => json!({"name": "unknown", "type_id": 0}),
            uid => json!({"uid": uid}),
        };
        event["actor"] = json!({"app_name": take("caller"), "user": {"name": take("operator")}});
        event["http_request"] = json!({"user_agent": take("ua")});
        if let Some(network) = record.text("ip").and_then(|ip| ip.parse::<IpNet>().ok()) {
            event["src_endpoint"] = json!({"ip": network.network(), "name": take("ip")});
        }
    } else if class == DETECTION_FINDING {
        event["finding_info"] = json!({"uid": id, "title": reason});
    }
    drop_empty(&mut event);
    // `trace_id` is among these: OCSF has a `trace` only in its API and HTTP classes.
    event["unmapped"] = rest.into();
    Some(event)
}

/// OCSF has no nulls, and demands something in each object.
fn drop_empty(value: &mut Value) {
    if let Value::Object(members) = value {
        members.values_mut().for_each(drop_empty);
        members.retain(|_, member| {
            !member.is_null() && member.as_object().is_none_or(|inner| !inner.is_empty())
        });
    }
}
