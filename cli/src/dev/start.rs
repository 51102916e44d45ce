//! The demo's way into the console, and its attack.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::Redirect;
use axum::routing::{get, post};
use resetd_audit_sink::incident::{Action, OperatorSession};
use resetd_base::http::client;
use resetd_model::caller::Scope;
use resetd_runtime::app::App;
use resetd_runtime::control::ControlState;
use serde_json::json;
use tokio::sync::{OnceCell, Semaphore};

const CONSOLE: &str = "demo-console";
const ATTACKER: &str = "demo-attacker";
/// Past the detector's default thresholds for unknown addresses and for one caller.
const GUESSES: u32 = 600;
const GUESS_EVERY: Duration = Duration::from_millis(20);

/// Each key is made when it is first needed, so a demo that uses neither has neither.
pub struct Start {
    app: App,
    console_key: OnceCell<String>,
    attacks: Arc<Semaphore>,
}

pub fn routes(app: App) -> Router {
    let start = Start { app, console_key: OnceCell::new(), attacks: Arc::new(Semaphore::new(1)) };
    Router::new().route("/console", get(console)).route("/attack", post(attack)).with_state(Arc::new(start))
}

type Refusal = (StatusCode, String);

fn failed(error: anyhow::Error) -> Refusal {
    (StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}\n"))
}

impl Start {
    /// A key cannot be read back, so one from an earlier run is replaced.
    async fn key(&self, name: &str, scope: Scope) -> anyhow::Result<String> {
        let session =
            OperatorSession { log: &*self.app.log, config: &self.app.config, operator: "resetd dev".into() };
        if ControlState::read(session.log)?.caller_named(name).is_none() {
            return session.add_caller(name, vec![scope]).await;
        }
        let caller = name.parse().map_err(anyhow::Error::msg)?;
        Ok(session.perform(Action::RotateKey { caller }).await?.key.unwrap_or_default())
    }

    async fn to_console(&self, page: &str) -> Result<Redirect, Refusal> {
        let key =
            self.console_key.get_or_try_init(|| self.key(CONSOLE, Scope::Admin)).await.map_err(failed)?;
        Ok(Redirect::to(&format!("http://{}/dashboard#key={key}&page={page}", self.app.config.admin.listen)))
    }
}

async fn console(State(start): State<Arc<Start>>) -> Result<Redirect, Refusal> {
    start.to_console("overview").await
}

/// A leaked app key is used to guess addresses, from ranges that are kept for documentation.
async fn attack(State(start): State<Arc<Start>>, headers: HeaderMap) -> Result<Redirect, Refusal> {
    let text = |name: header::HeaderName| headers.get(name).and_then(|value| value.to_str().ok());
    if text(header::ORIGIN).is_some_and(|origin| origin.strip_prefix("http://") != text(header::HOST)) {
        return Err((StatusCode::FORBIDDEN, "Use the button on the demo's own page.\n".into()));
    }
    if let Ok(turn) = start.attacks.clone().try_acquire_owned() {
        let key = start.key(ATTACKER, Scope::Request).await.map_err(failed)?;
        let http =
            client::loopback_builder(Duration::from_secs(5)).build().map_err(|error| failed(error.into()))?;
        let url = format!("http://{}/v1/resets", start.app.config.http.listen);
        tokio::spawn(async move {
            for number in 0..GUESSES {
                let ip = format!("{}.{}", ["198.51.100", "203.0.113"][number as usize % 2], 1 + number % 250);
                let guess = json!({"email": format!("guess{number}@example.com"), "ip": ip});
                // Being refused is what the attack is there to show.
                let _ = http.post(&url).bearer_auth(&key).json(&guess).send().await;
                tokio::time::sleep(GUESS_EVERY).await;
            }
            drop(turn);
        });
    }
    start.to_console("incidents").await
}
