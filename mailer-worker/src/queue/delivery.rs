//! One try at delivering one mail.

use std::collections::HashMap;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use resetd_base::telemetry::metrics::{self, Histogram};
use resetd_model::feedback::scrub;
use resetd_model::reason::Reason;
use resetd_model::time::Timestamp;
use resetd_runtime::app::App;
use tokio_util::sync::CancellationToken;

use super::job::Job;
use crate::compose::Composer;
use crate::smtp::{Errand, Relays, SendError};

const REMEMBER_SENT: Duration = Duration::from_hours(1);
/// A mail that no relay would try looks again this often, up to `REST_LOOKS` times, and then makes room for others.
const REST_LOOK_EVERY: Duration = Duration::from_millis(100);
const REST_LOOKS: u32 = 10;

static SEND_SECONDS: Histogram =
    LazyLock::new(|| metrics::seconds("resetd_smtp_send_seconds", "Tries at sending a mail", &["result"]));

pub enum Attempt {
    Sent {
        reply: String,
    },
    /// `is_in_doubt`: the connection failed at a point where the server may have kept the mail.
    /// `is_relay_at_fault`: each relay that was tried is down, or has refused our login or our volume.
    Retry {
        reply: String,
        is_in_doubt: bool,
        is_relay_at_fault: bool,
    },
    Failed {
        reason: Reason,
        reply: String,
    },
    /// It was called off, or expired, before the server could have it; or the relays are rested from it.
    NotTried,
}

pub struct Deliverer {
    pub composer: Composer,
    relays: Relays,
    /// Mails that the server took but the log has yet to hear of. If the stage has to start over
    /// in between, this keeps them from going out twice.
    unrecorded: Mutex<HashMap<String, (String, Instant)>>,
}

impl Deliverer {
    pub fn new(app: &App) -> anyhow::Result<Self> {
        for result in ["sent", "refused", "deferred"] {
            SEND_SECONDS.with_label_values(&[result]);
        }
        let composer = Composer::new(app)?;
        Ok(Self {
            relays: Relays::new(&app.config.smtp, composer.domain())?,
            composer,
            unrecorded: Mutex::default(),
        })
    }

    /// `call_off` has no effect once the server may have the mail: giving up then could repeat it.
    /// `permits` are its share of the connections, which it gives up early if the relays are rested.
    pub async fn attempt(&self, job: &Job, permits: impl Send, call_off: &CancellationToken) -> Attempt {
        if call_off.is_cancelled() || Timestamp::now() >= job.body.mail.expires_at {
            return Attempt::NotTried;
        }
        let errand = Errand::new(&job.body.mail.to, job.body.attempts > 0, &job.correlation_id);
        if !self.relays.would_try(&errand) {
            drop(permits);
            return self.sit_out(&errand, call_off).await;
        }
        let letter = match self.composer.compose(job, job.body.link_terms()) {
            Ok(letter) => letter,
            // A missing key can be mended while the mail waits.
            Err(error) => {
                return Attempt::Retry {
                    reply: format!("cannot write the mail: {error}"),
                    is_in_doubt: false,
                    is_relay_at_fault: false,
                };
            }
        };
        let (started, is_handed_over) = (Instant::now(), AtomicBool::new(false));
        let scrub = |reply: String| scrub(&reply, &job.body.mail.to);
        let mut sending = std::pin::pin!(self.relays.send(&letter, &errand, &is_handed_over));
        let result = match call_off.run_until_cancelled(sending.as_mut()).await {
            Some(result) => result,
            None if is_handed_over.load(Ordering::Relaxed) => sending.await,
            None => return Attempt::NotTried,
        };
        let (label, attempt) = match result.map(scrub) {
            Ok(reply) => {
                self.unrecorded.lock().insert(job.id.clone(), (reply.clone(), Instant::now()));
                ("sent", Attempt::Sent { reply })
            }
            Err(SendError::Final { reason, reply }) => {
                ("refused", Attempt::Failed { reason, reply: scrub(reply) })
            }
            Err(SendError::Resting) => {
                drop(permits);
                return self.sit_out(&errand, call_off).await;
            }
            Err(SendError::Retry { reply, is_relay_at_fault }) => (
                "deferred",
                Attempt::Retry {
                    reply: scrub(reply),
                    is_in_doubt: is_handed_over.load(Ordering::Relaxed),
                    is_relay_at_fault,
                },
            ),
        };
        SEND_SECONDS.with_label_values(&[label]).observe(started.elapsed().as_secs_f64());
        attempt
    }

    /// Whether no relay would be tried now, whatever the mail. It turns false when a probe is due.
    pub fn is_resting(&self) -> bool {
        self.relays.is_resting()
    }

    /// The queue would hand the mail straight back, hence the wait. It is not sent from here, since all
    /// that waited would then leave at once, whatever the pace.
    async fn sit_out(&self, errand: &Errand<'_>, call_off: &CancellationToken) -> Attempt {
        for _ in 0..REST_LOOKS {
            let look = call_off.run_until_cancelled(tokio::time::sleep(REST_LOOK_EVERY)).await;
            if look.is_none() || self.relays.would_try(errand) {
                break;
            }
        }
        Attempt::NotTried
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
