//! `[directory]`: which kind of directory is meant, and what each kind needs.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use resetd_model::network::{is_path_segment, is_protected};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use url::Url;

use super::ldap::Ldap;
use super::sql::{Database, Sql};
use super::validate::check_base_url;
use super::{Connection, Secret, rate, values};

destination_section!(Directory at "directory" {
    #[serde(deserialize_with = "values::choice")]
    kind: Option<DirectoryKind> = None,
    url: Option<Url> = None,
    #[serde(deserialize_with = "values::choice")]
    preset: Option<Preset> = None,
    base_dn: Option<String> = None,
    bind_dn: Option<String> = None,
    realm: Option<String> = None,
    client_id: Option<String> = None,
    secret: Option<SecretString> = None,
    secret_file: Option<PathBuf> = None,
    allow_plaintext: bool = false,
    #[serde(deserialize_with = "values::duration")]
    timeout: Duration = Duration::from_secs(5),
    #[serde(deserialize_with = "values::duration")]
    retry_for: Duration = Duration::from_hours(24),
    file: Option<PathBuf> = None,
    connections: NonZeroU32 = rate(4),
    sql: Sql = Sql::default(),
    ldap: Ldap = Ldap::default(),
    webhook: DirectoryWebhook = DirectoryWebhook::default(),
});

destination_section!(DirectoryWebhook at "directory.webhook" {
    url: Option<Url> = None,
    secret: Option<SecretString> = None,
    secret_file: Option<PathBuf> = None,
});

impl DirectoryWebhook {
    pub fn secret(&self) -> Secret<'_> {
        Secret::new("directory.webhook.secret", &self.secret, &self.secret_file)
    }

    pub fn connection(&self, allow_plaintext: bool) -> Connection<'_> {
        self.connection_settings().to(&self.url, allow_plaintext)
    }

    fn validate(&self, allow_plaintext: bool) -> anyhow::Result<()> {
        self.secret().check_unambiguous()?;
        self.connection(allow_plaintext).validate()?;
        let Some(url) = &self.url else { return Ok(()) };
        ensure!(
            is_protected(url) || (allow_plaintext && url.scheme() == "http"),
            "`directory.webhook.url` must use https, unless its host is loopback or `directory.allow_plaintext` is set"
        );
        ensure!(self.secret().is_set(), "`directory.webhook.url` needs `directory.webhook.secret`");
        self.secret.as_ref().map_or(Ok(()), |_| self.secret().webhook_key().map(drop))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DirectoryKind {
    Builtin,
    Http,
    Keycloak,
    Sql,
    Ldap,
}

/// Whose tables or attributes a SQL or LDAP directory has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Preset {
    Django,
    Devise,
    Laravel,
    Spring,
    Aspnet,
    Wordpress,
    Openldap,
    ActiveDirectory,
}

impl Preset {
    fn kind(self) -> DirectoryKind {
        match self {
            Self::Openldap | Self::ActiveDirectory => DirectoryKind::Ldap,
            _ => DirectoryKind::Sql,
        }
    }
}

impl Directory {
    pub fn secret(&self) -> Secret<'_> {
        Secret::new("directory.secret", &self.secret, &self.secret_file)
    }

    pub fn connection(&self) -> Connection<'_> {
        self.connection_settings().to(&self.url, self.allow_plaintext)
    }

    /// With no `kind`, a URL means the HTTP directory.
    pub fn kind(&self) -> DirectoryKind {
        self.kind.unwrap_or(if self.url.is_some() { DirectoryKind::Http } else { DirectoryKind::Builtin })
    }

    /// False if nothing but a new password, or not even that, signs an account out.
    pub fn can_end_sessions(&self) -> bool {
        self.webhook.url.is_some()
            || match self.kind() {
                DirectoryKind::Ldap => false,
                DirectoryKind::Sql => {
                    !self.sql.end_sessions.is_empty()
                        || !matches!(self.preset, None | Some(Preset::Django | Preset::Devise))
                }
                _ => true,
            }
    }

    /// Afterwards, `url` is unset for the built-in directory and for no other.
    pub(super) fn validate_kind(&self) -> anyhow::Result<()> {
        let kind = self.kind();
        ensure!(
            kind == DirectoryKind::Keycloak || (self.realm.is_none() && self.client_id.is_none()),
            "`directory.realm` and `directory.client_id` need `directory.kind = \"keycloak\"`"
        );
        ensure!(
            self.preset.is_none_or(|preset| preset.kind() == kind),
            "that `directory.preset` needs `directory.kind = \"{}\"`",
            if self.preset.map(Preset::kind) == Some(DirectoryKind::Ldap) { "ldap" } else { "sql" }
        );
        ensure!(
            kind == DirectoryKind::Ldap
                || (self.base_dn.is_none() && self.bind_dn.is_none() && !self.ldap.is_set()),
            "`directory.base_dn`, `directory.bind_dn` and `directory.ldap` need `directory.kind = \"ldap\"`"
        );
        ensure!(
            kind == DirectoryKind::Sql || !self.sql.is_set(),
            "`directory.sql` needs `directory.kind = \"sql\"`"
        );
        ensure!(self.connections.get() <= 256, "`directory.connections` must be at most 256");
        self.webhook.validate(self.allow_plaintext)?;
        if kind == DirectoryKind::Builtin {
            ensure!(self.url.is_none(), "`directory.kind` is `builtin`, which has no `directory.url`");
            return Ok(());
        }
        let url = self.url.as_ref().context("that `directory.kind` needs `directory.url`")?;
        ensure!(
            matches!(kind, DirectoryKind::Http | DirectoryKind::Keycloak)
                || !self.connection().proxy.is_set(),
            "`directory.proxy` is only for a directory that speaks HTTP"
        );
        match kind {
            DirectoryKind::Sql => self.validate_sql(url),
            DirectoryKind::Ldap => self.validate_ldap(url),
            _ => self.validate_http(url),
        }
    }

    fn validate_http(&self, url: &Url) -> anyhow::Result<()> {
        ensure!(
            Database::named(url).is_none(),
            "`directory.url` names a database, which needs `directory.kind = \"sql\"`"
        );
        ensure!(
            !url.scheme().starts_with("ldap"),
            "`directory.url` names an LDAP server, which needs `directory.kind = \"ldap\"`"
        );
        check_base_url("directory.url", url)?;
        ensure!(
            is_protected(url) || self.allow_plaintext,
            "`directory.url` carries passwords, so it must use https; `directory.allow_plaintext` waives this"
        );
        // Only those who open the directory need the secret, and they check that it is there and what a file holds.
        if self.kind() == DirectoryKind::Http {
            return self.secret.as_ref().map_or(Ok(()), |_| self.secret().webhook_key().map(drop));
        }
        ensure!(
            self.secret.as_ref().is_none_or(|secret| !secret.expose_secret().trim().is_empty()),
            "`directory.secret` must be the client's secret"
        );
        for (key, name) in [("realm", &self.realm), ("client_id", &self.client_id)] {
            let name = name.as_ref().with_context(|| format!("Keycloak needs `directory.{key}`"))?;
            ensure!(
                (1..=255).contains(&name.trim().len()) && !name.contains(char::is_control),
                "`directory.{key}` must be one short line"
            );
        }
        ensure!(
            self.realm.as_deref().is_some_and(is_path_segment),
            "`directory.realm` must be the realm's name alone, not its path"
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::config::Config;

    const URL: &str = "url = 'https://id.example.com'";
    const KEYCLOAK: &str = "kind = 'keycloak'";
    const DJANGO: &str = "kind = 'sql'\npreset = 'django'";
    const POSTGRES: &str = "url = 'postgres://resetd:hunter2@db.example.com/app'";
    const OPENLDAP: &str = "kind = 'ldap'\npreset = 'openldap'\nbase_dn = 'dc=a'\nbind_dn = 'cn=r,dc=a'";
    const LDAP: &str = "url = 'ldap://ldap.example.com'";

    fn kind(lines: &[&str]) -> Result<DirectoryKind, String> {
        let config = Config::parse(&format!("[directory]\n{}", lines.join("\n")), [], Path::new(""));
        config.map(|config| config.directory.kind()).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn without_a_kind_the_url_decides() {
        let secret = format!("secret = 'whsec_{}'", "A".repeat(44));
        assert_eq!(kind(&[]), Ok(DirectoryKind::Builtin));
        assert_eq!(kind(&[URL, &secret]), Ok(DirectoryKind::Http));
        assert_eq!(
            kind(&[KEYCLOAK, URL, "realm = 'shop'", "client_id = 'resetd'", "secret = 's'"]),
            Ok(DirectoryKind::Keycloak)
        );
    }

    #[test]
    fn a_database_beyond_loopback_is_verified_whatever_its_url_asks() {
        let verifies = |url: &str, more: &str| {
            let toml = format!("[directory]\n{DJANGO}\nurl = '{url}'\n{more}");
            Config::parse(&toml, [], Path::new("")).unwrap().directory.must_verify_database()
        };
        for url in [
            "postgres://db.example.com/a",
            "mysql://192.0.2.1/a?ssl-mode=PREFERRED",
            "postgres://[::1]/a?sslmode=require",
        ] {
            assert!(verifies(url, ""), "{url}");
        }
        assert!(
            !verifies("postgres://localhost/a", "") && !verifies("postgres:///a?host=/run/postgresql", "")
        );
        assert!(!verifies("mysql://db.example.com/a", "allow_plaintext = true"));
    }

    #[test]
    fn a_missing_or_stray_setting_is_named() {
        for (lines, expected) in [
            (&["kind = 'nis'"][..], "`directory.kind`"),
            (&[POSTGRES, "preset = 'rails'"], "expected one of `django`, `devise`"),
            (&[POSTGRES], "needs `directory.kind = \"sql\"`"),
            (&[POSTGRES, "kind = 'sql'"], "needs `directory.preset`"),
            (&[POSTGRES, "kind = 'sql'", "preset = 'openldap'"], "needs `directory.kind = \"ldap\"`"),
            (&[DJANGO, URL], "postgres://"),
            (&[DJANGO, "url = 'mysql://resetd:hunter2@db.example.com'"], "name of the database"),
            (&[DJANGO, "url = 'postgres://r:hunter2@db.example.com/app?sslmode=disable'"], "allow_plaintext"),
            (&[DJANGO, "url = 'postgres://r:hunter2@localhost/app?hostaddr=192.0.2.1'"], "only `sslmode`"),
            (&[DJANGO, POSTGRES, "secret = 's'"], "both have a password"),
            (&[DJANGO, POSTGRES, "sql.table = 'a; b'"], "`directory.sql.table`"),
            (&[DJANGO, POSTGRES, "sql.cost = 12"], "`directory.sql.cost`"),
            (&[DJANGO, POSTGRES, "sql.pepper = 'p'"], "`directory.sql.pepper`"),
            (&[OPENLDAP, LDAP, "secret = ''"], "anonymous"),
            (&[OPENLDAP, "url = 'ldap://ldap.example.com/dc=a'", "secret = 's'"], "only a host"),
            (&[OPENLDAP, LDAP, "secret = 's'", "ldap.email = 'mail)(x'"], "`directory.ldap.email`"),
            (&["webhook.url = 'https://app.example.com'"], "needs `directory.webhook.secret`"),
            (&["kind = 'builtin'", URL], "has no `directory.url`"),
            (&["kind = 'http'"], "needs `directory.url`"),
            (&[URL, "realm = 'shop'", "secret = 's'"], "need `directory.kind"),
            (&[KEYCLOAK, "url = 'http://id.example.com'"], "must use https"),
            (&[KEYCLOAK, URL, "secret = 's'"], "needs `directory.realm`"),
            (&[KEYCLOAK, URL, "secret = 's'", "realm = 'shop'"], "needs `directory.client_id`"),
            (&[KEYCLOAK, URL, "secret = 's'", "realm = 'realms/shop'", "client_id = 'c'"], "name alone"),
        ] {
            let message = kind(lines).unwrap_err();
            assert!(message.contains(expected) && !message.contains("hunter2"), "{message}");
        }
    }
}
