//! "This was not me".

use std::net::IpAddr;

use resetd_shared::feedback::ReportClaims;
use resetd_shared::network;
use resetd_shared::records::command::{Command, Order};
use resetd_shared::records::event::Client;
use resetd_shared::time::Timestamp;

use crate::edge::Edge;
use crate::problem::Problem;

/// Changes nothing.
pub fn read(edge: &Edge, value: &str, ip: IpAddr) -> Result<ReportClaims, Problem> {
    let address = network::host(ip);
    let Some(claims) = edge.feedback.read_report(value, Timestamp::now()) else {
        edge.enforce(edge.throttles.bad_tokens.check(&address))?;
        edge.refusals.count("invalid_report");
        return Err(Problem::InvalidToken);
    };
    edge.enforce(edge.throttles.links.check(&(claims.mail.jti.clone(), address)))?;
    Ok(claims)
}

/// Once the log has it, it is ahead of any later redemption, whether or not a worker is up.
pub async fn submit(edge: &Edge, claims: ReportClaims, client: Client) -> Result<(), Problem> {
    let order = Order::Report { jti: claims.mail.jti, mail: claims.mail.kind, client };
    Ok(edge
        .accounts
        .tell(&Command::new(&claims.mail.correlation_id, Some(&claims.sub), Timestamp::now(), order))
        .await?)
}
