//! What the pages keep in a browser.

use std::time::Duration;

use axum::http::{HeaderMap, HeaderValue, header};

/// As long as any link can last.
pub const LIFETIME: Duration = Duration::from_hours(2);

#[derive(Clone, Copy)]
pub enum Cookie {
    /// A random id, to which links are bound.
    Device,
    /// What it last asked for, sealed.
    Sent,
    /// The reset that it last finished, sealed.
    Done,
}

impl Cookie {
    pub fn name(self) -> &'static str {
        match self {
            Self::Device => "resetd-device",
            Self::Sent => "resetd-sent",
            Self::Done => "resetd-done",
        }
    }
}

pub struct Cookies {
    is_https: bool,
    sent: Vec<HeaderValue>,
}

impl Cookies {
    pub fn read(headers: &HeaderMap, is_https: bool) -> Self {
        Self { is_https, sent: headers.get_all(header::COOKIE).iter().cloned().collect() }
    }

    /// The prefix keeps a neighbouring subdomain from planting the cookie.
    fn name(&self, cookie: Cookie) -> String {
        format!("{}{}", if self.is_https { "__Host-" } else { "" }, cookie.name())
    }

    pub fn values(&self, cookie: Cookie) -> impl Iterator<Item = &str> {
        let (name, pairs) = (
            self.name(cookie),
            self.sent.iter().flat_map(|line| line.as_bytes().split(|byte| *byte == b';')),
        );
        pairs.filter_map(move |pair| str::from_utf8(pair).ok()?.trim().strip_prefix(&name)?.strip_prefix('='))
    }

    /// An empty value removes it. Lax, because it has to come along when the link is opened from a mail.
    pub fn set(&self, headers: &mut HeaderMap, cookie: Cookie, value: &str) {
        if value.is_empty() && self.values(cookie).next().is_none() {
            return;
        }
        let (seconds, secure) = (
            if value.is_empty() { 0 } else { LIFETIME.as_secs() },
            if self.is_https { "; Secure" } else { "" },
        );
        let line = format!(
            "{}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}",
            self.name(cookie)
        );
        if let Ok(line) = HeaderValue::try_from(line) {
            headers.append(header::SET_COOKIE, line);
        }
    }
}
