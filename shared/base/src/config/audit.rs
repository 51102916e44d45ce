//! `[audit]` and `[siem]`: how the trail is kept, and where it is copied to.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use resetd_model::network::is_loopback_host;
use resetd_model::severity::Severity;
use resetd_model::time::DAY;
use secrecy::SecretString;
use serde::de::IntoDeserializer;
use serde::{Deserialize, Deserializer};
use url::Url;

use super::{Config, Connection, S3, Secret, rate, values};

section!(Audit {
    /// None is for ever.
    #[serde(deserialize_with = "retention")]
    retention: Option<Duration> = None,
    #[serde(deserialize_with = "values::duration")]
    checkpoint_interval: Duration = Duration::from_hours(1),
    segments: Segments = Segments::default(),
    index: bool = true,
    erasable: bool = true,
});

section!(Segments {
    dir: Option<PathBuf> = None,
    s3: S3 = S3::default(),
    #[serde(deserialize_with = "values::duration")]
    interval: Duration = Duration::from_hours(1),
});

impl Segments {
    pub fn is_on(&self) -> bool {
        self.dir.is_some() || self.s3.url.is_some()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    /// The records as they are signed
    Json,
    /// OCSF events, without the checkpoints
    Ocsf,
}

section!(Siem {
    syslog: Syslog = Syslog::default(),
    http: Http = Http::default(),
    splunk: Splunk = Splunk::default(),
    elastic: Elastic = Elastic::default(),
    datadog: Datadog = Datadog::default(),
    ca_file: Option<PathBuf> = None,
    allow_plaintext: bool = false,
    #[serde(deserialize_with = "values::duration")]
    timeout: Duration = Duration::from_secs(10),
});

section!(Syslog {
    url: Option<Url> = None,
    format: Format = Format::Json,
    min_severity: Severity = Severity::Informational,
    cert_file: Option<PathBuf> = None,
    key_file: Option<PathBuf> = None,
});

destination_section!(Http at "siem.http" {
    url: Option<Url> = None,
    format: Format = Format::Json,
    min_severity: Severity = Severity::Informational,
    authorization: Option<SecretString> = None,
    authorization_file: Option<PathBuf> = None,
});

destination_section!(Splunk at "siem.splunk" {
    url: Option<Url> = None,
    format: Format = Format::Json,
    min_severity: Severity = Severity::Informational,
    token: Option<SecretString> = None,
    token_file: Option<PathBuf> = None,
    index: Option<String> = None,
});

destination_section!(Elastic at "siem.elastic" {
    url: Option<Url> = None,
    format: Format = Format::Json,
    min_severity: Severity = Severity::Informational,
    api_key: Option<SecretString> = None,
    api_key_file: Option<PathBuf> = None,
    index: String = "logs-resetd.audit-default".into(),
});

destination_section!(Datadog at "siem.datadog" {
    url: Option<Url> = None,
    format: Format = Format::Json,
    min_severity: Severity = Severity::Informational,
    api_key: Option<SecretString> = None,
    api_key_file: Option<PathBuf> = None,
    tags: Option<String> = None,
});

impl Elastic {
    pub fn api_key(&self) -> Secret<'_> {
        Secret::new("siem.elastic.api_key", &self.api_key, &self.api_key_file)
    }
}

impl Datadog {
    pub fn api_key(&self) -> Secret<'_> {
        Secret::new("siem.datadog.api_key", &self.api_key, &self.api_key_file)
    }
}

impl Http {
    pub fn authorization(&self) -> Secret<'_> {
        Secret::new("siem.http.authorization", &self.authorization, &self.authorization_file)
    }
}

impl Splunk {
    pub fn token(&self) -> Secret<'_> {
        Secret::new("siem.splunk.token", &self.token, &self.token_file)
    }
}

impl Siem {
    pub fn http_connection(&self) -> Connection<'_> {
        self.connection(self.http.connection_settings(), &self.http.url)
    }

    pub fn splunk_connection(&self) -> Connection<'_> {
        self.connection(self.splunk.connection_settings(), &self.splunk.url)
    }

    pub fn elastic_connection(&self) -> Connection<'_> {
        self.connection(self.elastic.connection_settings(), &self.elastic.url)
    }

    pub fn datadog_connection(&self) -> Connection<'_> {
        self.connection(self.datadog.connection_settings(), &self.datadog.url)
    }

    fn connection<'a>(&'a self, mut own: Connection<'a>, url: &Option<Url>) -> Connection<'a> {
        own.ca_files.extend(self.ca_file.as_deref().map(|path| ("siem.ca_file".to_owned(), path)));
        own.to(url, self.allow_plaintext)
    }
}

section!(SiemLimit { per_second: NonZeroU32 = rate(10_000) });

fn retention<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    let text = String::deserialize(deserializer)?;
    if text == "forever" {
        return Ok(None);
    }
    values::duration(IntoDeserializer::<D::Error>::into_deserializer(text)).map(Some)
}

pub(super) fn validate(Config { audit, siem, .. }: &Config) -> anyhow::Result<()> {
    let tenth = Duration::from_millis(100);
    for (key, value, longest) in [
        ("audit.checkpoint_interval", audit.checkpoint_interval, DAY * 7),
        ("audit.segments.interval", audit.segments.interval, DAY * 7),
        ("siem.timeout", siem.timeout, Duration::from_secs(30)),
    ] {
        let to = humantime::format_duration(longest);
        ensure!((tenth..=longest).contains(&value), "`{key}` must be between 100ms and {to}");
    }
    audit.segments.s3.validate()?;
    ensure!(
        audit.segments.dir.is_none() || audit.segments.s3.url.is_none(),
        "`audit.segments.dir` and `audit.segments.s3.url` are both set; keep one"
    );
    if let Some(retention) = audit.retention {
        // Otherwise a quiet chain could lose its last checkpoint, and with it its head.
        ensure!(
            retention >= audit.checkpoint_interval * 2 && retention.subsec_nanos() == 0,
            "`audit.retention` must be \"forever\", or whole seconds and at least twice `audit.checkpoint_interval`"
        );
        ensure!(
            !audit.segments.is_on() || retention >= audit.segments.interval * 2,
            "`audit.retention` must be at least twice `audit.segments.interval`"
        );
    }
    for (key, url, plain, secure) in [
        ("siem.syslog.url", &siem.syslog.url, "tcp", "tls"),
        ("siem.http.url", &siem.http.url, "http", "https"),
        ("siem.splunk.url", &siem.splunk.url, "http", "https"),
        ("siem.elastic.url", &siem.elastic.url, "http", "https"),
        ("siem.datadog.url", &siem.datadog.url, "http", "https"),
    ] {
        let Some(url) = url else { continue };
        ensure!(
            [plain, secure].contains(&url.scheme()) && url.has_host(),
            "`{key}` must start with {secure}:// or {plain}:// and a host"
        );
        ensure!(
            url.scheme() == secure || siem.allow_plaintext || url.host_str().is_some_and(is_loopback_host),
            "`{key}` must use {secure}, unless its host is loopback; `siem.allow_plaintext` waives this"
        );
    }
    let Syslog { url, cert_file, key_file, .. } = &siem.syslog;
    ensure!(
        url.as_ref().is_none_or(|url| {
            matches!(url.path(), "" | "/") && url.query().is_none() && !url.authority().contains('@')
        }),
        "`siem.syslog.url` must have only a host and a port"
    );
    ensure!(
        cert_file.is_some() == key_file.is_some(),
        "`siem.syslog.cert_file` and `siem.syslog.key_file` go together"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(toml: &str) -> anyhow::Result<Config> {
        Config::parse(toml, [], "/etc/resetd".as_ref())
    }

    #[test]
    fn the_trail_is_kept_for_ever_unless_a_retention_is_set() {
        let kept = ["", "audit.retention = 'forever'", "audit.retention = '400d'"]
            .map(|toml| parse(toml).unwrap().audit.retention);
        assert_eq!(kept, [None, None, Some(DAY * 400)]);
        let config = parse("audit.segments.dir = 'worm'").unwrap();
        assert_eq!(config.audit.segments.dir, Some("/etc/resetd/worm".into()));
    }

    #[test]
    fn a_setting_that_would_lose_or_expose_the_trail_is_named() {
        for (toml, expected) in [
            ("audit.retention = '1h'", "at least twice `audit.checkpoint_interval`"),
            ("audit.retention = 'always'", "`audit.retention`: `always` is not a duration"),
            ("audit.checkpoint_interval = '0s'", "`audit.checkpoint_interval` must be between"),
            ("siem.syslog.url = 'udp://localhost'", "must start with tls://"),
            ("siem.syslog.url = 'tcp://siem.example.com'", "`siem.syslog.url` must use tls"),
            ("siem.syslog.url = 'tcp://localhost?tls=on'", "only a host and a port"),
            ("siem.splunk.url = 'http://siem.example.com'", "`siem.splunk.url` must use https"),
            ("siem.http.min_severity = 'loud'", "`siem.http.min_severity`"),
        ] {
            let message = format!("{:#}", parse(toml).err().expect(toml));
            assert!(message.contains(expected), "{message}");
        }
        parse("siem.syslog.url = 'tcp://siem.example.com'\nsiem.allow_plaintext = true").unwrap();
    }
}
