//! Settings that parse but would be unsafe or could not work.

use std::time::Duration;

use anyhow::ensure;
use resetd_model::network::{is_protected, is_url};
use resetd_model::time::DAY;
use url::Url;

use super::{AwsLogin, CaptchaProvider, Config, MAX_CAPTCHA_COST, Secret, StepUpMode};
use crate::replica;

impl Config {
    pub(super) fn validate(&self) -> anyhow::Result<()> {
        self.validate_destinations()?;
        if let Some(url) = &self.public_url {
            check_base_url("public_url", url)?;
            ensure!(is_protected(url), "`public_url` must use https, unless its host is loopback");
        }
        super::audit::validate(self)?;
        self.console.validate()?;
        self.directory.validate_kind()?;
        ensure!(
            self.replica.as_deref().is_none_or(replica::is_name),
            "`replica` must be 1 to {} letters, digits or any of . _ - : /",
            replica::MAX_NAME_BYTES
        );
        self.kafka.schema_registry.validate()?;
        if let Some(all) = self.limits.trusted_networks.iter().find(|network| network.prefix_len() == 0) {
            anyhow::bail!(
                "`limits.trusted_networks`: {all} is every address; raise `limits.ip.per_hour` instead"
            );
        }
        self.brand.validate("brand")?;
        self.mail.validate_link("mail")?;
        self.validate_apps()?;
        let second = Duration::from_secs(1);
        for (key, value, shortest, longest) in [
            // A longer lifetime is safe only where every redemption needs a second factor.
            (
                "token.ttl",
                self.token.ttl,
                second,
                Duration::from_mins(if self.step_up.mode == StepUpMode::Required { 60 } else { 15 }),
            ),
            // Together they stay within the 30 days for which the owner's link can cancel it.
            ("step_up.waiver_wait", self.step_up.waiver_wait, second, DAY * 14),
            ("step_up.waiver_lasts", self.step_up.waiver_lasts, second, DAY * 14),
            ("reputation.refresh", self.reputation.refresh, second, DAY * 30),
            ("token.clock_skew", self.token.clock_skew, Duration::ZERO, Duration::from_mins(1)),
            ("directory.timeout", self.directory.timeout, second / 10, Duration::from_mins(1)),
            // Ingest must be done with a factor and a password before its claim can lapse.
            (
                "token.claim_ttl",
                self.token.claim_ttl,
                self.directory.timeout * 2 + second * 2,
                Duration::from_mins(5),
            ),
            // A repeated request is recognised for a day, so none may be older.
            ("admin.stall_after", self.admin.stall_after, second, DAY),
            ("requests.max_age", self.requests.max_age, second, DAY),
            ("limits.account.cooldown", self.limits.account.cooldown, Duration::ZERO, DAY),
            ("smtp.timeout", self.smtp.timeout, second / 10, Duration::from_mins(10)),
            ("mail.suppress_for", self.mail.suppress_for, second, DAY * 365),
            // A rebuild needs every event within the horizon.
            ("log.retention", self.log.retention, DAY + Duration::from_hours(1), DAY * 3650),
        ] {
            let [from, to] = [shortest, longest].map(humantime::format_duration);
            ensure!((shortest..=longest).contains(&value), "`{key}` must be between {from} and {to}");
        }
        for origin in &self.http.cors_origins {
            let is_origin = Url::parse(origin)
                .is_ok_and(|url| is_protected(&url) && url.origin().ascii_serialization() == *origin);
            ensure!(
                is_origin,
                "`http.cors_origins` must be origins such as https://app.example.com, with no path or final slash"
            );
        }
        for list in self.reputation.lists.iter().filter(|list| is_url(list)) {
            ensure!(
                Url::parse(list).is_ok_and(|url| is_protected(&url)),
                "a URL in `reputation.lists` must use https, unless its host is loopback"
            );
        }
        let captcha = &self.captcha;
        let has_keys = captcha.site_key.is_some() && captcha.secret().is_set();
        ensure!(
            captcha.provider == CaptchaProvider::Altcha || has_keys,
            "that `captcha.provider` needs `captcha.site_key` and `captcha.secret`"
        );
        ensure!(
            captcha.verify_url.as_ref().is_none_or(is_protected),
            "`captcha.verify_url` must use https, unless its host is loopback"
        );
        ensure!(captcha.cost.get() <= MAX_CAPTCHA_COST, "`captcha.cost` must be at most {MAX_CAPTCHA_COST}");
        ensure!(captcha.max_factor.get() <= 16, "`captcha.max_factor` must be at most 16");
        ensure!(
            axum::http::HeaderName::try_from(&self.http.client_ip_header).is_ok(),
            "`http.client_ip_header` must be the name of one header, such as X-Forwarded-For, Forwarded or X-Real-IP"
        );
        self.password.validate()?;
        let prefix = &self.kafka.topic_prefix;
        ensure!(
            (1..=200).contains(&prefix.len())
                && prefix.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c)),
            "`kafka.topic_prefix` must be 1 to 200 letters, digits, dots, hyphens or underscores"
        );
        self.kafka.validate_topics()?;
        ensure!(self.kafka.partitions.get() <= 1024, "`kafka.partitions` must be at most 1024");
        ensure!(self.smtp.connections.get() <= 1024, "`smtp.connections` must be at most 1024");
        self.detect.validate()
    }

    fn validate_destinations(&self) -> anyhow::Result<()> {
        let Self { directory, captcha, reputation, detect, siem, smtp, .. } = self;
        let secrets = [
            directory.secret(),
            captcha.secret(),
            detect.webhook.secret(),
            siem.http.authorization(),
            siem.splunk.token(),
            siem.elastic.api_key(),
            siem.datadog.api_key(),
            Secret::new("smtp.url", &smtp.url, &smtp.url_file),
            Secret::new("smtp.fallback.url", &smtp.fallback.url, &smtp.fallback.url_file),
        ];
        secrets.iter().try_for_each(Secret::check_unambiguous)?;
        let connections = [
            directory.connection(),
            self.kafka.oauth.connection(None),
            self.kafka.aws.connection(None),
            captcha.connection(),
            reputation.connection(None),
            detect.webhook.connection(),
            siem.http_connection(),
            siem.splunk_connection(),
            siem.elastic_connection(),
            siem.datadog_connection(),
        ];
        connections.iter().try_for_each(|connection| connection.validate())
    }
}

pub(super) fn check_base_url(key: &str, url: &Url) -> anyhow::Result<()> {
    ensure!(matches!(url.scheme(), "http" | "https"), "`{key}` must start with https://");
    let is_bare = url.username().is_empty()
        && url.password().is_none()
        && url.query().is_none()
        && url.fragment().is_none();
    ensure!(is_bare, "`{key}` must have no login, query or fragment");
    Ok(())
}
