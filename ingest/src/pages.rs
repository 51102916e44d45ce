//! The hosted pages: `/forgot` and `/reset`. They need no JavaScript.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::{Html, IntoResponse, Response};
use minijinja::{Environment, Value, context};
use resetd_shared::config::Config;
use resetd_shared::fields::{FieldError, Fields, MAX_BODY_BYTES};
use resetd_shared::id::random_id;
use resetd_shared::records::command::Intent;
use resetd_shared::records::event::Client;
use resetd_shared::request::{ResetRequest, Subject};
use resetd_shared::text;

use crate::client::{Peer, read_body};
use crate::edge::Edge;
use crate::problem::Problem;
use crate::redeem::{self, Holder, MAX_PASSWORD_BYTES};
use crate::{report, request};

const TEMPLATES: [(&str, &str); 5] = [
    ("report.html", include_str!("../templates/report.html")),
    ("layout.html", include_str!("../templates/layout.html")),
    ("forgot.html", include_str!("../templates/forgot.html")),
    ("reset.html", include_str!("../templates/reset.html")),
    ("message.html", include_str!("../templates/message.html")),
];

pub struct Pages {
    templates: Environment<'static>,
    is_https: bool,
}

impl Pages {
    pub fn new(config: &Config) -> anyhow::Result<Self> {
        let mut templates = text::templates();
        for (name, source) in TEMPLATES {
            templates.add_template(name, source)?;
        }
        Ok(Self { templates, is_https: config.public_base()?.starts_with("https:") })
    }

    fn render(&self, status: StatusCode, name: &str, values: Value) -> Response {
        match self.templates.get_template(name).and_then(|template| template.render(values)) {
            Ok(page) => (status, Html(page)).into_response(),
            Err(error) => {
                tracing::error!(%error, name, "cannot render a page");
                Problem::Unavailable.into_response()
            }
        }
    }

    fn failure(&self, problem: &Problem) -> Response {
        let (status, _, message) = problem.describe();
        problem.finish(self.render(
            status,
            "message.html",
            context! { title => "That did not work", message },
        ))
    }

    /// The form again, with what went wrong.
    fn form_with(&self, problem: &Problem, name: &str, values: Value) -> Response {
        let (status, _, detail) = problem.describe();
        let error = match problem {
            Problem::Invalid(FieldError::Field { field: "email", problem }) => {
                format!("The address {problem}.")
            }
            _ => detail,
        };
        problem.finish(self.render(status, name, context! { error, ..values }))
    }

    /// The prefix keeps a neighbouring subdomain from planting the cookie.
    fn cookie_name(&self) -> &'static str {
        if self.is_https { "__Host-resetd-device" } else { "resetd-device" }
    }

    fn device(&self, headers: &HeaderMap) -> Option<String> {
        let cookies = headers
            .get_all(header::COOKIE)
            .iter()
            .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
        cookies
            .filter_map(|cookie| {
                str::from_utf8(cookie).ok()?.trim().strip_prefix(self.cookie_name())?.strip_prefix('=')
            })
            .find(|value| value.len() == 32 && value.bytes().all(|byte| byte.is_ascii_hexdigit()))
            .map(str::to_owned)
    }

    /// Lax, because it has to come along when the link is opened from a mail.
    fn device_cookie(&self, device: &str) -> String {
        let secure = if self.is_https { "; Secure" } else { "" };
        format!("{}={device}; Path=/; Max-Age=3600; HttpOnly; SameSite=Lax{secure}", self.cookie_name())
    }

    fn holder(&self, token: &str, peer: Peer, headers: &HeaderMap) -> Holder {
        let client = Client { ip: Some(peer.ip), ua: peer.user_agent, caller: None };
        Holder { token: token.into(), device: self.device(headers), client, peer: peer.ip }
    }

    /// A link that cannot be used from here gets a way forward rather than a form.
    fn refusal(&self, problem: &Problem, token: &str) -> Response {
        let (status, _, message) = problem.describe();
        let (title, ask_again) = match problem {
            Problem::InvalidToken => ("This link no longer works", true),
            Problem::ContextMismatch => ("This link was asked for elsewhere", true),
            Problem::StepUpRequired => ("Contact support", false),
            _ => return self.form_with(problem, "reset.html", context! { token }),
        };
        self.render(status, "message.html", context! { title, message, ask_again })
    }
}

pub async fn stylesheet() -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "text/css; charset=utf-8")], include_str!("../assets/style.css"))
}

pub async fn show_forgot(State(edge): State<Arc<Edge>>) -> Response {
    edge.pages.render(StatusCode::OK, "forgot.html", context! {})
}

pub async fn submit_forgot(
    State(edge): State<Arc<Edge>>,
    peer: Peer,
    headers: HeaderMap,
    body: Body,
) -> Response {
    let pages = &edge.pages;
    let device = pages.device(&headers).unwrap_or_else(random_id);
    let mut email = None;
    let submit = async {
        let mut fields = Fields::from_form(&read_body(body).await?)?;
        email = fields.text("email", 254).ok().flatten().map(str::to_owned);
        fields.set("user_id", None);
        let request = ResetRequest {
            subject: Subject::read(&fields)?,
            ip: Some(peer.ip),
            user_agent: peer.user_agent,
            device: Some(device.clone()),
            locale: peer.languages,
            request_id: None,
            correlation_id: None,
        };
        request::submit(&edge, request, None).await
    };
    match submit.await {
        Ok(_) => {
            let page = pages.render(
                StatusCode::OK,
                "message.html",
                context! { title => "Check your mail", message => request::ACCEPTED },
            );
            ([(header::SET_COOKIE, pages.device_cookie(&device))], page).into_response()
        }
        Err(problem) => pages.form_with(&problem, "forgot.html", context! { email }),
    }
}

fn read_token(fields: &Fields) -> String {
    fields.text("token", MAX_BODY_BYTES).ok().flatten().unwrap_or_default().to_owned()
}

/// Scanners follow links, so this only peeks.
pub async fn show_reset(State(edge): State<Arc<Edge>>, peer: Peer, headers: HeaderMap, uri: Uri) -> Response {
    let pages = &edge.pages;
    let token = Fields::from_form(uri.query().unwrap_or_default().as_bytes())
        .as_ref()
        .map(read_token)
        .unwrap_or_default();
    match redeem::check(&edge, &pages.holder(&token, peer, &headers), Intent::Peek).await {
        // The link itself is good, whatever stands in its way.
        Ok(checked) => match redeem::as_refusal(checked.validation) {
            Ok(()) => pages.render(StatusCode::OK, "reset.html", context! { token }),
            Err(problem) => (StatusCode::OK, pages.refusal(&problem, &token)).into_response(),
        },
        Err(problem) => pages.refusal(&problem, &token),
    }
}

pub async fn submit_reset(
    State(edge): State<Arc<Edge>>,
    peer: Peer,
    headers: HeaderMap,
    body: Body,
) -> Response {
    let pages = &edge.pages;
    let mut token = String::new();
    let submit = async {
        let fields = Fields::from_form(&read_body(body).await?)?;
        token = read_token(&fields);
        let password =
            fields.verbatim("new_password", MAX_PASSWORD_BYTES)?.filter(|password| !password.is_empty());
        let password = password.ok_or_else(|| Problem::PasswordRejected("Enter a new password.".into()))?;
        if fields.verbatim("confirm_password", MAX_BODY_BYTES)?.is_some_and(|again| again != password) {
            return Err(Problem::PasswordRejected("The two passwords are not the same.".into()));
        }
        redeem::redeem(&edge, pages.holder(&token, peer, &headers), Some(password.into())).await
    };
    match submit.await {
        Ok(_) => {
            let values = context! { title => "Your password has been changed", message => "You can now sign in with the new one." };
            pages.render(StatusCode::OK, "message.html", values)
        }
        Err(problem) => pages.refusal(&problem, &token),
    }
}

/// Shows a button and does nothing else, since scanners follow links.
pub async fn show_report(State(edge): State<Arc<Edge>>, peer: Peer, uri: Uri) -> Response {
    let show = || {
        let fields = Fields::from_form(uri.query().unwrap_or_default().as_bytes())?;
        let value = fields.text("report", MAX_BODY_BYTES)?.unwrap_or_default();
        let mail = report::read(&edge, value, peer.ip)?.mail.kind;
        Ok(edge.pages.render(StatusCode::OK, "report.html", context! { report => value, mail }))
    };
    show().unwrap_or_else(|problem| edge.pages.failure(&problem))
}

pub async fn submit_report(State(edge): State<Arc<Edge>>, peer: Peer, body: Body) -> Response {
    let submit = async {
        let fields = Fields::from_form(&read_body(body).await?)?;
        let claims =
            report::read(&edge, fields.text("report", MAX_BODY_BYTES)?.unwrap_or_default(), peer.ip)?;
        let mail = claims.mail.kind;
        report::submit(&edge, claims, Client { ip: Some(peer.ip), ua: peer.user_agent, caller: None })
            .await?;
        Ok(edge.pages.render(StatusCode::OK, "report.html", context! { mail }))
    };
    submit.await.unwrap_or_else(|problem| edge.pages.failure(&problem))
}
