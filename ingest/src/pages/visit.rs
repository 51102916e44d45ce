//! One browser's request for a page: who it is, what it sent, and how to answer it.

use std::sync::Arc;

use axum::extract::{FromRequest, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{Html, IntoResponse, Redirect, Response};
use minijinja::{Value, context};
use resetd_model::fields::{Fields, MAX_BODY_BYTES};
use resetd_model::id::{random_id, short_digest};
use resetd_model::records::event::Client;
use resetd_model::time::Timestamp;
use resetd_model::wishes::Look;
use resetd_model::{languages, typed};
use serde::Serialize;
use serde::de::DeserializeOwned;
use url::{Url, form_urlencoded};

use super::cookies::{self, Cookie, Cookies};
use super::errors;
use super::state::PagesState;
use super::theme::Theme;
use crate::flows::present::Holder;
use crate::http::body::read_body;
use crate::http::peer::Peer;
use crate::http::site::{Site, accepts_html, is_embedded, is_navigation, site};
use crate::problem::Problem;

pub struct Visit {
    pub pages: Arc<PagesState>,
    pub peer: Peer,
    /// False if any site's page could have made the browser send it: every GET, and a form of hidden origin.
    pub is_deliberate: bool,
    /// The form, or for a GET the query. A token in it has been cleaned.
    pub fields: Fields,
    /// From its cookie, or else new.
    pub device: String,
    /// That of its link, or else what it names. Each form and link of the answer carries it on, with `return_to`.
    pub look: Look,
    pub return_to: Option<Url>,
    pub is_navigation: bool,
    has_cookie: bool,
    cookies: Cookies,
}

impl FromRequest<Arc<PagesState>> for Visit {
    type Rejection = Response;

    async fn from_request(request: Request, pages: &Arc<PagesState>) -> Result<Self, Response> {
        let (parts, body) = request.into_parts();
        let mut visit = Self::without_fields(&parts, pages).map_err(IntoResponse::into_response)?;
        let site = site(&parts.headers, &pages.config);
        let fields = match (parts.method.is_safe(), &site) {
            // The answer is the same whatever the token, so claiming this is no way to test one.
            (true, Site::Foreign) if is_embedded(&parts.headers) => {
                return Err(Problem::CrossSite.into_response());
            }
            // Some mail programs leave the query as the HTML had it.
            (true, _) => {
                Fields::from_form(parts.uri.query().unwrap_or_default().replace("&amp;", "&").as_bytes())
                    .map_err(Problem::from)
            }
            (false, Site::Foreign) => Err(Problem::CrossSite),
            (false, _) => read_body(body).await.and_then(|body| Ok(Fields::from_form(&body)?)),
        };
        match fields {
            Ok(fields) => visit.take(fields)?,
            Err(problem) if accepts_html(&parts.headers) => {
                let error = errors::describe(&problem, true);
                let page =
                    visit.message(problem.describe().0, "trouble", context! { error, ask_again => true });
                return Err(page);
            }
            Err(problem) => return Err(problem.into_response()),
        }
        visit.is_deliberate =
            !parts.method.is_safe() && (site == Site::Ours || visit.text("csrf") == visit.csrf_value());
        Ok(visit)
    }
}

fn is_id(text: &str) -> bool {
    text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

impl Visit {
    pub fn without_fields(parts: &Parts, pages: &Arc<PagesState>) -> Result<Self, Problem> {
        let cookies = Cookies::read(&parts.headers, pages.is_https);
        let device = cookies.values(Cookie::Device).find(|value| is_id(value)).map(str::to_owned);
        Ok(Self {
            pages: pages.clone(),
            peer: Peer::read(parts, &pages.clients)?,
            is_deliberate: false,
            fields: Fields::from_form(b"")?,
            has_cookie: device.is_some(),
            device: device.unwrap_or_else(random_id),
            look: Look::default(),
            return_to: None,
            is_navigation: is_navigation(&parts.headers),
            cookies,
        })
    }

    fn take(&mut self, mut fields: Fields) -> Result<(), Response> {
        let mut of_link = None;
        for (name, prefix) in [("token", "v1"), ("report", "r1")] {
            let value = fields
                .verbatim(name, MAX_BODY_BYTES)
                .ok()
                .flatten()
                .map(|text| typed::signed_value(text, prefix));
            of_link = of_link.or(value.as_deref().and_then(Look::of_link));
            fields.set(name, value);
        }
        self.fields = fields;
        let (config, named) = (&self.pages.config, self.pages.config.read_app(&self.fields, None));
        let asked = languages::chain(
            of_link.as_ref().and_then(|look| look.locale.as_deref()),
            Some(self.text("locale")),
        );
        self.look.locale = asked.as_deref().and_then(languages::tidy);
        self.look.app = match of_link {
            Some(look) => look.app.filter(|name| config.apps.contains_key(name)),
            None => named.map_err(|_| {
                self.message(StatusCode::NOT_FOUND, "missing", context! { ask_again => true })
            })?,
        };
        self.return_to = self.theme().brand.return_url(self.text("return_to"));
        Ok(())
    }

    pub fn theme(&self) -> &Theme {
        self.pages.theme(self.look.app.as_deref())
    }

    /// Empty if it is absent or unfit, which whatever it is given to then refuses.
    pub fn text(&self, name: &'static str) -> &str {
        self.fields.text(name, MAX_BODY_BYTES).ok().flatten().unwrap_or_default()
    }

    /// Those that the app or the mail asked for, and then the browser's.
    pub fn languages(&self) -> Option<String> {
        languages::tidy(&languages::chain(self.look.locale.as_deref(), self.peer.languages.as_deref())?)
    }

    /// What only the cookie's owner can know. It shows that a form is ours where the browser does not say.
    fn csrf_value(&self) -> String {
        short_digest(format!("csrf {}", self.device))
    }

    /// When the form that was sent was shown, and a secret that only that page had.
    pub fn form(&self) -> Option<(Timestamp, &str)> {
        let (seconds, secret) = self.text("form").split_once('.').filter(|(_, secret)| is_id(secret))?;
        Some((Timestamp::from_seconds(seconds.parse().ok()?), secret))
    }

    pub fn client(&self) -> Client {
        Client { ip: Some(self.peer.ip), ua: self.peer.user_agent.clone(), caller: None }
    }

    /// None unless the browser has shown that it keeps the cookie.
    pub fn known_device(&self) -> Option<String> {
        self.has_cookie.then(|| self.device.clone())
    }

    pub fn holder(&self) -> Holder {
        Holder {
            token: self.text("token").into(),
            device: self.known_device(),
            client: self.client(),
            peer: self.peer.ip,
            is_deliberate: self.is_deliberate,
            mark: None,
        }
    }

    fn carried(&self) -> Vec<(&str, &str)> {
        let Look { app, locale } = &self.look;
        let all = [
            ("app", app.as_deref()),
            ("locale", locale.as_deref()),
            ("return_to", self.return_to.as_ref().map(Url::as_str)),
        ];
        all.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
    }

    pub fn sign_in(&self) -> Option<&str> {
        self.return_to.as_ref().or(self.theme().brand.login_url.as_ref()).map(Url::as_str)
    }

    /// The relative address of a page, for this visitor.
    pub fn address(&self, page: &str, own: &[(&str, &str)]) -> String {
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(own)
            .extend_pairs(self.carried())
            .finish();
        if query.is_empty() { page.to_owned() } else { format!("{page}?{query}") }
    }

    /// After a form, a page that can be reloaded and gone back to without sending the form again. It is shown from
    /// a cookie, so a client that may not keep one, or follow a redirect, gets none.
    pub fn see_other(&self, page: &str, own: &[(&str, &str)]) -> Option<Response> {
        (self.is_navigation && self.has_cookie)
            .then(|| Redirect::to(&self.address(page, own)).into_response())
    }

    pub fn page(&self, name: &str, values: Value) -> Response {
        let common = context! {
            app => self.look.app,
            carried => self.carried(),
            csrf => self.csrf_value(),
            form => format!("{}.{}", Timestamp::now().seconds(), random_id()),
            sends_code => self.pages.config.sends_codes(self.look.app.as_deref()),
            forgot_address => self.address("forgot", &[]),
            sign_in => self.sign_in(),
        };
        match self.theme().render(name, self.languages().as_deref(), context! { ..values, ..common }) {
            Ok(page) => Html(page).into_response(),
            Err(error) => {
                tracing::error!(%error, name, "cannot render a page");
                Problem::Unavailable.into_response()
            }
        }
    }

    /// The page, with what went wrong, if anything, and with that problem's status.
    pub fn page_with(&self, problem: Option<&Problem>, name: &str, values: Value) -> Response {
        let Some(problem) = problem else { return self.page(name, values) };
        let page =
            self.page(name, context! { error => errors::describe(problem, self.has_cookie), ..values });
        problem.finish((problem.describe().0, page).into_response())
    }

    /// A page that only says something: `kind` names its title and its text.
    pub fn message(&self, status: StatusCode, kind: &str, values: Value) -> Response {
        (status, self.page("message.html", context! { kind, ..values })).into_response()
    }

    /// For a problem that leaves no form to show.
    pub fn dead_end(&self, problem: &Problem) -> Response {
        match problem {
            Problem::InvalidToken => {
                self.message(StatusCode::BAD_REQUEST, "expired", context! { ask_again => true })
            }
            _ => self.page_with(Some(problem), "message.html", context! { kind => "trouble" }),
        }
    }

    pub fn with_cookie(&self, mut response: Response) -> Response {
        self.cookies.set(response.headers_mut(), Cookie::Device, &self.device);
        response
    }

    /// Empty while the key is retired.
    pub fn seal(&self, cookie: Cookie, content: &impl Serialize) -> String {
        self.pages.tickets.issue_for(cookies::LIFETIME, cookie.name(), content).unwrap_or_default()
    }

    /// What [`Visit::seal`] sealed: from a form's field, or else from the cookie.
    pub fn recall<T: DeserializeOwned>(&self, cookie: Cookie, field: Option<&'static str>) -> Option<T> {
        let mut tickets =
            field.map(|name| self.text(name)).into_iter().chain(self.cookies.values(cookie).take(2));
        tickets.find_map(|ticket| self.pages.tickets.open(cookie.name(), ticket))
    }

    /// An empty ticket removes the cookie.
    pub fn keeping(&self, cookie: Cookie, ticket: &str, mut response: Response) -> Response {
        self.cookies.set(response.headers_mut(), cookie, ticket);
        response
    }
}
