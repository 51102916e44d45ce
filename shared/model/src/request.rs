//! A reset request: the same JSON object on `reset.requested` and in `POST /v1/resets`.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::address::Address;
use crate::fields::{FieldError, Fields, MAX_BODY_BYTES};
use crate::id::{random_id, short_digest};
use crate::key::Key;
use crate::languages;
pub use crate::languages::MAX_LOCALE_BYTES;
use crate::records::VERSION;
use crate::sender::Source;
use crate::time::Timestamp;
use crate::topic::{Outgoing, Topic};
use crate::webhook::Signed;
use crate::wishes::Wishes;

pub const MAX_USER_ID_BYTES: usize = 255;
pub const MAX_USERNAME_BYTES: usize = 255;
pub const MAX_DEVICE_BYTES: usize = 1024;
const MAX_ID_BYTES: usize = 128;
const KEPT_USER_AGENT_CHARS: usize = 256;

/// Record headers that say who signed a request. The signature's own are in [`crate::webhook`].
pub const CALLER_HEADER: &str = "resetd-caller";
pub const RELAY_HEADER: &str = "resetd-relay-key";

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Subject {
    Email(Address),
    UserId(String),
    /// The name that the account logs in with.
    Username(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct ResetRequest {
    #[serde(flatten)]
    pub subject: Subject,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ip: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_agent: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub locale: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub correlation_id: Option<String>,
}

/// What a resetd stage has established about a request. It travels in the request's `origin`
/// member, and is believed only under a signature by the relay key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    pub source: Source,
    pub received_at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub caller: Option<String>,
    #[serde(default)]
    pub may_override: bool,
    #[serde(default)]
    pub has_captcha: bool,
    /// How often admission has sent it to the back of the topic.
    #[serde(default)]
    pub requeues: u32,
}

impl Subject {
    /// The same for all spellings of an address.
    pub fn canonical(&self) -> String {
        match self {
            Self::Email(address) => address.canonical(),
            Self::UserId(name) | Self::Username(name) => name.clone(),
        }
    }

    pub fn read(fields: &Fields) -> Result<Self, FieldError> {
        let email = fields.verbatim("email", MAX_BODY_BYTES)?.filter(|text| !text.trim().is_empty());
        match (email, fields.text("user_id", MAX_USER_ID_BYTES)?) {
            (Some(email), None) => {
                Address::typed(email).map(Self::Email).map_err(|error| FieldError::field("email", error))
            }
            (None, Some(user_id)) => Ok(Self::UserId(user_id.to_owned())),
            // Only here, since publishers send whole user records, and a name beside an address meant nothing.
            (None, None) => match fields.text("username", MAX_USERNAME_BYTES)? {
                Some(name) => Ok(Self::Username(name.to_owned())),
                None => Err(FieldError::field("email", "is required")),
            },
            (Some(_), Some(_)) => {
                Err(FieldError::field("user_id", "and `email` could name two accounts; send only one"))
            }
        }
    }
}

impl ResetRequest {
    pub fn read(fields: &Fields) -> Result<Self, FieldError> {
        Ok(Self {
            subject: Subject::read(fields)?,
            ip: fields.ip("ip")?,
            user_agent: read_user_agent(fields)?,
            device: fields.text("device", MAX_DEVICE_BYTES)?.map(str::to_owned),
            locale: fields.text("locale", languages::MAX_LIST_BYTES)?.and_then(languages::tidy),
            request_id: fields.text("request_id", MAX_ID_BYTES)?.map(str::to_owned),
            correlation_id: read_correlation_id(fields)?,
        })
    }

    /// The request as a record for the public topic, with its origin vouched for by the relay key.
    pub fn relay(&self, origin: &Origin, key: &Key) -> Outgoing {
        self.relay_with(&Wishes::default(), origin, key)
    }

    pub fn relay_with(&self, wishes: &Wishes, origin: &Origin, key: &Key) -> Outgoing {
        #[derive(Serialize)]
        struct Relayed<'a> {
            v: u32,
            #[serde(flatten)]
            request: &'a ResetRequest,
            #[serde(flatten)]
            wishes: &'a Wishes,
            origin: &'a Origin,
        }

        let body = serde_json::to_vec(&Relayed { v: VERSION, request: self, wishes, origin })
            .expect("a request is plain data");
        let signed = Signed { id: &random_id(), timestamp: origin.received_at.seconds(), body: &body };
        let headers = signed.headers(key.expose()).into_iter().chain([(RELAY_HEADER, key.id.clone())]);
        let headers = headers.map(|(name, value)| (name.to_owned(), value)).collect();
        // Requests for one address stay in the order they came in.
        let partition_key = match &self.subject {
            Subject::Email(address) => short_digest(address.lowercase()),
            Subject::UserId(name) | Subject::Username(name) => short_digest(name),
        };
        Outgoing { headers, ..Outgoing::new(Topic::Requested, &partition_key, body) }
    }
}

/// It goes into a mail header and a command line, so it is held to characters that are inert there.
pub fn read_correlation_id(fields: &Fields) -> Result<Option<String>, FieldError> {
    let id = fields.text("correlation_id", MAX_ID_BYTES)?;
    if id.is_some_and(|id| !id.chars().all(|c| c.is_ascii_alphanumeric() || "-_.:/+=".contains(c))) {
        return Err(FieldError::field("correlation_id", "may hold only letters, digits and - _ . : / + ="));
    }
    Ok(id.map(str::to_owned))
}

pub fn read_user_agent(fields: &Fields) -> Result<Option<String>, FieldError> {
    Ok(fields.verbatim("user_agent", MAX_BODY_BYTES)?.and_then(tidy_user_agent))
}

/// An odd user agent is no reason to refuse its owner, so it is cut and cleaned instead.
pub fn tidy_user_agent(text: &str) -> Option<String> {
    let end = text.char_indices().nth(KEPT_USER_AGENT_CHARS).map_or(text.len(), |(at, _)| at);
    let kept = text[..end].trim_matches(|c: char| c.is_whitespace() || c.is_control());
    (!kept.is_empty()).then(|| kept.replace(char::is_control, " "))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::json;

    use super::*;

    fn read(body: impl AsRef<[u8]>) -> Result<ResetRequest, FieldError> {
        ResetRequest::read(&Fields::from_json(body.as_ref())?)
    }

    #[test]
    fn null_is_absent_and_unknown_fields_are_ignored() {
        let plain = read(r#"{"email":"a@example.com"}"#).unwrap();
        let noisy = "\u{feff} {\"email\":\" a@example.com \",\"user_id\":null,\"ip\":\"\",\"extra\":{\"email\":1}}\r\n";
        assert_eq!(read(noisy).unwrap(), plain);
    }

    #[test]
    fn a_user_name_counts_only_where_nothing_else_names_the_account() {
        let subject = |body: &str| read(body).unwrap().subject;
        assert_eq!(subject(r#"{"username":" Ada ","email":""}"#), Subject::Username("Ada".into()));
        assert_eq!(subject(r#"{"username":7,"user_id":"8"}"#), Subject::UserId("8".into()));
    }

    #[test]
    fn an_ambiguous_or_invalid_request_is_refused_by_field() {
        for (body, field) in [
            (json!({}), "email"),
            (json!({"email": ["a@example.com", "b@example.net"]}), "email"),
            (json!({"email": "a@example.com", "user_id": "7"}), "user_id"),
            (json!({"user_id": 7}), "user_id"),
            (json!({"user_id": "7", "ip": "198.51.100.1, 198.51.100.2"}), "ip"),
            (json!({"user_id": "7", "correlation_id": "a\r\nBcc: b"}), "correlation_id"),
            (json!({"user_id": "7", "correlation_id": "=?utf-8?q?x?="}), "correlation_id"),
            (json!({"user_id": "7", "request_id": "r".repeat(129)}), "request_id"),
        ] {
            assert!(
                matches!(read(body.to_string()), Err(FieldError::Field { field: f, .. }) if f == field),
                "{body}"
            );
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 1000, ..Default::default() })]

        #[test]
        fn whatever_is_accepted_reads_the_same_when_relayed(
            email in "[ \u{feff}]?[a-zA-Zö.+\r\n,]{1,4}@[a-zA-Zü.]{1,6} ?",
            user_agent in "(?s).{0,300}",
            device in "\\PC{0,20}",
        ) {
            let body = json!({"email": email, "user_agent": user_agent, "device": device});
            match read(body.to_string()) {
                Ok(request) => prop_assert_eq!(read(serde_json::to_vec(&request).unwrap()), Ok(request)),
                Err(error) => prop_assert!(error.to_string().starts_with("`email`")),
            }
        }

        #[test]
        fn a_damaged_request_never_yields_a_control_character(at in 0usize..80, byte: u8, cut in 0usize..3) {
            let mut body = br#"{"email":"ada@example.com","device":"laptop-1","correlation_id":"c-1","ip":"::1"}"#.to_vec();
            body.splice(at..(at + cut).min(body.len()), [byte]);
            if let Ok(request) = read(&body) {
                let value = serde_json::to_value(&request).unwrap();
                prop_assert!(value.as_object().unwrap().values().all(|v| !v.as_str().unwrap().contains(char::is_control)));
            }
        }
    }
}
