//! Who is on the other end of a request.

use std::net::{IpAddr, SocketAddr};

use axum::extract::ConnectInfo;
use axum::http::request::Parts;
use axum::http::{Method, header};
use resetd_model::languages;
use resetd_model::request::tidy_user_agent;

use super::client::ClientAddresses;
use crate::problem::Problem;

/// What the connection itself shows.
pub struct Peer {
    pub ip: IpAddr,
    pub user_agent: Option<String>,
    /// The best of `Accept-Language`, best first.
    pub languages: Option<String>,
}

impl Peer {
    pub fn read(parts: &Parts, clients: &ClientAddresses) -> Result<Self, Problem> {
        let ConnectInfo(socket) =
            parts.extensions.get::<ConnectInfo<SocketAddr>>().ok_or(Problem::Unavailable)?;
        // Probes and apps may rightly come straight, past the proxy.
        let is_visitor = parts.method == Method::POST && !parts.headers.contains_key(header::AUTHORIZATION);
        let find = if is_visitor { ClientAddresses::of_visitor } else { ClientAddresses::of };
        let user_agent =
            parts.headers.get(header::USER_AGENT).map(|value| String::from_utf8_lossy(value.as_bytes()));
        let accepted = parts.headers.get_all(header::ACCEPT_LANGUAGE).into_iter();
        let accepted = accepted.map(|value| String::from_utf8_lossy(value.as_bytes()));
        Ok(Self {
            ip: find(clients, socket.ip(), &parts.headers),
            user_agent: user_agent.as_deref().and_then(tidy_user_agent),
            languages: languages::tidy(&accepted.collect::<Vec<_>>().join(",")),
        })
    }
}
