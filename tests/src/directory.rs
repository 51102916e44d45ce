//! A company's directory, as docs/directory.md describes it, with faults to switch on.
//!
//! It checks every call's signature with the Standard Webhooks reference library.

use std::collections::HashMap;
use std::sync::Arc;

use axum::Router;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use base64::prelude::{BASE64_STANDARD, Engine};
use parking_lot::{Mutex, MutexGuard};
use serde_json::{Value, json};
use standardwebhooks::Webhook;
use tokio_util::sync::{CancellationToken, DropGuard};

/// The one password that it rejects.
pub const BREACHED_PASSWORD: &str = "this one was in a breach";
/// The one code that it takes, however often.
pub const TOTP_CODE: &str = "314159";

#[derive(Clone, Default)]
pub struct Account {
    pub email: String,
    /// Every password that it has been given. Their number is the credential version.
    pub passwords: Vec<String>,
    pub session_revocations: u32,
    pub codes_tried: u32,
    pub recovery_codes: Vec<String>,
    /// The id of each push, and what the phone has said to it.
    pub pushes: Vec<(Value, Value)>,
    /// Further members of the look-up's answer, such as `factors`.
    pub extra: serde_json::Map<String, Value>,
}

impl Account {
    fn described(&self, user_id: &str) -> Value {
        let mut found = json!({"user_id": user_id, "email": self.email, "credential_version": self.passwords.len().to_string()});
        found.as_object_mut().unwrap().extend(self.extra.clone());
        found
    }
}

#[derive(Clone, Copy)]
pub enum Fault {
    Answer(u16, &'static str),
    /// Never answers, and does nothing.
    Hang,
    /// Does the work and then never answers.
    HangAfterwards,
    /// Does the work and then answers 503, as a proxy may.
    RefuseAfterwards,
    /// Does the work and then answers so.
    AnswerAfterwards(u16, &'static str),
    /// Goes on as usual once the faults are lifted.
    Wait,
}

#[derive(Default)]
pub struct Records {
    pub accounts: HashMap<String, Account>,
    /// From what is asked for to a user id.
    pub addresses: HashMap<String, String>,
    /// The ids of the accounts that have a `username`.
    pub named: Vec<String>,
    /// Each account can also be asked for with its id as a user name.
    pub ids_are_names: bool,
    /// By call, such as `password`, or by the address looked up, or `resetd-canary`.
    pub faults: HashMap<String, Fault>,
    /// What `directory.webhook.url` was told, if that is this directory's `/webhook`.
    pub events: Vec<Value>,
    /// How many calls have met a fault.
    faulted: u32,
}

impl Records {
    pub fn add(&mut self, user_id: &str, email: &str) -> &mut Account {
        self.addresses.insert(email.to_lowercase(), user_id.to_owned());
        self.accounts
            .entry(user_id.to_owned())
            .insert_entry(Account { email: email.to_owned(), ..Account::default() })
            .into_mut()
    }

    fn answer(&mut self, call: &str, body: &Value) -> Response {
        let by_address = body["email"].as_str().and_then(|email| self.addresses.get(email)).cloned();
        let user_id = by_address.or(body["user_id"].as_str().map(str::to_owned)).unwrap_or_default();
        if call == "webhook" {
            self.events.push(body.clone());
            return StatusCode::OK.into_response();
        }
        if let Some((id, account)) =
            self.accounts.get_key_value(body["username"].as_str().unwrap_or_default())
            && self.ids_are_names
        {
            return axum::Json(json!({"account": account.described(id)})).into_response();
        }
        // Only accounts with a user name are searched, so that the benchmark's look-ups stay a hash table's.
        let is_meant = |id: &&String| {
            let account = &self.accounts[*id];
            body.get("username") == Some(&account.extra["username"])
                || body["email"] == account.email.to_lowercase()
        };
        let named: Vec<Value> =
            self.named.iter().filter(is_meant).map(|id| self.accounts[id].described(id)).collect();
        match (call, self.accounts.get_mut(&user_id)) {
            ("lookup", _) if !named.is_empty() => axum::Json(json!({"accounts": named})).into_response(),
            ("lookup", None) => axum::Json(json!({"account": null})).into_response(),
            ("lookup", Some(account)) => {
                axum::Json(json!({"account": account.described(&user_id)})).into_response()
            }
            ("password", Some(_)) if body["password"] == BREACHED_PASSWORD => {
                (StatusCode::UNPROCESSABLE_ENTITY, axum::Json(json!({"message": "Seen in a <breach>."})))
                    .into_response()
            }
            ("password", Some(account)) => {
                account.passwords.push(body["password"].as_str().unwrap().to_owned());
                StatusCode::NO_CONTENT.into_response()
            }
            ("revoke-sessions", Some(account)) => {
                account.session_revocations += 1;
                StatusCode::NO_CONTENT.into_response()
            }
            ("verify-totp", Some(account)) => {
                account.codes_tried += 1;
                axum::Json(json!({"valid": body["code"] == TOTP_CODE})).into_response()
            }
            ("verify-recovery-code", Some(account)) => {
                let found = account.recovery_codes.iter().position(|code| body["code"] == *code);
                axum::Json(json!({"valid": found.map(|at| account.recovery_codes.remove(at)).is_some()}))
                    .into_response()
            }
            ("push/start", Some(account)) => {
                account.pushes.push((body["push_id"].clone(), json!({"status": "pending"})));
                StatusCode::NO_CONTENT.into_response()
            }
            ("push/status", Some(account)) => {
                axum::Json(&account.pushes.iter().find(|(id, _)| *id == body["push_id"]).unwrap().1)
                    .into_response()
            }
            _ => StatusCode::NOT_FOUND.into_response(),
        }
    }
}

struct Shared {
    records: Mutex<Records>,
    webhook: Webhook,
}

pub struct Directory {
    pub url: String,
    pub secret: String,
    shared: Arc<Shared>,
    _stop: DropGuard,
}

impl Directory {
    pub fn start() -> Self {
        let secret = format!("whsec_{}", BASE64_STANDARD.encode(rand::random::<[u8; 32]>()));
        let shared = Arc::new(Shared { records: Mutex::default(), webhook: Webhook::new(&secret).unwrap() });
        let listener = resetd_shared::server::bind(([127, 0, 0, 1], 0).into(), "the directory").unwrap();
        let (url, stop) =
            (format!("http://{}/resetd", listener.local_addr().unwrap()), CancellationToken::new());
        let routes = Router::new().route("/resetd/{*call}", post(handle)).with_state(shared.clone());
        tokio::spawn(resetd_shared::server::serve(listener, routes, stop.clone()));
        Self { url, secret, shared, _stop: stop.drop_guard() }
    }

    pub fn records(&self) -> MutexGuard<'_, Records> {
        self.shared.records.lock()
    }

    pub fn account(&self, user_id: &str) -> Account {
        self.records().accounts[user_id].clone()
    }

    pub fn change(&self, user_id: &str, change: impl FnOnce(&mut Account)) {
        change(self.records().accounts.get_mut(user_id).unwrap());
    }

    /// Answers the latest push, as the owner's phone does.
    pub fn answer_push(&self, user_id: &str, answer: Value) {
        self.change(user_id, |account| account.pushes.last_mut().unwrap().1 = answer);
    }

    pub fn fail(&self, call: &str, fault: Fault) {
        self.records().faults.insert(call.to_owned(), fault);
    }

    pub fn recover(&self) {
        self.records().faults.clear();
    }

    /// Returns once another call has met a fault.
    pub async fn next_fault(&self) {
        let before = self.records().faulted;
        crate::eventually("a call to fail", async || (self.records().faulted > before).then_some(())).await;
    }
}

async fn handle(
    State(shared): State<Arc<Shared>>,
    Path(call): Path<String>,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    if shared.webhook.verify(&body, &headers).is_err() {
        return StatusCode::UNAUTHORIZED.into_response();
    }
    let body: Value = serde_json::from_slice(&body).unwrap();
    let find_fault = || {
        let records = shared.records.lock();
        let asked = body["email"].as_str().or(body["user_id"].as_str().filter(|id| *id == "resetd-canary"));
        records.faults.get(&call).or(records.faults.get(asked.unwrap_or_default())).copied()
    };
    let answer = || shared.records.lock().answer(&call, &body);
    let Some(fault) = find_fault() else { return answer() };
    if matches!(fault, Fault::HangAfterwards | Fault::RefuseAfterwards | Fault::AnswerAfterwards(..)) {
        answer();
    }
    shared.records.lock().faulted += 1;
    match fault {
        Fault::Answer(status, text) | Fault::AnswerAfterwards(status, text) => {
            (StatusCode::from_u16(status).unwrap(), text).into_response()
        }
        Fault::RefuseAfterwards => StatusCode::SERVICE_UNAVAILABLE.into_response(),
        Fault::Hang | Fault::HangAfterwards => std::future::pending().await,
        Fault::Wait => {
            while find_fault().is_some() {
                tokio::time::sleep(std::time::Duration::from_millis(10)).await;
            }
            answer()
        }
    }
}
