//! The names under which a record is indexed.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use resetd_model::network;
use resetd_model::time::Timestamp;
use serde::Deserialize;
use sha2::{Digest, Sha256};

use crate::trail::fields::{MAX_RECORD_BYTES, parse_time};
use crate::trail::record::CHECKPOINT;

/// A search in a wider IPv4 network would name too many of its /24s.
const WIDEST_PREFIX: u8 = 16;

/// The numbers are stored.
#[derive(Clone, Copy)]
pub enum Term {
    /// Of an account or of an address.
    Pseudonym = 1,
    Story = 2,
    Token = 3,
    Network = 4,
    Caller = 5,
    Event = 6,
    Trace = 7,
    /// A record that the other terms may miss. Every search reads these.
    Odd = 8,
}

impl Term {
    /// Two names with one hash only make a search read more.
    pub fn of(self, name: &str) -> i64 {
        let digest = Sha256::new().chain_update([self as u8]).chain_update(name).finalize();
        digest[..5].iter().fold(0, |hash, byte| hash << 8 | i64::from(*byte))
    }

    /// Those of the records that may overlap a network. None if it is too wide to list them.
    pub fn within(wanted: IpNet) -> Option<Vec<i64>> {
        let term = |ip: IpAddr| Self::Network.of(&network::subnet(ip).to_string());
        match wanted {
            _ if network::subnet(wanted.addr()).contains(&wanted) => Some(vec![term(wanted.addr())]),
            IpNet::V4(wide) if wide.prefix_len() >= WIDEST_PREFIX => {
                let starts = (wide.network().to_bits()..=wide.broadcast().to_bits()).step_by(256);
                Some(starts.map(|bits| term(Ipv4Addr::from_bits(bits).into())).collect())
            }
            _ => None,
        }
    }
}

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

#[derive(Deserialize)]
struct Named<'a> {
    #[serde(borrow)]
    event: Text<'a>,
    timestamp: Text<'a>,
    correlation_id: Option<Text<'a>>,
    user_id: Option<Text<'a>>,
    address: Option<Text<'a>>,
    jti: Option<Text<'a>>,
    ip: Option<Text<'a>>,
    network: Option<Text<'a>>,
    caller: Option<Text<'a>>,
    trace_id: Option<Text<'a>>,
}

/// Adds a record's terms, and returns its time.
pub(super) fn read(line: &[u8], terms: &mut Vec<i64>) -> Option<Timestamp> {
    let is_whole = |record: &Named<'_>| line.len() <= MAX_RECORD_BYTES && !record.event.0.is_empty();
    let record = serde_json::from_slice(line).ok().filter(is_whole).filter(|_| line.starts_with(b"{"));
    let Some((time, record)) = record.and_then(|record| Some((parse_time(&record.timestamp.0)?, record)))
    else {
        terms.push(Term::Odd.of(""));
        return None;
    };
    terms.push(Term::Event.of(&record.event.0));
    let names = [
        (Term::Story, record.correlation_id.filter(|_| record.event.0 != CHECKPOINT)),
        (Term::Pseudonym, record.user_id),
        (Term::Pseudonym, record.address),
        (Term::Token, record.jti),
        (Term::Caller, record.caller),
        (Term::Trace, record.trace_id),
    ];
    terms.extend(names.into_iter().filter_map(|(term, name)| Some(term.of(&name?.0))));
    for Text(text) in record.ip.into_iter().chain(record.network) {
        let is_usual = text.parse::<IpNet>().is_ok_and(|net| network::subnet(net.addr()).to_string() == text);
        terms.push(if is_usual { Term::Network.of(&text) } else { Term::Odd.of("") });
    }
    Some(time)
}
