//! How much a record matters to security. docs/siem.md has the same table.

use resetd_model::severity::Severity;

use crate::trail::fields::Fields;

pub fn of(record: &Fields) -> Severity {
    if let Some(own) = record.text("severity").and_then(Severity::named) {
        return own;
    }
    let event = record.event();
    match (event.split('.').next().unwrap_or_default(), event) {
        ("alert" | "incident", _)
        | (_, "audit.revealed" | "person.erased" | "log.broken" | "key.retired" | "account.flagged") => {
            Severity::High
        }
        ("playbook" | "waiver", _) | (_, "request.quarantined" | "token.reported" | "log.moved") => {
            Severity::Medium
        }
        _ if record.0.contains_key("operator") => Severity::Medium,
        (_, "password.changed" | "factor.enrolled" | "token.revoked" | "address.suppressed") => Severity::Low,
        _ if is_failure(record) => Severity::Low,
        _ => Severity::Informational,
    }
}

/// Whether it tells of something that was refused or did not work.
pub fn is_failure(record: &Fields) -> bool {
    match record.event() {
        "token.validated" => record.text("result") != Some("valid"),
        "email.bounced" | "email.complained" | "requests.throttled" | "request.quarantined" => true,
        "token.released" | "sessions.revocation_deferred" | "directory.gave_up" => true,
        other => other.ends_with(".failed"),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_record_s_own_severity_wins_and_what_security_must_see_is_at_least_medium() {
        for (record, expected) in [
            (json!({"event": "alert.raised", "severity": "critical"}), Severity::Critical),
            (json!({"event": "alert.raised", "severity": "low"}), Severity::Low),
            (json!({"event": "alert.cleared", "severity": "unheard of"}), Severity::High),
            (json!({"event": "playbook.applied"}), Severity::Medium),
            (json!({"event": "request.quarantined"}), Severity::Medium),
            (json!({"event": "token.revoked", "operator": "root"}), Severity::Medium),
            (json!({"event": "token.validated", "result": "context_mismatch"}), Severity::Low),
            (json!({"event": "token.validated", "result": "valid"}), Severity::Informational),
            (json!({"event": "from.the.future"}), Severity::Informational),
        ] {
            assert_eq!(of(&Fields(record.as_object().unwrap().clone())), expected, "{record}");
        }
    }
}
