//! When a mail may start: pacing, and a share of the connections that leaves room for others.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use governor::Quota;
use resetd_shared::config::Config;
use resetd_shared::throttle::{KeyedThrottle, Pacer};
use tokio::sync::Semaphore;

use crate::outbox::{Class, JobId, Lane, Outbox};

/// Mail is started ahead of free connections, so that they stay busy while a commit is under way.
const STARTED_PER_CONNECTION: usize = 8;

/// The semaphores that a send must pass, in order. Holding them also counts the send as started.
pub type Gates = Vec<Arc<Semaphore>>;

/// A part of the connections.
struct Share {
    gate: Arc<Semaphore>,
    size: usize,
}

impl Share {
    fn new(size: usize) -> Self {
        Self { gate: Arc::new(Semaphore::new(size)), size }
    }

    fn has_room(&self) -> bool {
        Arc::strong_count(&self.gate) <= self.size * STARTED_PER_CONNECTION
    }
}

pub struct Dispatcher {
    overall: Pacer,
    /// Drawn from `overall`, and not yet used because no lane could go.
    has_permit: bool,
    by_domain: Option<KeyedThrottle<String>>,
    all: Share,
    /// Half: a retry is more likely than most to hang again.
    retries: Share,
    /// Three quarters each, so that one slow domain never holds every connection.
    domains: HashMap<String, Weak<Semaphore>>,
    domain_size: usize,
}

impl Dispatcher {
    pub fn new(config: &Config) -> Self {
        let (limits, connections) = (&config.limits.mail, config.smtp.connections.get() as usize);
        Self {
            overall: Pacer::per_second("mail", limits.per_second),
            has_permit: false,
            by_domain: limits
                .domain_per_second
                .map(|rate| KeyedThrottle::new("mail_domain", Quota::per_second(rate))),
            all: Share::new(connections),
            retries: Share::new(connections.div_ceil(2)),
            domains: HashMap::new(),
            domain_size: (connections * 3 / 4).max(1),
        }
    }

    /// The next mail that may start now, if any.
    pub fn next(&mut self, outbox: &mut Outbox, may_send_resets: bool) -> Option<(JobId, Gates)> {
        if !outbox.has_due() || !self.all.has_room() {
            return None;
        }
        self.has_permit = self.has_permit || self.overall.check().is_ok();
        let may_send = |lane: &Lane| {
            let domain_has_room = || {
                self.domains
                    .get(&lane.domain)
                    .is_none_or(|gate| gate.strong_count() < self.domain_size * STARTED_PER_CONNECTION)
            };
            let has_room = match lane.class {
                Class::Notice => true,
                Class::Reset => may_send_resets && domain_has_room(),
                Class::NoticeRetry => self.retries.has_room() && domain_has_room(),
                Class::ResetRetry => may_send_resets && self.retries.has_room() && domain_has_room(),
            };
            has_room && self.by_domain.as_ref().is_none_or(|throttle| throttle.check(&lane.domain).is_ok())
        };
        let (id, lane) = self.has_permit.then(|| outbox.take(may_send))??;
        self.has_permit = false;
        let mut gates = Gates::new();
        // A notice does not queue behind its domain's reset mail.
        if lane.class != Class::Notice {
            gates.push(self.domain_gate(lane.domain));
        }
        if matches!(lane.class, Class::NoticeRetry | Class::ResetRetry) {
            gates.push(self.retries.gate.clone());
        }
        gates.push(self.all.gate.clone());
        Some((id, gates))
    }

    fn domain_gate(&mut self, domain: String) -> Arc<Semaphore> {
        self.domains.get(&domain).and_then(Weak::upgrade).unwrap_or_else(|| {
            self.domains.retain(|_, gate| gate.strong_count() > 0);
            let gate = Share::new(self.domain_size).gate;
            self.domains.insert(domain, Arc::downgrade(&gate));
            gate
        })
    }
}
