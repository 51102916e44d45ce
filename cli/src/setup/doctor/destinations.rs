//! HTTP destinations. Of those that cannot be tried without an effect, only the settings and files are loaded.

use std::path::Path;
use std::time::Duration;

use resetd_audit_sink::trail::bucket::Bucket;
use resetd_base::config::audit::Siem;
use resetd_base::config::{CaptchaProvider, Connection};
use resetd_base::http::client;
use resetd_base::tls::read_client_certificate;
use resetd_ingest::{CaptchaProof, examine_captcha_provider};
use resetd_mailer_worker::doctor::Level;

use super::{Examination, Stage};

impl Examination<'_> {
    pub(super) async fn schema_registry(&mut self) {
        let settings = &self.config.kafka.schema_registry;
        if settings.url.is_none() || !self.covers(&[Stage::TokenWorker]) {
            return;
        }
        let connection = settings.connection();
        self.expiry("registry", connection.section, connection.cert_file.zip(connection.key_file));
        match resetd_token_worker::check_schema_registry(settings).await {
            Ok(()) => self.conclude("registry", "`kafka.schema_registry.url` answered a look-up"),
            Err(error) => self.note(Level::Fix, "registry", format!("{error:#}")),
        }
    }

    pub(super) async fn captcha(&mut self, solution: Option<&str>) {
        const HOW: &str =
            "solve the CAPTCHA on /forgot, and give its form field's value to `--captcha-solution`";
        let connection = self.config.captcha.connection();
        if !self.covers(&[Stage::Ingest]) || self.config.captcha.provider == CaptchaProvider::Altcha {
            if solution.is_some() {
                self.note(
                    Level::Fix,
                    "CAPTCHA",
                    "`--captcha-solution` is for ingest, with a `captcha.provider` other than altcha",
                );
            }
            return;
        }
        self.expiry("CAPTCHA", connection.section, connection.cert_file.zip(connection.key_file));
        match examine_captcha_provider(self.config, solution).await {
            Ok(CaptchaProof::Everything) => self.conclude("CAPTCHA", "the provider accepts that solution for this site"),
            Ok(CaptchaProof::Secret) => self.conclude(
                "CAPTCHA",
                format!("the provider takes `captcha.secret`. To check `captcha.site_key` and the host name too, {HOW}"),
            ),
            Ok(CaptchaProof::Nothing) => self.note(
                Level::Warn,
                "CAPTCHA",
                format!("the provider answers, but cannot check `captcha.secret`, `captcha.site_key` or the host name without a real solution; {HOW}"),
            ),
            Ok(CaptchaProof::AcceptsAnything) => self.note(
                Level::Warn,
                "CAPTCHA",
                "the provider accepts a made-up solution, so it stops nobody; is `captcha.secret` one for tests?",
            ),
            Err(error) => self.note(Level::Fix, "CAPTCHA", format!("{error:#}")),
        }
    }

    pub(super) fn webhook(&mut self) {
        let detect = &self.config.detect;
        if self.covers(&[Stage::AuditSink]) && detect.enabled && detect.webhook.url.is_some() {
            self.destination(
                "webhook",
                detect.webhook.secret().webhook_key().map(drop),
                &detect.webhook.connection(),
            );
        }
    }

    pub(super) fn bucket(&mut self) {
        let settings = &self.config.audit.segments.s3;
        let Some(url) = &settings.url else { return };
        match Bucket::new(url, settings)
            .and_then(|bucket| bucket.find("audit-v1").and_then(|_| bucket.lock()))
        {
            Ok(lock) if lock.starts_with("compliance") => {
                self.conclude("segments", format!("{url} locks them: {lock}"))
            }
            Ok(lock) => self.note(
                Level::Warn,
                "segments",
                format!("{url} locks them in {lock}, which its administrators can bypass"),
            ),
            Err(error) => self.note(Level::Fix, "segments", format!("{error:#}")),
        }
    }

    pub(super) async fn sign_in(&mut self) {
        match resetd_audit_sink::check_sign_in(&self.config.console).await {
            Ok(Some(callback)) => self.conclude(
                "console",
                format!("the issuer answers; its client must allow the redirect to {callback}"),
            ),
            Ok(None) => {}
            Err(error) => self.note(Level::Fix, "console", format!("{error:#}")),
        }
    }

    pub(super) fn siem_certificates(&mut self) {
        let Siem { syslog, http, splunk, elastic, datadog, .. } = &self.config.siem;
        for (section, url, cert_file, key_file) in [
            ("siem.syslog", &syslog.url, &syslog.cert_file, &syslog.key_file),
            ("siem.http", &http.url, &http.cert_file, &http.key_file),
            ("siem.splunk", &splunk.url, &splunk.cert_file, &splunk.key_file),
            ("siem.elastic", &elastic.url, &elastic.cert_file, &elastic.key_file),
            ("siem.datadog", &datadog.url, &datadog.cert_file, &datadog.key_file),
        ] {
            self.expiry("SIEM", section, url.as_ref().and(cert_file.as_deref().zip(key_file.as_deref())));
        }
    }

    /// Files that do not load are reported with the rest of their destination's settings.
    fn expiry(&mut self, subject: &'static str, section: &str, files: Option<(&Path, &Path)>) {
        let ours = files
            .and_then(|(cert_file, key_file)| read_client_certificate(section, cert_file, key_file).ok());
        if ours.is_some_and(|ours| ours.has_expired) {
            self.note(Level::Fix, subject, format!("the certificate in `{section}.cert_file` has expired"));
        }
    }

    fn destination(
        &mut self,
        subject: &'static str,
        secret: anyhow::Result<()>,
        connection: &Connection<'_>,
    ) {
        match secret.and_then(|()| Ok(client::builder(connection, Duration::ZERO)?.build()?)) {
            Ok(_) => {
                self.expiry(subject, connection.section, connection.cert_file.zip(connection.key_file));
                self.conclude(subject, "its settings and files load");
            }
            Err(error) => self.note(Level::Fix, subject, format!("{error:#}")),
        }
    }
}
