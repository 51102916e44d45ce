//! Whether a request comes from one of our pages or from another site's.

use axum::http::{HeaderMap, HeaderName, HeaderValue, header};
use resetd_base::config::Config;
use url::Url;

const FORM_TYPES: [&str; 3] = ["application/x-www-form-urlencoded", "multipart/form-data", "text/plain"];

/// Where a browser says that a request comes from. Other clients say nothing, and count as ours.
#[derive(PartialEq, Eq)]
pub enum Site {
    Ours,
    /// An older browser hides the origin of our own forms too, because they send no referrer.
    Hidden,
    Foreign,
}

pub fn site(headers: &HeaderMap, config: &Config) -> Site {
    let is_ours = |url: &HeaderValue| {
        let origin = url.to_str().ok().and_then(|url| Url::parse(url).ok()).map(|url| url.origin());
        config.public_url.as_ref().is_some_and(|ours| Some(ours.origin()) == origin)
    };
    let judge = |url| if is_ours(url) { Site::Ours } else { Site::Foreign };
    match (headers.get("sec-fetch-site"), headers.get(header::ORIGIN)) {
        (Some(site), _) if site == "same-origin" || site == "none" => Site::Ours,
        (Some(_), _) => Site::Foreign,
        (None, Some(origin)) if origin == "null" => Site::Hidden,
        (None, Some(origin)) => judge(origin),
        (None, None) if is_form_of_a_browser(headers) => {
            headers.get(header::REFERER).map_or(Site::Hidden, judge)
        }
        (None, None) => Site::Ours,
    }
}

/// The oldest browsers send no `Origin` with a form. No API client asks for XHTML.
fn is_form_of_a_browser(headers: &HeaderMap) -> bool {
    let text = |name: HeaderName| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    FORM_TYPES.iter().any(|kind| text(header::CONTENT_TYPE).starts_with(kind))
        && text(header::ACCEPT).contains("application/xhtml+xml")
        && !headers.contains_key(header::AUTHORIZATION)
}

/// Whether the browser says that this is for an image, a script, a frame or the like, which nobody will read.
pub fn is_embedded(headers: &HeaderMap) -> bool {
    match headers.get("sec-fetch-dest").map(HeaderValue::as_bytes) {
        None | Some(b"document") => false,
        // A service worker passes a navigation on with no destination.
        Some(b"empty") => headers.get("sec-fetch-mode").is_none_or(|mode| mode != "navigate"),
        Some(_) => true,
    }
}

/// Whether a browser says that it will show the answer as a page, and so follow a redirect.
pub fn is_navigation(headers: &HeaderMap) -> bool {
    headers.get("sec-fetch-mode").is_some_and(|mode| mode == "navigate")
}

pub fn accepts_html(headers: &HeaderMap) -> bool {
    headers
        .get(header::ACCEPT)
        .and_then(|value| value.to_str().ok())
        .is_some_and(|kinds| kinds.contains("text/html"))
}
