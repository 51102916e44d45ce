//! Signing in through an issuer. The session is a sealed cookie, so that any replica can read it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use resetd_base::keys::Purpose;
use resetd_base::oauth::quote;
use resetd_model::records::event::Fact;
use resetd_model::records::incident::{Acted, Evidence};
use resetd_model::time::Timestamp;
use resetd_runtime::app::App;
use resetd_runtime::keys::{DerivedSealer, Keys};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::Semaphore;
use url::form_urlencoded;

use super::Admin;
use super::auth::Role;
use super::oidc::{Attempt, Issuer};
use super::problem::{Problem, invalid};
use crate::incident::change;

const SESSION: &str = "resetd-console";
const ATTEMPT: &str = "resetd-sign-in";
const ATTEMPT_LASTS: Duration = Duration::from_mins(10);
/// A cookie counts only beside it. No other site's page can add a header, since nothing here allows CORS.
const OWN_PAGE: &str = "x-resetd-console";
/// Anybody can start one, and each makes calls to the issuer.
const AT_ONCE: usize = 8;

#[derive(Serialize, Deserialize)]
pub struct Session {
    pub name: String,
    pub role: Role,
}

pub struct SignIn {
    issuer: Issuer,
    /// Only the audit sink has this file.
    keys: Keys,
    slots: Semaphore,
}

impl SignIn {
    pub fn of(app: &App) -> anyhow::Result<Option<Self>> {
        let Some(issuer) = Issuer::of(&app.config.console)? else { return Ok(None) };
        Ok(Some(Self {
            issuer,
            keys: Keys::follow(app, Purpose::AuditCheckpoint)?,
            slots: Semaphore::new(AT_ONCE),
        }))
    }

    pub fn session(&self, headers: &HeaderMap) -> Option<Session> {
        self.read(SESSION, headers).filter(|_| headers.contains_key(OWN_PAGE))
    }

    fn sealer(&self) -> DerivedSealer<'_> {
        DerivedSealer { keys: &self.keys, purpose: "console cookie" }
    }

    fn read<T: DeserializeOwned>(&self, name: &str, headers: &HeaderMap) -> Option<T> {
        let lines = headers
            .get_all(header::COOKIE)
            .into_iter()
            .filter_map(|line| str::from_utf8(line.as_bytes()).ok());
        let values = lines
            .flat_map(|line| line.split(';'))
            .filter_map(|pair| pair.trim().strip_prefix(name)?.strip_prefix('='));
        let opened = values.filter_map(|sealed| self.sealer().open(sealed, name).ok());
        let mut contents = opened.filter_map(|plain| serde_json::from_slice::<(Timestamp, T)>(&plain).ok());
        contents.find(|(until, _)| Timestamp::now() < *until).map(|(_, content)| content)
    }

    fn cookie(&self, name: &str, value: &str, lasts: Duration) -> (header::HeaderName, String) {
        let secure = if self.issuer.base.starts_with("https:") { "; Secure" } else { "" };
        (
            header::SET_COOKIE,
            format!("{name}={value}; Path=/; Max-Age={}; HttpOnly; SameSite=Lax{secure}", lasts.as_secs()),
        )
    }

    fn write(
        &self,
        name: &str,
        content: impl Serialize,
        lasts: Duration,
    ) -> anyhow::Result<(header::HeaderName, String)> {
        let plain = serde_json::to_vec(&(Timestamp::now() + lasts, content))?;
        Ok(self.cookie(name, &self.sealer().try_seal(&plain, name)?, lasts))
    }

    /// The console has a sentence for each `outcome`.
    fn back(&self, outcome: &str) -> Redirect {
        Redirect::to(&format!("{}/dashboard#{outcome}", self.issuer.base))
    }

    async fn attempt(&self, work: impl Future<Output = anyhow::Result<Response>>) -> Response {
        let slot = self.slots.try_acquire().context("too many are under way");
        let result = async { (slot?, work.await).1 }.await;
        result.unwrap_or_else(|error| {
            tracing::warn!(error = quote(&format!("{error:#}"), &[]), "a sign-in to the console failed");
            self.back("refused=failed").into_response()
        })
    }
}

pub(super) fn routes() -> Router<Arc<Admin>> {
    let is_offered = async |State(admin): State<Arc<Admin>>| {
        Json(json!({"start": admin.sign_in.as_ref().map(|it| format!("{}/oidc/start", it.issuer.base))}))
    };
    Router::new()
        .route("/oidc", get(is_offered))
        .route("/oidc/start", get(start))
        .route("/oidc/callback", get(callback))
        .route("/oidc/sign-out", post(sign_out))
}

fn configured(admin: &Admin) -> Result<&SignIn, Problem> {
    admin.sign_in.as_ref().ok_or_else(|| invalid("`console.oidc.issuer` is not set."))
}

async fn start(State(admin): State<Arc<Admin>>) -> Result<Response, Problem> {
    let sign_in = configured(&admin)?;
    let work = async {
        let (url, attempt) = sign_in.issuer.begin().await?;
        Ok(([sign_in.write(ATTEMPT, attempt, ATTEMPT_LASTS)?], Redirect::to(url.as_str())).into_response())
    };
    Ok(sign_in.attempt(work).await)
}

async fn callback(
    State(admin): State<Arc<Admin>>,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let sign_in = configured(&admin)?;
    let given = |wanted: &str| {
        let mut pairs = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
        pairs.find(|(name, _)| name == wanted).map(|(_, value)| value.into_owned())
    };
    let Some(attempt) =
        sign_in.read::<Attempt>(ATTEMPT, &headers).filter(|it| given("state").as_ref() == Some(&it.state))
    else {
        return Ok(sign_in.back("refused=stale").into_response());
    };
    let work = async {
        let refusal = || {
            format!(
                "the issuer said {:?}",
                [given("error"), given("error_description")].map(Option::unwrap_or_default)
            )
        };
        let person = sign_in.issuer.finish(given("code").with_context(refusal)?, attempt).await?;
        let Some(role) = person.role else {
            tracing::warn!(operator = person.name, "none of this person's groups has a role in the console");
            return Ok(sign_in.back("refused=role").into_response());
        };
        let evidence = Evidence {
            detail: Some(format!("as {}; subject {}", role.name(), person.subject)),
            ..Evidence::default()
        };
        let fact = Fact::SignedIn(Acted { operator: person.name.clone(), evidence, ..Acted::default() });
        let runtime = tokio::runtime::Handle::current();
        let recording =
            admin.run(&admin.app_actions, move |app| runtime.block_on(change(&*app.log, None, fact, [])));
        recording.await.map_err(|problem| anyhow::anyhow!(problem.detail))?;
        let session =
            sign_in.write(SESSION, Session { name: person.name, role }, admin.app.config.console.session)?;
        Ok((AppendHeaders([session, sign_in.cookie(ATTEMPT, "", Duration::ZERO)]), sign_in.back("overview"))
            .into_response())
    };
    Ok(sign_in.attempt(work).await)
}

async fn sign_out(State(admin): State<Arc<Admin>>, headers: HeaderMap) -> Response {
    let sign_in = admin.sign_in.as_ref().filter(|_| headers.contains_key(OWN_PAGE));
    (StatusCode::NO_CONTENT, AppendHeaders(sign_in.map(|it| it.cookie(SESSION, "", Duration::ZERO))))
        .into_response()
}
