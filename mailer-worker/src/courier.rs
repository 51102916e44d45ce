//! One try at delivering one mail.

use std::collections::HashMap;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Context;
use parking_lot::Mutex;
use resetd_shared::config::Config;
use resetd_shared::telemetry::metrics::{self, Histogram};
use resetd_shared::time::Timestamp;
use secrecy::ExposeSecret;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::compose::Composer;
use crate::outbox::Job;
use crate::smtp::{Relay, SendError};

const KEPT_REPLY_CHARS: usize = 300;
/// Longer than any queue id, and shorter than a token's signature.
const LONGEST_PLAIN_WORD: usize = 40;
const REMEMBER_SENT: Duration = Duration::from_hours(1);

static SEND_SECONDS: Histogram =
    LazyLock::new(|| metrics::seconds("resetd_smtp_send_seconds", "Tries at sending a mail", &["result"]));

pub enum Attempt {
    Sent {
        reply: String,
    },
    /// `is_in_doubt`: the connection failed at a point where the server may have kept the mail.
    Retry {
        reply: String,
        is_in_doubt: bool,
    },
    Failed {
        reason: &'static str,
        reply: String,
    },
    /// It was called off, or expired, while it waited for a connection.
    NotTried,
}

pub struct Courier {
    pub composer: Composer,
    relay: Relay,
    connections: Semaphore,
    /// Mails that the server took but the log has yet to hear of. If the stage has to start over
    /// in between, this keeps them from going out twice.
    unrecorded: Mutex<HashMap<String, (String, Instant)>>,
}

impl Courier {
    pub fn new(config: &Config) -> anyhow::Result<Self> {
        let composer = Composer::new(config)?;
        let url = config.smtp.url.as_ref().context("`smtp.url` is not set")?;
        Ok(Self {
            relay: Relay::new(url.expose_secret(), &config.smtp, composer.domain())
                .context("cannot use `smtp.url`")?,
            composer,
            connections: Semaphore::new(config.smtp.connections.get() as usize),
            unrecorded: Mutex::default(),
        })
    }

    /// `call_off` has no effect once the send has begun: cutting it short could repeat the mail.
    pub async fn attempt(&self, job: &Job, call_off: &CancellationToken) -> Attempt {
        let Some(_connection) = call_off.run_until_cancelled(self.connections.acquire()).await else {
            return Attempt::NotTried;
        };
        if Timestamp::now() >= job.body.mail.expires_at {
            return Attempt::NotTried;
        }
        let letter = match self.composer.compose(job) {
            Ok(letter) => letter,
            // A missing key or a broken template can be mended while the mail waits.
            Err(error) => {
                return Attempt::Retry {
                    reply: format!("cannot write the mail: {error}"),
                    is_in_doubt: false,
                };
            }
        };
        let (started, is_handed_over) = (Instant::now(), AtomicBool::new(false));
        let (label, attempt) = match self.relay.send(&letter, &is_handed_over).await {
            Ok(reply) => {
                let reply = scrub(&reply, letter.to.user());
                self.unrecorded.lock().insert(job.id.clone(), (reply.clone(), Instant::now()));
                ("sent", Attempt::Sent { reply })
            }
            Err(SendError::Final { reason, reply }) => {
                ("refused", Attempt::Failed { reason, reply: scrub(&reply, letter.to.user()) })
            }
            Err(SendError::Relay(reply) | SendError::Deferred(reply)) => {
                let is_in_doubt = is_handed_over.load(Ordering::Relaxed);
                ("deferred", Attempt::Retry { reply: scrub(&reply, letter.to.user()), is_in_doubt })
            }
        };
        SEND_SECONDS.with_label_values(&[label]).observe(started.elapsed().as_secs_f64());
        attempt
    }

    /// The server's reply, if this process has in fact sent the mail already.
    pub fn already_sent(&self, job: &Job) -> Option<String> {
        self.unrecorded.lock().get(&job.id).map(|(reply, _)| reply.clone())
    }

    pub fn recorded(&self, ids: impl IntoIterator<Item = String>) {
        let mut unrecorded = self.unrecorded.lock();
        for id in ids {
            unrecorded.remove(&id);
        }
        unrecorded.retain(|_, (_, since)| since.elapsed() < REMEMBER_SENT);
    }
}

/// Servers quote the recipient, and spam filters quote the link. Neither may reach a log or a topic.
fn scrub(reply: &str, local_part: &str) -> String {
    let is_private = |word: &str| {
        let is_long = word.split(['-', '.', ':']).any(|run| run.len() > LONGEST_PLAIN_WORD)
            || word.len() > LONGEST_PLAIN_WORD * 2;
        let is_recipient = word.trim_matches(|c: char| !c.is_alphanumeric()).eq_ignore_ascii_case(local_part);
        is_long || is_recipient || ["@", "://", "v1."].iter().any(|mark| word.contains(mark))
    };
    let words: Vec<&str> =
        reply.split_whitespace().map(|word| if is_private(word) { "[redacted]" } else { word }).collect();
    words.join(" ").chars().take(KEPT_REPLY_CHARS).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_keeps_its_queue_id_but_not_the_recipient_or_the_link() {
        let queued = "250 Ok 0100018c2f6e4b7a-1d2e3f40-5a6b-4c7d-8e9f-0a1b2c3d4e5f-000000";
        assert_eq!(scrub(queued, "ada"), queued);
        assert_eq!(
            scrub("550 5.1.1 <ada@example.com>: unknown user: \"Ada\"", "ada"),
            "550 5.1.1 [redacted] unknown user: [redacted]"
        );
        assert_eq!(
            scrub("554 spam: https://a.example/reset?token=x (v1.e30.c2ln)", "ada"),
            "554 spam: [redacted] [redacted]"
        );
    }
}
