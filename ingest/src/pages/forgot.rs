//! `/forgot`: asking for a link or a code.

use axum::http::{HeaderValue, header};
use axum::response::Response;
use minijinja::context;
use resetd_model::address::Address;
use resetd_model::fields::{FieldError, MAX_BODY_BYTES};
use resetd_model::id::{random_id, sha256_hex, short_digest};
use resetd_model::request::{MAX_USERNAME_BYTES, ResetRequest, Subject};
use resetd_model::time::Timestamp;
use resetd_model::wishes::Wishes;
use resetd_model::{code, typed};

use super::cookies::Cookie;
use super::sent::{self, Asked};
use super::visit::Visit;
use crate::flows::request::Solution;
use crate::guards::captcha::MAX_SOLUTION_BYTES;
use crate::http::security_headers::content_policy;
use crate::problem::Problem;

/// Only this page may load a provider's script, and it never has a token or a code in it.
fn form(visit: &Visit, email: &str, problem: Option<&Problem>) -> Response {
    // Where a proof of work would get the request through, the page's script makes one and sends the form again.
    let (challenge, retries) = match problem {
        Some(Problem::CaptchaTooCheap(challenge)) => (serde_json::to_string(challenge).ok(), true),
        Some(Problem::CaptchaRequired(_) | Problem::Throttled(_)) => (None, visit.text("captcha").is_empty()),
        _ => (None, false),
    };
    let must_prove = retries || visit.pages.request.demands_captcha() || !visit.text("captcha").is_empty();
    let values = context! { email, challenge, retries, must_prove, asked => visit.text("asked") };
    let mut response = visit.with_cookie(visit.page_with(problem, "forgot.html", values));
    if let Some(widget) = visit.pages.captcha.widget() {
        let policy = HeaderValue::try_from(content_policy(widget.origins));
        response.headers_mut().extend(policy.ok().map(|policy| (header::CONTENT_SECURITY_POLICY, policy)));
    }
    response
}

pub async fn show(visit: Visit) -> Response {
    match Asked::of(&visit).filter(|asked| visit.text("step") == "sent" && asked.app == visit.look.app) {
        Some(asked) => sent::page(&visit, &asked, None),
        None => form(&visit, "", None),
    }
}

pub async fn submit(visit: Visit) -> Response {
    match (visit.text("action"), Asked::of(&visit)) {
        ("code", Some(asked)) => sent::submit_code(&visit, &asked).await,
        ("code", None) => form(&visit, "", Some(&FieldError::field("asked", "has expired").into())),
        // A provider's CAPTCHA is only on the form.
        ("again", _) => form(&visit, visit.text("email"), None),
        (_, earlier) => match ask(&visit, earlier).await {
            Ok(asked) => {
                let ticket = visit.seal(Cookie::Sent, &asked);
                let redirect = visit.see_other("forgot", &[("step", "sent")]).filter(|_| !ticket.is_empty());
                let page = redirect.unwrap_or_else(|| sent::page(&visit, &asked, None));
                visit.keeping(Cookie::Sent, &ticket, visit.with_cookie(page))
            }
            Err(problem) => form(&visit, visit.text("email"), Some(&problem)),
        },
    }
}

/// One field takes both. What has an @ is meant as an address, so a mistake in it is shown.
fn subject(visit: &Visit) -> Result<(Subject, String), FieldError> {
    if visit.pages.config.requests.usernames_on_form
        && let Some(name) =
            visit.fields.text("email", MAX_USERNAME_BYTES)?.filter(|text| !typed::plain(text).contains('@'))
    {
        return Ok((Subject::Username(name.to_owned()), name.to_owned()));
    }
    let text = visit.fields.verbatim("email", MAX_BODY_BYTES)?.unwrap_or_default();
    let address =
        Address::typed(typed::unwrapped(text)).map_err(|error| FieldError::field("email", error))?;
    Ok((Subject::Email(address.clone()), address.into()))
}

async fn ask(visit: &Visit, earlier: Option<Asked>) -> Result<Asked, Problem> {
    if !visit.is_deliberate {
        return Err(Problem::CrossSite);
    }
    let ((subject, typed), pages, now) = (subject(visit)?, &visit.pages, Timestamp::now());
    let is_same =
        |earlier: &Asked| typed::plain(&earlier.typed).to_lowercase() == typed::plain(&typed).to_lowercase();
    let earlier = earlier.filter(is_same);
    // A form that is sent twice asks once, until the link that it brought would have expired.
    let request_id = visit.form().map(|(shown_at, secret)| {
        let lives = now.since(shown_at).as_millis() / pages.config.token.ttl.as_millis();
        short_digest(format!("{secret} {lives} {}", subject.canonical()))
    });
    if let Some(earlier) =
        earlier.as_ref().filter(|earlier| request_id.is_some() && earlier.request_id == request_id)
    {
        return Ok(earlier.clone());
    }
    // A browser keeps its verifier, so that the code in an earlier mail still works.
    let verifier = pages.config.sends_codes(visit.look.app.as_deref()).then(|| {
        let own = || {
            sha256_hex(format!(
                "verifier {}",
                visit.form().map_or_else(random_id, |(_, secret)| secret.to_owned())
            ))
        };
        earlier.as_ref().and_then(|earlier| earlier.verifier.clone()).unwrap_or_else(own)
    });
    if request_id.as_ref().is_none_or(|id| pages.taken_forms.count(id, now) == 0) {
        send(visit, subject, request_id.clone(), verifier.as_deref()).await?;
        request_id.iter().for_each(|id| _ = pages.taken_forms.add(id, now));
    }
    let (mails, at, is_early) = match earlier {
        Some(earlier) if !earlier.wait(&pages.config, now).is_zero() => (earlier.mails, earlier.at, true),
        earlier => (earlier.map_or(0, |earlier| earlier.mails) + 1, Timestamp::now(), false),
    };
    let (app, return_to) = (visit.look.app.clone(), visit.return_to.clone().map(String::from));
    Ok(Asked { typed, app, return_to, request_id, verifier, mails, at, is_early })
}

async fn send(
    visit: &Visit,
    subject: Subject,
    request_id: Option<String>,
    verifier: Option<&str>,
) -> Result<(), Problem> {
    let field = visit.pages.captcha.widget().map_or("captcha", |widget| widget.field);
    let solution =
        visit.fields.text(field, MAX_SOLUTION_BYTES)?.map_or(Solution::None, Solution::Volunteered);
    let request = ResetRequest {
        subject,
        ip: Some(visit.peer.ip),
        user_agent: visit.peer.user_agent.clone(),
        device: Some(visit.device.clone()),
        locale: visit.languages(),
        request_id,
        correlation_id: None,
    };
    let wishes = Wishes { app: visit.look.app.clone(), code_challenge: verifier.map(code::challenge_of) };
    visit.pages.request.submit(request, &wishes, None, solution).await.map(drop)
}
