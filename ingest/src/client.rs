//! Who is on the other end of a request, and what they sent.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{ConnectInfo, FromRequestParts};
use axum::http::request::Parts;
use axum::http::{HeaderMap, header};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use ipnet::IpNet;
use resetd_shared::control::{Caller, Scope};
use resetd_shared::fields::{FieldError, MAX_BODY_BYTES};
use resetd_shared::id::sha256_hex;
use resetd_shared::request::tidy_user_agent;

use crate::edge::Edge;
use crate::problem::Problem;

const BODY_DEADLINE: Duration = Duration::from_secs(10);

/// What the connection itself shows.
pub struct Peer {
    pub ip: IpAddr,
    pub user_agent: Option<String>,
}

impl FromRequestParts<Arc<Edge>> for Peer {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, edge: &Arc<Edge>) -> Result<Self, Problem> {
        // Another site's page must not spend its visitors' addresses and cookies here.
        let site = parts.headers.get("sec-fetch-site");
        if !parts.method.is_safe() && site.is_some_and(|site| site != "same-origin" && site != "none") {
            return Err(Problem::CrossSite);
        }
        let ConnectInfo(socket) =
            parts.extensions.get::<ConnectInfo<SocketAddr>>().ok_or(Problem::Unavailable)?;
        let user_agent =
            parts.headers.get(header::USER_AGENT).map(|value| String::from_utf8_lossy(value.as_bytes()));
        Ok(Self {
            ip: client_ip(socket.ip(), &parts.headers, &edge.app.config.http.trusted_proxies),
            user_agent: user_agent.as_deref().and_then(tidy_user_agent),
        })
    }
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
        let bearer = value
            .to_str()
            .ok()
            .and_then(|value| value.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        let (_, key) = bearer.filter(|_| values.next().is_none()).ok_or(Problem::Unauthorized)?;
        let hash = sha256_hex(key.trim());
        let Some(caller) = edge.app.control.find(|state| state.caller_with_key_hash(&hash)).await? else {
            edge.refusals.count("unauthorized");
            return Err(Problem::Unauthorized);
        };
        edge.enforce(edge.throttles.callers.check(&caller.name))?;
        Ok(Self(Some(caller)))
    }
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
    let read = tokio::time::timeout(BODY_DEADLINE, Limited::new(body, MAX_BODY_BYTES).collect()).await;
    match read.map_err(|_| Problem::SlowBody)? {
        Ok(collected) => Ok(collected.to_bytes()),
        Err(error) if error.is::<LengthLimitError>() => Err(FieldError::TooLarge.into()),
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
