//! Logging in to Kafka: the properties that say how, tokens for OAUTHBEARER, and why a login failed.

mod certificate;
mod msk;
mod native;
mod properties;
mod renewal;
mod source;
mod trouble;

use std::sync::Arc;

use parking_lot::Mutex;
use resetd_base::config;

pub use self::native::Native;
use self::properties::Properties;
use self::renewal::{Renewal, Subscription};
use self::trouble::Trouble;
pub use self::trouble::log_line;

/// librdkafka keeps this for whoever supplies a client's tokens. Ours names the client's [`Renewal`].
const RENEWAL_ID: &str = "sasl.oauthbearer.config";

/// How a process logs in.
#[derive(Clone)]
pub struct Login(Option<Arc<Renewal>>);

impl Login {
    /// Refuses what cannot work. It waits for no token, so that a process can start while the issuer is down.
    pub fn new(config: &config::Kafka) -> anyhow::Result<Self> {
        let properties = Properties::read(config)?;
        properties.check()?;
        renewal::export_metrics();
        let source = source::Source::choose(config, &properties)?;
        Ok(Self(source.map(|source| Renewal::shared(config, source)).transpose()?))
    }

    /// `kafka.properties` as librdkafka takes them, with what each `NAME_file` holds now.
    pub fn properties(&self, config: &config::Kafka) -> anyhow::Result<Properties> {
        let mut properties = Properties::read(config)?.for_librdkafka();
        if let Some(renewal) = &self.0 {
            properties.set(RENEWAL_ID, &renewal.id);
            // Its request for a first token goes to a queue of its own, where it hides no other event.
            properties.set("enable_sasl_queue", "true");
        }
        Ok(properties)
    }
}

/// One client's part in the login: it is handed each new token, and remembers why it could not connect.
pub struct Session {
    tokens: Option<Subscription>,
    trouble: Mutex<Trouble>,
}

impl Session {
    /// # Safety
    ///
    /// The client must outlive the session.
    #[allow(unsafe_code)]
    pub unsafe fn start(client: &impl Native) -> Self {
        let renewal = native::property(client, RENEWAL_ID).and_then(|id| Renewal::find(&id));
        // SAFETY: the subscription ends with the session, and so before the client.
        let tokens = renewal.map(|renewal| renewal.subscribe(unsafe { native::TokenSlot::of(client) }));
        Self { tokens, trouble: Mutex::default() }
    }

    /// Logs what librdkafka has queued for a client that nothing polls, and drops any other event.
    pub fn drain(&self, client: &impl Native) {
        for (level, facility, message) in native::take_log(client) {
            log_line(level, &facility, &message);
            self.trouble.lock().note(&facility, &message);
        }
    }

    /// Why the client cannot connect, in the words of the issuer, the broker or librdkafka.
    pub fn cause(&self, client: &impl Native) -> Option<String> {
        self.drain(client);
        let trouble = self.trouble.lock().clone();
        let no_token = self.tokens.as_ref().and_then(Subscription::failure);
        let causes: Vec<String> = no_token.into_iter().chain(trouble.describe()).collect();
        (!causes.is_empty()).then(|| causes.join("; "))
    }
}
