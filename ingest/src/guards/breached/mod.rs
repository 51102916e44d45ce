//! Whether a password is in a breach corpus: a sorted file of SHA-1 hashes, a range service, or both.

mod file;
mod line;
mod range;

use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::Context;
use resetd_base::config::{Breached, OnOutage};
use resetd_base::telemetry::metrics::{self, Counter};
use resetd_model::address::composed;
use secrecy::{ExposeSecret, SecretString};

use self::line::Hash;
use self::range::RangeService;
use super::fair_queue::{self, Asker, FairQueue};
use crate::problem::Problem;

static CHECKS: Counter = LazyLock::new(|| {
    metrics::counter(
        "resetd_breach_checks_total",
        "New passwords looked up in the breach corpus",
        &["result"],
    )
});

const DEADLINE: Duration = Duration::from_secs(3);
const AT_ONCE: usize = 32;

pub struct Breaches {
    file: Option<PathBuf>,
    service: Option<RangeService>,
    on_outage: OnOutage,
    calls: FairQueue,
}

impl Breaches {
    /// A file that is not a sorted corpus stops the start, since it would pass every password.
    pub fn new(settings: &Breached) -> anyhow::Result<Self> {
        if let Some(path) = &settings.file {
            file::examine(path)
                .with_context(|| format!("cannot use `password.breached.file` {}", path.display()))?;
        }
        let service =
            settings.url.as_ref().map(|url| RangeService::new(url, settings, DEADLINE)).transpose()?;
        if settings.file.is_some() || service.is_some() {
            for result in ["clean", "breached", "unavailable"] {
                CHECKS.with_label_values(&[result]);
            }
        }
        let calls = FairQueue::new("breach_checks", AT_ONCE, fair_queue::LONGEST_WAIT);
        Ok(Self { file: settings.file.clone(), service, on_outage: settings.on_outage, calls })
    }

    pub async fn has(&self, password: &SecretString, asker: Asker<'_>) -> Result<bool, Problem> {
        if self.file.is_none() && self.service.is_none() {
            return Ok(false);
        }
        let _turn = self.calls.turn(asker).await?;
        // The corpus has whichever form of an accent the breached site was given.
        let forms = [password.expose_secret(), &composed(password.expose_secret())];
        let mut hashes = forms.map(|text| openssl::sha::sha1(text.as_bytes())).to_vec();
        hashes.dedup();
        let mut failure = None;
        for hash in hashes {
            for found in [self.in_file(hash).await, self.in_service(hash).await] {
                match found {
                    Ok(false) => {}
                    Ok(true) => return Ok(counted("breached", true)),
                    Err(error) => failure = Some(format!("{error:#}")),
                }
            }
        }
        let Some(error) = failure else { return Ok(counted("clean", false)) };
        let is_allowed = self.on_outage == OnOutage::Allow;
        tracing::warn!(error, is_allowed, "a new password could not be checked against the breach corpus");
        counted("unavailable", if is_allowed { Ok(false) } else { Err(Problem::Unavailable) })
    }

    async fn in_file(&self, hash: Hash) -> anyhow::Result<bool> {
        let Some(path) = self.file.clone() else { return Ok(false) };
        let search = tokio::task::spawn_blocking(move || file::has(&path, &hash));
        let found = tokio::time::timeout(DEADLINE, search)
            .await
            .context("`password.breached.file` is too slow to read")?;
        found?.context("`password.breached.file`")
    }

    async fn in_service(&self, hash: Hash) -> anyhow::Result<bool> {
        let Some(service) = &self.service else { return Ok(false) };
        service.has(&hash).await.context("`password.breached.url`")
    }
}

fn counted<T>(result: &str, value: T) -> T {
    CHECKS.with_label_values(&[result]).inc();
    value
}

/// For `doctor`: whether the corpus has the commonest password of all.
pub async fn examine_breach_corpus(settings: &Breached) -> anyhow::Result<bool> {
    let (breaches, hash) = (Breaches::new(settings)?, openssl::sha::sha1(b"123456"));
    Ok(breaches.in_file(hash).await? | breaches.in_service(hash).await?)
}
