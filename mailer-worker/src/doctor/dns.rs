//! TXT look-ups that tell "there is none" from "nobody answered".

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use mail_auth::MessageAuthenticator;
use mail_auth::hickory_resolver::config::{NameServerConfig, ResolverConfig, ResolverOpts};
use mail_auth::hickory_resolver::proto::rr::RData;

pub struct Dns(pub MessageAuthenticator);

#[derive(Clone, Debug, thiserror::Error)]
#[error("the DNS look-up of {0} failed: {1}")]
pub struct Unanswered(String, String);

/// The DMARC records that govern a domain, and the domain at which they stand.
pub struct Policy {
    pub domain: String,
    pub is_inherited: bool,
    pub records: Vec<String>,
}

impl Dns {
    pub fn new(server: Option<SocketAddr>) -> anyhow::Result<Self> {
        let Some(server) = server else {
            return Ok(Self(
                MessageAuthenticator::new_system_conf()
                    .context("cannot use the system's DNS settings; pass --dns")?,
            ));
        };
        let mut name_server = NameServerConfig::udp_and_tcp(server.ip());
        name_server.connections.iter_mut().for_each(|connection| connection.port = server.port());
        let mut options = ResolverOpts::default();
        (options.timeout, options.attempts) = (Duration::from_secs(3), 1);
        Ok(Self(MessageAuthenticator::new(ResolverConfig::from_name_servers(vec![name_server]), options)?))
    }

    /// The records at a name that start with `version`, each with its strings joined.
    pub async fn txt(&self, name: &str, version: &str) -> Result<Vec<String>, Unanswered> {
        let lookup = match self.0.resolver().txt_lookup(format!("{name}.")).await {
            Err(error) if error.is_no_records_found() => return Ok(Vec::new()),
            other => other.map_err(|error| Unanswered(name.to_owned(), error.to_string()))?,
        };
        let texts = lookup.answers().iter().filter_map(|record| match &record.data {
            RData::TXT(txt) => Some(String::from_utf8_lossy(&txt.txt_data.concat()).into_owned()),
            _ => None,
        });
        Ok(texts
            .filter(|text| text.get(..version.len()).is_some_and(|start| start.eq_ignore_ascii_case(version)))
            .collect())
    }

    /// Walks up from the domain, as receivers do.
    pub async fn dmarc(&self, domain: &str) -> Result<Policy, Unanswered> {
        for parent in parents(domain) {
            let records = self.txt(&format!("_dmarc.{parent}"), "v=DMARC1").await?;
            if !records.is_empty() {
                return Ok(Policy { domain: parent.to_owned(), is_inherited: parent != domain, records });
            }
        }
        Ok(Policy { domain: domain.to_owned(), is_inherited: false, records: Vec::new() })
    }
}

/// The domain itself, and each one above it short of the top level.
pub fn parents(domain: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(domain), |name| {
        Some(name.split_once('.')?.1).filter(|parent| parent.contains('.'))
    })
}
