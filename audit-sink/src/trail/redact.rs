//! What of an event may be seen in the audit trail.
//!
//! Fields are copied by name from a list, so one that a later release adds to an event stays out
//! until it is put on that list.

use std::net::IpAddr;

use hmac::Mac;
use resetd_base::replica;
use resetd_log::headers;
use resetd_model::key::{Key, hmac_sha256};
use resetd_model::network;
use resetd_model::records::Envelope;
use resetd_model::time::Timestamp;
use resetd_model::topic::{Outgoing, Record};
use resetd_model::trace::Trace;
use resetd_model::wishes::Wishes;
use resetd_runtime::control::Control;
use resetd_runtime::keys::{Keys, Sealer};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::personal::{self, ERASED, Secrets, Whose};
use super::record::Entry;

const COPIED: [&str; 31] = [
    "attempts",
    "baseline",
    "caller",
    "captcha",
    "context",
    "count",
    "detail",
    "exception",
    "factor",
    "jti",
    "mail",
    "message_id",
    "network",
    "notice",
    "operator",
    "overridden",
    "reason",
    "reply",
    "replaces",
    "result",
    "risk_score",
    "scopes",
    "sessions",
    "settled",
    "severity",
    "signals",
    "source",
    "step",
    "subject",
    "ua",
    "used",
];
const TIMES: [&str; 3] = ["expires_at", "retry_at", "starts_at"];

/// An event of any kind, known to this release or not.
#[derive(Deserialize)]
pub struct AnyFact {
    pub event: String,
    #[serde(flatten)]
    fields: Map<String, Value>,
}

pub struct Redactor {
    pub pseudonyms: Keys,
    pub personal: Sealer,
    pub control: Control,
}

impl Redactor {
    /// `record` is what the event came in. Without `secrets`, what it seals cannot be erased.
    pub fn redact(
        &self,
        event: Envelope<AnyFact>,
        record: &Record,
        secrets: Option<&mut Secrets>,
        outputs: &mut Vec<Outgoing>,
    ) -> anyhow::Result<Entry> {
        let mut source = event.body.fields;
        let address = address_in(&source);
        let mut fields: Map<String, Value> =
            COPIED.iter().filter_map(|name| source.remove_entry(*name)).collect();
        for name in TIMES {
            if let Some(time) = source.get(name).and_then(Value::as_i64) {
                fields.insert(name.into(), Timestamp(time).to_string().into());
            }
        }
        if let Some(ip) = source.get("ip").and_then(Value::as_str).and_then(|ip| ip.parse::<IpAddr>().ok()) {
            fields.insert("ip".into(), network::subnet(ip).to_string().into());
        }
        if let Some(app) = Wishes::unpack(source.get("locale").and_then(Value::as_str)).app {
            fields.insert("app".into(), app.into());
        }
        if let Some(factor) = source.get("claim").and_then(|claim| claim.pointer("/proof/factor")) {
            fields.insert("factor".into(), factor.clone());
        }
        let mut personal: Map<String, Value> =
            ["email", "ip"].iter().filter_map(|name| source.remove_entry(*name)).collect();
        let (naming, sealing) = (self.pseudonyms.signing_key()?, self.personal.0.signing_key()?);
        if let Some(digest) = &address {
            fields.insert("address".into(), address_pseudonym(&naming, digest).into());
        }
        if let Some(user_id) = &event.user_id {
            fields.insert("user_id".into(), pseudonym(&naming, user_id).into());
            personal.insert("user_id".into(), user_id.as_str().into());
        }
        let whose = event
            .user_id
            .clone()
            .map_or_else(|| Whose::Stranger(event.correlation_id.clone()), Whose::Account);
        let is_withheld =
            |id: &str| personal::could_undo_erasure(&event.body.event, id, &self.control.state().rules);
        if event.body.event == ERASED {
            let marks = personal::marks(&sealing, event.user_id.as_deref(), address.as_deref());
            fields.insert("marks".into(), marks.into());
            secrets.into_iter().for_each(|secrets| secrets.forget(&whose));
        } else if !personal.is_empty() && !event.user_id.as_deref().is_some_and(is_withheld) {
            let own = secrets
                .map(|secrets| secrets.key(&sealing, whose, address.as_deref(), outputs))
                .transpose()?;
            let plain = Value::Object(personal).to_string();
            let sealed = Sealer::seal_with(own.as_ref().unwrap_or(&sealing), plain.as_bytes(), &event.id);
            fields.insert("personal".into(), sealed.into());
        }
        if let Some(trace) = Trace::of(record) {
            fields.insert("trace_id".into(), trace.id.to_string().into());
        }
        if let Some(name) = record.header(headers::REPLICA).filter(|name| replica::is_name(name)) {
            fields.insert("replica".into(), name.into());
        }
        fields.insert("id".into(), event.id.into());
        Ok(Entry {
            event: event.body.event,
            timestamp: event.at,
            correlation_id: event.correlation_id,
            fields,
        })
    }
}

/// The digest of the address that an event is about. It has no key, so it must not reach the trail.
fn address_in(event: &Map<String, Value>) -> Option<String> {
    let digest = || event.get("address").or_else(|| event.get("credential")?.get("address"))?.as_str();
    let typed = event.get("email").and_then(Value::as_str).and_then(personal::digest_of);
    typed.or_else(|| digest().filter(|digest| !digest.is_empty()).map(str::to_owned))
}

fn keyed(prefix: &str, key: &Key, name: &str) -> String {
    let digest = hmac_sha256(key.expose()).chain_update(name).finalize().into_bytes();
    format!("{prefix}{}", hex::encode(&digest[..16]))
}

pub fn pseudonym(key: &Key, user_id: &str) -> String {
    keyed("u_", key, user_id)
}

/// No user id has a line break, so none gives the same.
pub fn address_pseudonym(key: &Key, digest: &str) -> String {
    keyed("a_", key, &format!("address\n{digest}"))
}

#[cfg(test)]
mod tests {
    use resetd_base::keys::KeyRing;
    use serde_json::json;

    use super::*;

    fn redact(redactor: &Redactor) -> Entry {
        redact_with(redactor, &[])
    }

    fn redact_with(redactor: &Redactor, headers: &[(&str, &str)]) -> Entry {
        let event = json!({"v": 1, "id": "e1", "correlation_id": "c1", "at": 0, "user_id": "ada", "event": "from.the.future",
            "ip": "198.51.100.23", "email": "ada@example.com", "ua": "Firefox", "expires_at": 1000,
            "claim": {"email": "ada@example.com"}, "phone": "555-0100", "seq": 99, "hash": "x",
            "trace_id": "x", "replica": "x"});
        let record = Record {
            partition: 0,
            offset: 0,
            timestamp: Timestamp(0),
            key: Vec::new(),
            value: Some(event.to_string().into_bytes()),
            headers: headers.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect(),
        };
        redactor.redact(Envelope::decode(record.bytes()).unwrap(), &record, None, &mut Vec::new()).unwrap()
    }

    impl Redactor {
        fn pseudonym(&self, user_id: &str) -> String {
            pseudonym(&self.pseudonyms.signing_key().unwrap(), user_id)
        }
    }

    fn redactor() -> Redactor {
        Redactor {
            pseudonyms: KeyRing::generate().into(),
            personal: Sealer(KeyRing::generate().into()),
            control: Control::default(),
        }
    }

    #[test]
    fn only_listed_fields_are_seen_and_personal_data_needs_its_key() {
        let redactor = redactor();
        let mut fields = redact(&redactor).fields;
        let sealed = fields.remove("personal").unwrap();
        let opened: Value =
            serde_json::from_slice(&redactor.personal.open(sealed.as_str().unwrap(), "e1").unwrap()).unwrap();
        assert_eq!(opened, json!({"user_id": "ada", "email": "ada@example.com", "ip": "198.51.100.23"}));
        let digest = personal::digest_of("ada@example.com").unwrap();
        let address = address_pseudonym(&redactor.pseudonyms.signing_key().unwrap(), &digest);
        assert_eq!(
            Value::Object(fields),
            json!({"id": "e1", "ip": "198.51.100.0/24", "ua": "Firefox", "expires_at": "1970-01-01T00:00:01.000Z",
                "user_id": redactor.pseudonym("ada"), "address": address})
        );
    }

    #[test]
    fn the_trace_and_the_replica_come_from_headers_and_only_if_they_are_valid() {
        let read = |traceparent: &str, replica: &str| {
            let headers = [("traceparent", traceparent), ("resetd-replica", replica)];
            let fields = redact_with(&redactor(), &headers).fields;
            json!([fields.get("trace_id"), fields.get("replica")])
        };
        let id = "5".repeat(32);
        assert_eq!(read(&format!("00-{id}-{}-01", &id[..16]), "pod-0:1f"), json!([id, "pod-0:1f"]));
        for bad in ["", "ada@example.com", "a\nb", &"x".repeat(129)] {
            assert_eq!(read(bad, bad), json!([null, null]), "{bad}");
        }
    }

    #[test]
    fn a_pseudonym_is_stable_under_its_key_and_useless_without_it() {
        let ours = redactor();
        assert_eq!(redact(&ours).fields["user_id"], redact(&ours).fields["user_id"]);
        assert_ne!(redact(&ours).fields["user_id"], redact(&redactor()).fields["user_id"]);
    }
}
