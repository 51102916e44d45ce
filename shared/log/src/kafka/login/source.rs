//! Where the tokens for OAUTHBEARER come from.

use std::ffi::CString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use resetd_base::config::AwsLogin;
use resetd_base::config::{self, read_secret_file};
use resetd_base::oauth::{self, Credentials, Grant, Issuer};
use resetd_model::network::is_protected;
use resetd_model::time::Timestamp;
use secrecy::ExposeSecret;
use url::Url;

use super::msk::Msk;
use super::properties::{
    AWS_MSK_IAM, CLIENT_ID, CLIENT_SECRET, ISSUER_CA, METHOD, OAUTHBEARER, Properties, SCOPE, TOKEN_SOURCES,
    TOKEN_URL,
};

const TOKEN_FILE: &str = "kafka.oauth.token_file";

pub struct Source {
    kind: Kind,
    /// Sent with each token.
    pub extensions: Vec<CString>,
}

enum Kind {
    Issuer(Issuer),
    /// With the setting that names it.
    File(&'static str, PathBuf),
    Msk(Msk),
}

impl Source {
    /// Nothing for a login that needs no token from us.
    pub fn choose(config: &config::Kafka, properties: &Properties) -> anyhow::Result<Option<Self>> {
        let mechanism = properties.mechanism().filter(|_| properties.uses_sasl()).unwrap_or_default();
        let is_oidc = properties.get(METHOD).is_some_and(|method| method.eq_ignore_ascii_case("oidc"));
        let has_issuer =
            [TOKEN_URL, CLIENT_ID, CLIENT_SECRET].iter().any(|name| properties.get(name).is_some());
        let has_aws = config.aws.region.is_some() || config.aws.keys().iter().any(config::Secret::is_set);
        let (is_msk, file) = (has_aws || mechanism == AWS_MSK_IAM, config.oauth.token_file.as_ref());
        let given = [(has_issuer, TOKEN_URL), (file.is_some(), TOKEN_FILE), (is_msk, "kafka.aws")];
        let given: Vec<&str> =
            given.iter().filter(|(is_given, _)| *is_given).map(|(_, name)| *name).collect();
        let takes_tokens = [OAUTHBEARER, AWS_MSK_IAM].contains(&mechanism.as_str());
        match given[..] {
            [] if !takes_tokens => return Ok(None),
            // librdkafka makes these itself, for development.
            [] if !is_oidc && properties.get("enable.sasl.oauthbearer.unsecure.jwt").is_some_and(is_true) => {
                return Ok(None);
            }
            [] => bail!("`kafka.properties`: OAUTHBEARER needs a source of tokens; {TOKEN_SOURCES}"),
            [name] => ensure!(
                takes_tokens,
                "`{name}` needs `security.protocol` = \"SASL_SSL\" and `sasl.mechanism` = \"OAUTHBEARER\" in \
                 `kafka.properties`"
            ),
            [one, other, ..] => bail!("`{one}` and `{other}` are two sources of tokens for Kafka; keep one"),
        }
        let kind = match file {
            Some(path) => Kind::File(TOKEN_FILE, path.clone()),
            None if is_msk => Kind::Msk(Msk::new(config, &|name| std::env::var(name).ok())?),
            None => at_endpoint(config, properties).context("`kafka.properties`")?,
        };
        Ok(Some(Self { kind, extensions: properties.extensions()? }))
    }

    /// Each file is read anew, so that a renewed secret needs no restart.
    pub async fn fetch(&self, config: &config::Kafka) -> anyhow::Result<Grant> {
        match &self.kind {
            Kind::Issuer(issuer) => {
                let properties = Properties::read(config)?;
                let [client_id, secret] =
                    [CLIENT_ID, CLIENT_SECRET].map(|name| properties.get(name).unwrap_or_default());
                issuer
                    .grant(&Credentials { client_id, secret: &secret.into(), scope: properties.get(SCOPE) })
                    .await
            }
            Kind::File(key, path) => read_token(key, path),
            Kind::Msk(msk) => msk.token(&config.aws).await,
        }
    }
}

/// As librdkafka reads a boolean.
fn is_true(value: &str) -> bool {
    ["true", "t", "1"].iter().any(|spelling| value.eq_ignore_ascii_case(spelling))
}

fn at_endpoint(config: &config::Kafka, properties: &Properties) -> anyhow::Result<Kind> {
    let url = properties.get(TOKEN_URL).with_context(|| format!("client credentials need {TOKEN_URL}"))?;
    // As curl reads it. Google's instructions name their local server so.
    let url = if url.contains(":/") { Url::parse(url) } else { Url::parse(&format!("http://{url}")) };
    let url = url.ok().filter(|url| matches!(url.scheme(), "https" | "http" | "file"));
    let url = url.with_context(|| format!("{TOKEN_URL} must be a URL that starts with https://"))?;
    // That is how Java clients name a token's file.
    if url.scheme() == "file" {
        let path =
            url.to_file_path().ok().with_context(|| format!("{TOKEN_URL} must be like file:///PATH"))?;
        return Ok(Kind::File(TOKEN_URL, path));
    }
    ensure!(
        is_protected(&url) || config.oauth.allow_plaintext,
        "{TOKEN_URL} is sent the client's secret, so it must use https; `kafka.oauth.allow_plaintext` waives this"
    );
    ensure!(url.username().is_empty() && url.password().is_none(), "{TOKEN_URL} must have no login");
    for name in [CLIENT_ID, CLIENT_SECRET] {
        ensure!(properties.get(name).is_some(), "client credentials need {name}");
    }
    let mut connection = config.oauth.connection(Some(&url));
    // `probe` means the system's certificates, which are trusted anyway.
    let ca_file = properties.get(ISSUER_CA).filter(|path| *path != "probe");
    connection.ca_files.extend(ca_file.map(|path| (ISSUER_CA.to_owned(), Path::new(path))));
    Ok(Kind::Issuer(Issuer::new(url, &connection)?))
}

/// Its life is given as none, so that the file is read again as often as a token may be fetched.
fn read_token(key: &str, path: &Path) -> anyhow::Result<Grant> {
    let (text, named) = (read_secret_file(key, path)?, format!("`{key}` {}", path.display()));
    let text = text.expose_secret().trim();
    let token = match Grant::read(text.as_bytes()) {
        // An issuer's whole answer, as curl saves it.
        Some(grant) => grant.token,
        None => text.strip_prefix("Bearer ").unwrap_or(text).into(),
    };
    let text = token.expose_secret();
    ensure!(
        oauth::is_token(text) && !text.starts_with(['{', '<']) && text.len() <= oauth::MAX_ANSWER_BYTES,
        "{named} must hold one token, or JSON with an `access_token`"
    );
    if let Some(expiry) = oauth::expiry(text).filter(|expiry| *expiry <= Timestamp::now()) {
        bail!("the token in {named} expired at {expiry}; whatever renews it has stopped");
    }
    Ok(Grant { token, life: Duration::ZERO })
}
