//! The demo's first page, its inbox, and each mail's audit trail.

use std::collections::VecDeque;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use mail_parser::MessageParser;
use minijinja::{Environment, Value, context};
use parking_lot::Mutex;
use resetd_audit_sink::trail::timeline::timeline;
use resetd_log::Log;
use resetd_model::network::is_loopback_host;
use resetd_model::time::Timestamp;
use serde::Serialize;

const KEPT_MAILS: usize = 100;
const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; frame-src 'self'; frame-ancestors 'self'";

pub struct Inbox {
    /// Newest first. Only in memory, since they hold live links.
    mails: Mutex<VecDeque<Mail>>,
    log: Arc<dyn Log>,
    templates: Environment<'static>,
}

#[derive(Serialize)]
struct Mail {
    number: u64,
    received: String,
    to: String,
    subject: String,
    correlation_id: String,
    link: Option<String>,
    text: String,
    #[serde(skip)]
    html: String,
}

impl Inbox {
    pub fn new(log: Arc<dyn Log>, site: &str) -> anyhow::Result<Arc<Self>> {
        let mut templates = resetd_base::text::templates();
        templates.add_global("site", site.to_owned());
        templates.add_template("inbox.html", include_str!("../../templates/inbox.html"))?;
        Ok(Arc::new(Self { mails: Mutex::default(), log, templates }))
    }

    pub fn receive(&self, bytes: &[u8]) {
        let Some(message) = MessageParser::default().parse(bytes) else { return };
        let text = message.body_text(0).unwrap_or_default().into_owned();
        let is_reset_link = |line: &&str| line.starts_with("http") && line.contains("/reset?token=");
        let mut mails = self.mails.lock();
        let mail = Mail {
            number: mails.front().map_or(1, |newest| newest.number + 1),
            received: Timestamp::now().to_string(),
            to: message.to().and_then(|to| to.first()?.address()).unwrap_or_default().to_owned(),
            subject: message.subject().unwrap_or_default().to_owned(),
            correlation_id: message.header_raw("X-Correlation-ID").unwrap_or_default().trim().to_owned(),
            link: text.lines().find(is_reset_link).map(str::to_owned),
            html: message.body_html(0).unwrap_or_default().into_owned(),
            text,
        };
        mails.push_front(mail);
        mails.truncate(KEPT_MAILS);
    }

    pub fn routes(self: Arc<Self>, others: Router) -> Router {
        Router::new()
            .route("/", get(list))
            .route("/mail/{number}", get(html_part))
            .route("/trail/{number}", get(trail))
            .route("/start", get(async |State(inbox): State<Arc<Self>>| inbox.render(context! {})))
            .with_state(self)
            .merge(others)
            .layer(middleware::from_fn(guard))
    }

    fn render(&self, values: Value) -> Result<Html<String>, StatusCode> {
        let page = self.templates.get_template("inbox.html").and_then(|template| template.render(values));
        page.map(Html).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
    }

    fn find(&self, number: u64, field: fn(&Mail) -> &String) -> Result<String, StatusCode> {
        self.mails
            .lock()
            .iter()
            .find(|mail| mail.number == number)
            .map(field)
            .cloned()
            .ok_or(StatusCode::NOT_FOUND)
    }
}

/// A web page could otherwise read the inbox by pointing its own name at loopback.
async fn guard(request: Request, next: Next) -> Response {
    let host = request.headers().get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    if !is_loopback_host(host.rsplit_once(':').map_or(host, |(name, _)| name)) {
        return (StatusCode::MISDIRECTED_REQUEST, "Open the inbox at 127.0.0.1.\n").into_response();
    }
    let mut response = next.run(request).await;
    let headers = [(header::CONTENT_SECURITY_POLICY, POLICY), (header::CACHE_CONTROL, "no-store")];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

async fn list(State(inbox): State<Arc<Inbox>>) -> Result<Html<String>, StatusCode> {
    let mails = Value::from_serialize(&*inbox.mails.lock());
    inbox.render(context! { mails })
}

async fn html_part(
    State(inbox): State<Arc<Inbox>>,
    Path(number): Path<u64>,
) -> Result<Html<String>, StatusCode> {
    inbox.find(number, |mail| &mail.html).map(Html)
}

async fn trail(State(inbox): State<Arc<Inbox>>, Path(number): Path<u64>) -> Result<Html<String>, StatusCode> {
    let correlation_id = inbox.find(number, |mail| &mail.correlation_id)?;
    let moments = tokio::task::block_in_place(|| timeline(&*inbox.log, &correlation_id));
    inbox
        .render(context! { correlation_id, moments => moments.map_err(|_| StatusCode::SERVICE_UNAVAILABLE)? })
}
