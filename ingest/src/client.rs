//! Who is on the other end of a request, and what they sent.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{ConnectInfo, FromRequestParts};
use axum::http::request::Parts;
use axum::http::{HeaderMap, header};
use base64::prelude::{BASE64_STANDARD, Engine};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use ipnet::IpNet;
use resetd_shared::control::{Caller, Scope};
use resetd_shared::fields::{FieldError, MAX_BODY_BYTES};
use resetd_shared::id::sha256_hex;
use resetd_shared::request::{MAX_LOCALE_BYTES, tidy_user_agent};

use crate::edge::Edge;
use crate::problem::Problem;

const BODY_DEADLINE: Duration = Duration::from_secs(10);

/// What the connection itself shows.
pub struct Peer {
    pub ip: IpAddr,
    pub user_agent: Option<String>,
    /// The first few of `Accept-Language`, which browsers send in order of preference.
    pub languages: Option<String>,
}

impl FromRequestParts<Arc<Edge>> for Peer {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, edge: &Arc<Edge>) -> Result<Self, Problem> {
        let ConnectInfo(socket) =
            parts.extensions.get::<ConnectInfo<SocketAddr>>().ok_or(Problem::Unavailable)?;
        let user_agent =
            parts.headers.get(header::USER_AGENT).map(|value| String::from_utf8_lossy(value.as_bytes()));
        Ok(Self {
            ip: client_ip(socket.ip(), &parts.headers, &edge.app.config.http.trusted_proxies),
            user_agent: user_agent.as_deref().and_then(tidy_user_agent),
            languages: parts
                .headers
                .get(header::ACCEPT_LANGUAGE)
                .and_then(|value| value.to_str().ok())
                .map(first_languages),
        })
    }
}

fn first_languages(header: &str) -> String {
    let tags = header.split(',').filter_map(|entry| entry.split(';').next()).map(str::trim);
    let tags = tags.filter(|tag| {
        tag.len() < MAX_LOCALE_BYTES / 5
            && tag.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    });
    tags.take(5).collect::<Vec<_>>().join(",")
}

/// Walks `X-Forwarded-For` from the right, for as long as the hop that wrote the entry is trusted.
/// What lies further left is the client's to make up.
fn client_ip(peer: IpAddr, headers: &HeaderMap, trusted: &[IpNet]) -> IpAddr {
    let lines = headers.get_all("x-forwarded-for").iter().rev();
    let mut entries = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
    let mut client = peer.to_canonical();
    while trusted.iter().any(|network| network.contains(&client))
        && let Some(entry) = entries.next().and_then(|entry| str::from_utf8(entry.trim_ascii()).ok())
        && let Ok(ip) =
            entry.parse::<IpAddr>().or_else(|_| entry.parse::<SocketAddr>().map(|socket| socket.ip()))
    {
        client = ip.to_canonical();
    }
    client
}

/// The holder of the request's API key; none if it has no `Authorization` header.
pub struct Key(pub Option<Arc<Caller>>);

impl FromRequestParts<Arc<Edge>> for Key {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, edge: &Arc<Edge>) -> Result<Self, Problem> {
        let mut values = parts.headers.get_all(header::AUTHORIZATION).iter();
        let Some(value) = values.next() else { return Ok(Self(None)) };
        let key = value.to_str().ok().and_then(read_key).filter(|_| values.next().is_none());
        let hash = sha256_hex(key.ok_or(Problem::Unauthorized)?);
        let Some(caller) = edge.app.control.find(|state| state.caller_with_key_hash(&hash)).await? else {
            edge.refusals.count("unauthorized");
            return Err(Problem::Unauthorized);
        };
        edge.enforce(edge.throttles.callers.check(&caller.name))?;
        Ok(Self(Some(caller)))
    }
}

/// A bearer token, or the password of a Basic login, which is all that Amazon SNS can send.
fn read_key(header: &str) -> Option<String> {
    let (scheme, value) = header.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("basic") {
        let login = String::from_utf8(BASE64_STANDARD.decode(value.trim()).ok()?).ok()?;
        return Some(login.split_once(':')?.1.to_owned());
    }
    scheme.eq_ignore_ascii_case("bearer").then(|| value.trim().to_owned())
}

impl Key {
    /// For a route that also serves anonymous requests.
    pub fn optional(self, scope: Scope) -> Result<Option<Arc<Caller>>, Problem> {
        match self.0 {
            Some(caller) if !caller.may(scope) => Err(Problem::Forbidden(scope.name())),
            caller => Ok(caller),
        }
    }

    pub fn required(self, scope: Scope) -> Result<Arc<Caller>, Problem> {
        self.optional(scope)?.ok_or(Problem::Unauthorized)
    }
}

pub async fn read_body(body: Body) -> Result<Bytes, Problem> {
    read_body_up_to(body, MAX_BODY_BYTES).await
}

pub async fn read_body_up_to(body: Body, limit: usize) -> Result<Bytes, Problem> {
    let read = tokio::time::timeout(BODY_DEADLINE, Limited::new(body, limit).collect()).await;
    match read.map_err(|_| Problem::SlowBody)? {
        Ok(collected) => Ok(collected.to_bytes()),
        Err(error) if error.is::<LengthLimitError>() => Err(FieldError::TooLarge(limit).into()),
        Err(_) => Err(FieldError::Body("was cut short or badly framed".into()).into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client(peer: &str, lines: &[&[u8]]) -> String {
        let headers = lines
            .iter()
            .map(|line| ("x-forwarded-for".parse().unwrap(), (*line).try_into().unwrap()))
            .collect();
        client_ip(peer.parse().unwrap(), &headers, &["192.0.2.0/24".parse().unwrap()]).to_string()
    }

    #[test]
    fn only_what_a_trusted_proxy_wrote_counts() {
        assert_eq!(client("203.0.113.9", &[b"198.51.100.1"]), "203.0.113.9");
        assert_eq!(client("192.0.2.1", &[]), "192.0.2.1");
        assert_eq!(client("::ffff:192.0.2.1", &[b"203.0.113.5, 198.51.100.1, 192.0.2.2"]), "198.51.100.1");
        assert_eq!(client("192.0.2.1", &[b"203.0.113.5", b"[2001:db8::1]:443"]), "2001:db8::1");
        assert_eq!(client("192.0.2.1", &[b"\xff, 198.51.100.1"]), "198.51.100.1");
        assert_eq!(client("192.0.2.1", &[b"203.0.113.5, unknown"]), "192.0.2.1");
    }
}
