//! `[smtp]` and `[mail]`: the relays that mail goes through, and how it is addressed and signed.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use config::{Value, ValueKind};
use resetd_model::network::is_protected;
use resetd_model::time::DAY;
use secrecy::SecretString;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use url::Url;

use super::{Connection, Secret, rate, values};

section!(Smtp {
    url: Option<SecretString> = None,
    url_file: Option<PathBuf> = None,
    username: Option<String> = None,
    password: Option<SecretString> = None,
    username_file: Option<PathBuf> = None,
    password_file: Option<PathBuf> = None,
    oauth: SmtpOauth = SmtpOauth::default(),
    fallback: Relay = Relay::default(),
    allow_plaintext: bool = false,
    ca_file: Option<PathBuf> = None,
    #[serde(deserialize_with = "values::duration")]
    timeout: Duration = Duration::from_secs(30),
    connections: NonZeroU32 = rate(32),
    mails_per_connection: Option<NonZeroU32> = None,
    hello: Option<String> = None,
});

section!(Relay {
    url: Option<SecretString> = None,
    url_file: Option<PathBuf> = None,
    username: Option<String> = None,
    password: Option<SecretString> = None,
    username_file: Option<PathBuf> = None,
    password_file: Option<PathBuf> = None,
    oauth: SmtpOauth = SmtpOauth::default(),
});

impl Smtp {
    /// Its keys stand directly in `[smtp]`, since most installations have no other.
    pub fn primary(&self) -> Relay {
        let Self { url, url_file, username, password, username_file, password_file, oauth, .. } =
            self.clone();
        Relay { url, url_file, username, password, username_file, password_file, oauth }
    }
}

destination_section!(SmtpOauth at "smtp.oauth" {
    token_url: Option<Url> = None,
    client_id: Option<String> = None,
    client_secret: Option<SecretString> = None,
    client_secret_file: Option<PathBuf> = None,
    scope: Option<String> = None,
});

/// The fallback has these settings too, so `section` says which they are.
impl SmtpOauth {
    pub fn client_secret(&self, section: &str) -> Secret<'_> {
        Secret::new(format!("{section}.client_secret"), &self.client_secret, &self.client_secret_file)
    }

    pub fn connection(&self, section: &'static str) -> anyhow::Result<Connection<'_>> {
        let mut connection = Connection { section, ..self.connection_settings().to(&self.token_url, false) };
        connection.proxy.key = format!("{section}.proxy");
        connection.ca_files.iter_mut().for_each(|(key, _)| *key = format!("{section}.ca_file"));
        connection.validate()?;
        Ok(connection)
    }
}

section!(Mail {
    from: Option<String> = None,
    return_path: Option<String> = None,
    link_template: Option<String> = None,
    templates_dir: Option<PathBuf> = None,
    bimi_selector: Option<String> = None,
    #[serde(deserialize_with = "lines")]
    headers: Vec<String> = Vec::new(),
    stamp_subject: Option<bool> = None,
    doctor_recipient: Option<String> = None,
    dkim: Dkim = Dkim::default(),
    #[serde(deserialize_with = "values::duration")]
    suppress_for: Duration = DAY * 7,
});

impl Mail {
    /// `section` is `mail`, or an app's.
    pub(super) fn validate_link(&self, section: &str) -> anyhow::Result<()> {
        let Some(template) = &self.link_template else { return Ok(()) };
        // Anything after the token could make the link end in punctuation, which mail clients cut off.
        let url = template
            .strip_suffix("{token}")
            .filter(|start| start.bytes().all(|byte| byte.is_ascii_graphic()));
        let url = url.with_context(|| {
            format!("`{section}.link_template` must end in {{token}} and have only ASCII without spaces")
        })?;
        ensure!(
            Url::parse(url).is_ok_and(|url| is_protected(&url)),
            "`{section}.link_template` must use https, unless its host is loopback"
        );
        Ok(())
    }
}

/// An array, or one string with an item on each line. Commas would not do: a header may hold them.
fn lines<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let lines = match Value::deserialize(deserializer)?.kind {
        ValueKind::Array(items) => items.into_iter().map(|item| item.into_string().ok()).collect(),
        ValueKind::String(text) => {
            Some(text.lines().map(str::trim).filter(|line| !line.is_empty()).map(str::to_owned).collect())
        }
        _ => None,
    };
    lines.ok_or_else(|| D::Error::custom("expected a list such as [\"X-Name: value\"]"))
}

section!(Dkim {
    domain: Option<String> = None,
    selector: Option<String> = None,
    key_file: Option<PathBuf> = None,
    second_selector: Option<String> = None,
    second_key_file: Option<PathBuf> = None,
});
