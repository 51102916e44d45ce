//! Reads an SMTP URL. lettre's own parser would turn a misspelt `tls` parameter into plain text.

use anyhow::{Context, bail, ensure};
use lettre::transport::smtp::authentication::Credentials;
use percent_encoding::percent_decode_str;
use resetd_shared::config;
use resetd_shared::network::is_loopback_host;
use secrecy::ExposeSecret;
use url::Url;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Security {
    Plain,
    /// Never falls back to plain text.
    StartTls,
    Tls,
}

pub struct Endpoint {
    pub host: String,
    pub port: u16,
    pub security: Security,
    pub credentials: Option<Credentials>,
}

impl Endpoint {
    /// No error repeats the URL, which may hold a password.
    pub fn parse(url: &str, config: &config::Smtp) -> anyhow::Result<Self> {
        let url = Url::parse(url)
            .context("it is not a URL such as smtp://mail.example.com:587 (percent-encode any password)")?;
        let host = url.host_str().context("it has no host")?.trim_matches(['[', ']']).to_owned();
        ensure!(
            matches!(url.path(), "" | "/") && url.fragment().is_none(),
            "it must have no path (percent-encode any password)"
        );
        let must_encrypt = match url.query() {
            None => !is_loopback_host(&host) && !config.allow_plaintext,
            Some("tls=required") => true,
            Some(_) => bail!("its only parameter is tls=required; `smtp.allow_plaintext` waives TLS"),
        };
        let (security, port) = match url.scheme() {
            "smtps" => (Security::Tls, 465),
            "smtp" if must_encrypt => (Security::StartTls, 587),
            "smtp" => (Security::Plain, 25),
            _ => bail!("it must start with smtp:// or smtps://"),
        };
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let username = Some(url.username())
            .filter(|name| !name.is_empty())
            .map(decode)
            .or_else(|| config.username.clone());
        let password =
            url.password().map(decode).or_else(|| Some(config.password.as_ref()?.expose_secret().to_owned()));
        ensure!(
            username.is_some() == password.is_some(),
            "a login needs both `smtp.username` and `smtp.password`"
        );
        let credentials = username.zip(password).map(Credentials::from);
        Ok(Self { host, port: url.port().unwrap_or(port), security, credentials })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_or_a_waiver_goes_in_the_clear() {
        for (url, allow_plaintext, security, port) in [
            ("smtp://127.0.0.1:2525", false, Security::Plain, 2525),
            ("smtp://[::1]", false, Security::Plain, 25),
            ("smtp://localhost:2525?tls=required", false, Security::StartTls, 2525),
            ("smtp://mail.example.com", false, Security::StartTls, 587),
            ("smtp://mail.example.com", true, Security::Plain, 25),
            ("smtp://mail.example.com?tls=required", true, Security::StartTls, 587),
            ("smtps://mail.example.com", true, Security::Tls, 465),
        ] {
            let endpoint =
                Endpoint::parse(url, &config::Smtp { allow_plaintext, ..Default::default() }).unwrap();
            assert_eq!((endpoint.security, endpoint.port), (security, port), "{url}");
        }
    }

    #[test]
    fn a_doubtful_url_is_refused_without_being_repeated() {
        for url in [
            "smtp://a:hunter2@h?tsl=required",
            "smtp://a:hunter2@h?tls=requierd",
            "http://a:hunter2@h",
            "smtp://hunter2@h",
            "smtp://a:hunter2/x@h",
        ] {
            let error = format!("{:#}", Endpoint::parse(url, &config::Smtp::default()).err().expect(url));
            assert!(!error.contains("hunter2"), "{error}");
        }
    }
}
