//! Which records a search is after.

use ipnet::IpNet;
use resetd_base::keys::KeyRing;
use resetd_base::replica;
use resetd_model::address::Address;
use resetd_model::time::Timestamp;
use resetd_model::trace::TraceId;

use super::fields::Fields;
use super::index::{Term, Wanted};
use super::redact::{address_pseudonym, pseudonym};

/// A record must meet every condition that is given.
#[derive(Default)]
pub struct Query {
    /// Any of them, of accounts or of addresses.
    pub pseudonyms: Vec<String>,
    pub network: Option<IpNet>,
    pub caller: Option<String>,
    pub event: Option<String>,
    pub since: Option<Timestamp>,
    /// Not included.
    pub until: Option<Timestamp>,
}

/// More conditions: on the trace that a record is part of, and on the process that wrote its event.
#[derive(Default)]
pub struct TraceQuery {
    pub trace_id: Option<TraceId>,
    /// A whole name, or a host's, which stands for every process on it.
    pub replica: Option<String>,
}

/// An account has one under each key that has ever been current.
pub fn pseudonyms(ring: &KeyRing, user_id: &str) -> Vec<String> {
    ring.all().map(|key| pseudonym(key, user_id)).collect()
}

/// The same for an address.
pub fn address_pseudonyms(ring: &KeyRing, address: &Address) -> Vec<String> {
    let digests = std::collections::BTreeSet::from([address.cleaned().digest(), address.digest()]);
    ring.all().flat_map(|key| digests.iter().map(|digest| address_pseudonym(key, digest))).collect()
}

impl Query {
    /// What to ask of the index: the condition that fewest records meet, and the times.
    pub fn wanted(&self, traced: &TraceQuery) -> Wanted {
        let pseudonyms = self.pseudonyms.iter().map(|name| Term::Pseudonym.of(name)).collect::<Vec<_>>();
        let terms = Some(pseudonyms)
            .filter(|terms| !terms.is_empty())
            .or_else(|| Some(vec![Term::Trace.of(&traced.trace_id?.to_string())]))
            .or_else(|| Term::within(self.network?))
            .or_else(|| Some(vec![Term::Caller.of(self.caller.as_ref()?)]))
            .or_else(|| Some(vec![Term::Event.of(self.event.as_ref()?)]));
        Wanted { terms, since: self.since, until: self.until, latest: None }
    }

    pub fn matches(&self, record: &Fields) -> bool {
        let has = |name: &str, wanted: &String| record.text(name) == Some(wanted);
        // A record has only a prefix, so an address matches the network that it is in.
        let overlaps = |wanted: IpNet| {
            let mut networks =
                ["ip", "network"].into_iter().filter_map(|name| record.text(name)?.parse::<IpNet>().ok());
            networks.any(|network| network.contains(&wanted) || wanted.contains(&network))
        };
        self.event.as_ref().map_or(!record.is_checkpoint(), |event| has("event", event))
            && (self.pseudonyms.is_empty()
                || self.pseudonyms.iter().any(|it| has("user_id", it) || has("address", it)))
            && self.caller.as_ref().is_none_or(|caller| has("caller", caller))
            && self.network.is_none_or(overlaps)
            && self.since.is_none_or(|since| record.time() >= since)
            && self.until.is_none_or(|until| record.time() < until)
    }
}

impl TraceQuery {
    pub fn matches(&self, record: &Fields) -> bool {
        let is_by = |wanted: &str| {
            let rest = record.text("replica").and_then(|name| name.strip_prefix(wanted));
            rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(replica::SEPARATOR))
        };
        let trace_id = || TraceId::parse(record.text("trace_id")?.as_bytes());
        self.trace_id.is_none_or(|wanted| trace_id() == Some(wanted))
            && self.replica.as_deref().is_none_or(is_by)
    }
}
