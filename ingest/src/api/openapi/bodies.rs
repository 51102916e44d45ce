//! The schemas that no Rust type gives: requests, which `Fields` reads member by member, and answers
//! in others' formats. They are written as JSON because utoipa's model has no `not`.
//!
//! schemas/request.schema.json repeats the request, and a test keeps the two the same.

use resetd_model::code::MAX_VERIFIER_BYTES;
use resetd_model::fields::MAX_BODY_BYTES;
use resetd_model::languages::MAX_LIST_BYTES;
use resetd_model::request::{MAX_DEVICE_BYTES, MAX_USER_ID_BYTES, MAX_USERNAME_BYTES};
use serde_json::{Value, json};

use crate::guards::captcha::MAX_SOLUTION_BYTES;
use crate::guards::factors::MAX_TYPED_BYTES;
use crate::guards::passwords::MAX_PASSWORD_BYTES;
use crate::guards::tickets::MAX_TICKET_BYTES;

// Parts of character classes. `\s` and `\p` are avoided, since validators disagree on them.
const CONTROL: &str = r"\x00-\x1f\x7f-\x9f";
const SPACE: &str = r"\t \xa0\u1680\u2000-\u200a\u202f\u205f\u3000";
const BREAK: &str = r"\n-\r\x85\u2028\u2029";

pub fn all() -> [(&'static str, Value); 13] {
    [
        ("ResetRequest", reset_request()),
        ("CodeRequest", code_request()),
        ("Presentation", presentation()),
        ("ChallengeRequest", challenge_request()),
        ("RedeemRequest", redeem_request()),
        ("CompleteRequest", complete_request()),
        ("ReportRequest", report_request()),
        ("LoginRequest", login_request()),
        ("SesNotification", ses_notification()),
        ("ProviderReport", provider_report()),
        ("MailReport", json!({"type": "string", "description": "A whole mail, with its headers."})),
        ("Altcha", altcha()),
        ("KeySet", key_set()),
    ]
}

/// What `Fields::text` takes.
fn line(max_bytes: usize, description: &str) -> Value {
    let pattern = format!("^[{SPACE}{BREAK}]*[^{CONTROL}]*[{SPACE}{BREAK}]*$");
    json!({"type": ["string", "null"], "maxLength": max_bytes, "pattern": pattern, "description": description})
}

/// What it takes as given.
fn filled(max_bytes: usize, description: &str) -> Value {
    let pattern = format!("^[{SPACE}{BREAK}]*[^{CONTROL}{SPACE}{BREAK}][^{CONTROL}]*[{SPACE}{BREAK}]*$");
    json!({"type": "string", "maxLength": max_bytes, "pattern": pattern, "description": description})
}

/// What it takes as absent.
fn blank(max_bytes: usize) -> Value {
    json!({"type": ["string", "null"], "maxLength": max_bytes, "pattern": format!("^[{SPACE}{BREAK}]*$")})
}

fn ip() -> Value {
    json!({
        "description": "The user's address, with no port.",
        "anyOf": [{"type": "string", "format": "ipv4"}, {"type": "string", "format": "ipv6"}, unset()],
    })
}

/// Blank, for a field whose only limit is the body's.
fn unset() -> Value {
    json!({"type": ["string", "null"], "pattern": format!("^[{SPACE}{BREAK}]*$")})
}

fn user_agent() -> Value {
    json!({"type": ["string", "null"], "description": "For the audit trail, cut to 256 characters."})
}

fn device() -> Value {
    line(MAX_DEVICE_BYTES, "Any string that is stable for the user's device.")
}

fn subjects() -> Value {
    let padding = format!(r"{SPACE}\ufeff");
    let word = format!(r#"[^{CONTROL}{SPACE}{BREAK}"(),.:;<>@\[\\\]]+"#);
    let label = format!(r"[^\x00-,./:-@\[-\^`\x7b-\x9f{SPACE}{BREAK}]{{1,63}}");
    let email = json!({
        "type": "string",
        "description": "One plain address of up to 254 bytes, 64 of them before the @. Case and spaces around it do not count.",
        "pattern": format!(r"^[{padding}]*{word}(\.{word})*@{label}(\.{label})*[{padding}]*$"),
        // The line break is here because in some validators `$` also matches before a final one.
        "not": {"pattern": format!(r"\n|[^@{padding}]{{65}}@|[^{padding}]{{255}}")},
        "examples": ["ada@example.com"],
    });
    let user_id = filled(MAX_USER_ID_BYTES, "The directory's id. Over HTTP it needs a key.");
    let username = filled(
        MAX_USERNAME_BYTES,
        "The name that the account logs in with. It is read only if there is no `email` or `user_id`.",
    );
    json!([
        {"title": "By address", "required": ["email"], "properties": {"email": email, "user_id": blank(MAX_USER_ID_BYTES)}},
        {"title": "By id", "required": ["user_id"], "properties": {"user_id": user_id, "email": unset()}},
        {"title": "By user name", "required": ["username"],
            "properties": {"username": username, "email": unset(), "user_id": blank(MAX_USER_ID_BYTES)}},
    ])
}

fn reset_request() -> Value {
    let mut correlation_id =
        line(128, "Names the request in the mail and the audit trail; made up if absent.");
    correlation_id["pattern"] = format!("^[{SPACE}{BREAK}]*[A-Za-z0-9_.:/+=-]*[{SPACE}{BREAK}]*$").into();
    json!({
        "type": "object",
        "oneOf": subjects(),
        "properties": {
            "ip": ip(),
            "user_agent": user_agent(),
            "device": device(),
            "locale": line(MAX_LIST_BYTES, "The mail's language, if the account has none that resetd speaks: a tag, or an `Accept-Language` list."),
            "app": {"description": "One of the configured `apps`. It is ignored if there are none."},
            "code_challenge": {"description": "Read only if the app sends codes: the SHA-256 of a `code_verifier`, in base64url."},
            "request_id": line(128, "A repeat for the same account within 24 hours mints nothing."),
            "correlation_id": correlation_id,
            "captcha": line(MAX_SOLUTION_BYTES, "A solved CAPTCHA. Each counts once."),
        },
    })
}

fn code_request() -> Value {
    let verifier = "From the 202, or the one behind the request's `code_challenge`.";
    let correlation_id = "In its place, with a key, for a request on the topic that had no `code_challenge`.";
    json!({
        "type": "object",
        "oneOf": subjects(),
        "required": ["code"],
        "properties": {
            "code": {"type": "string", "description": "As it was typed.", "examples": ["12345678"]},
            "code_verifier": line(MAX_VERIFIER_BYTES, verifier),
            "correlation_id": line(128, correlation_id),
            "ip": ip(),
            "user_agent": user_agent(),
            "device": device(),
        },
    })
}

fn presentation() -> Value {
    json!({
        "type": "object",
        "required": ["token"],
        "properties": {
            "token": {"type": "string", "description": "From the mailed link."},
            "ip": ip(),
            "user_agent": user_agent(),
            "device": device(),
        },
    })
}

fn challenge_request() -> Value {
    let mut schema = presentation();
    schema["required"] = json!(["token", "factor"]);
    schema["properties"]["factor"] = json!({"type": "string", "enum": ["push", "webauthn"]});
    schema
}

fn redeem_request() -> Value {
    let with = |title: &str, required: &[&str], given: Value| {
        let mut properties = json!({"totp": blank(MAX_TYPED_BYTES), "recovery_code": blank(MAX_TYPED_BYTES), "push": blank(MAX_TICKET_BYTES), "webauthn": unset()});
        required.iter().for_each(|name| properties[name] = given[name].clone());
        json!({"title": title, "required": required, "properties": properties})
    };
    let challenge = filled(MAX_TICKET_BYTES, "The `challenge` from `/v1/tokens/challenge`.");
    let code = json!({"type": "string", "maxLength": MAX_TYPED_BYTES, "pattern": format!("[^{SPACE}{BREAK}]"),
        "description": "As it was typed."});
    let credential = json!({
        "description": "What `navigator.credentials.get` gave, with base64url: an object, or its JSON as text.",
        "anyOf": [{"type": "object"}, {"type": "string", "pattern": format!("[^{SPACE}{BREAK}]")}],
    });
    let mut schema = presentation();
    schema["properties"]["new_password"] = json!({
        "type": ["string", "null"],
        "maxLength": MAX_PASSWORD_BYTES,
        "description": "Taken exactly as sent. Required without a key.",
    });
    schema["oneOf"] = json!([
        with("With no second factor", &[], json!({})),
        with("With a code", &["totp"], json!({"totp": code})),
        with("With a recovery code", &["recovery_code"], json!({"recovery_code": code})),
        with("With a push", &["push"], json!({"push": challenge})),
        with(
            "With a passkey",
            &["webauthn", "challenge"],
            json!({"webauthn": credential, "challenge": challenge})
        ),
    ]);
    schema
}

fn complete_request() -> Value {
    let (token, user_id) = ("The token that was redeemed.", "The token's account.");
    json!({
        "type": "object",
        "oneOf": [
            {"title": "By token", "required": ["token"], "properties": {
                "token": {"type": "string", "description": token}, "user_id": line(MAX_USER_ID_BYTES, user_id)}},
            {"title": "By id", "required": ["user_id"], "properties": {
                "token": {"type": "null"}, "user_id": filled(MAX_USER_ID_BYTES, user_id)}},
        ],
    })
}

fn report_request() -> Value {
    let report = filled(MAX_BODY_BYTES, "The value in a mail's \"this was not me\" link.");
    json!({
        "type": "object",
        "properties": {"ip": ip(), "user_agent": user_agent()},
        "oneOf": [
            {"title": "As `report`", "required": ["report"], "properties": {
                "report": report, "token": {"type": ["string", "null"]}}},
            {"title": "As `token`", "required": ["token"], "properties": {
                "report": unset(), "token": {"type": "string", "description": "The same value."}}},
        ],
    })
}

fn login_request() -> Value {
    json!({
        "type": "object",
        "oneOf": subjects(),
        "required": ["password"],
        "properties": {"password": {"type": "string", "maxLength": MAX_PASSWORD_BYTES}},
    })
}

fn ses_notification() -> Value {
    let with = |name: &str, kind: &str| json!({"required": [name], "properties": {name: {"type": kind}}});
    json!({
        "type": "object",
        "description": "An Amazon SES notification or event: in an SNS envelope, from EventBridge, or bare.",
        "anyOf": [
            with("Type", "string"),
            with("detail", "object"),
            with("notificationType", "string"),
            with("eventType", "string"),
        ],
        "examples": [{"notificationType": "Bounce", "mail": {"destination": ["ada@example.com"]},
            "bounce": {"bounceType": "Permanent", "bouncedRecipients": [{"emailAddress": "ada@example.com"}]}}],
    })
}

fn provider_report() -> Value {
    let with = |name: &str, kind: &str, description: &str| json!({"type": "object", "description": description, "required": [name], "properties": {name: {"type": kind}}});
    json!({"anyOf": [
        {"$ref": "#/components/schemas/SesNotification"},
        {"type": "array", "description": "A batch of SendGrid's events.", "items": {"type": "object"}},
        with("RecordType", "string", "A webhook of Postmark."),
        with("event-data", "object", "A webhook of Mailgun."),
    ]})
}

/// An object that has all of these members.
fn record(properties: Value) -> Value {
    let names: Vec<_> = properties.as_object().into_iter().flat_map(|members| members.keys()).collect();
    json!({"type": "object", "required": names, "properties": properties})
}

fn altcha() -> Value {
    let (text, number) = (json!({"type": "string"}), json!({"type": "integer"}));
    let parameters = json!({"algorithm": text, "cost": number, "expiresAt": number, "keyLength": number,
        "keyPrefix": text, "nonce": text, "salt": text});
    record(json!({"parameters": record(parameters), "signature": text}))
}

fn key_set() -> Value {
    let (text, only) = (json!({"type": "string"}), |value: &str| json!({"type": "string", "enum": [value]}));
    let key = json!({"kty": only("OKP"), "crv": only("Ed25519"), "use": only("sig"), "alg": only("EdDSA"),
        "kid": text, "x": text});
    record(json!({"keys": {"type": "array", "items": record(key)}}))
}
