//! `[directory.ldap]`, and what an LDAP directory cannot do without.

use anyhow::{Context, ensure};
use secrecy::ExposeSecret;
use serde::Deserialize;
use url::Url;

use super::{Directory, values};

const MAX_SERVERS: usize = 8;

section!(Ldap {
    #[serde(deserialize_with = "values::list")]
    fallback_urls: Vec<String> = Vec::new(),
    filter: Option<String> = None,
    user_id: Option<String> = None,
    username: Option<String> = None,
    email: Option<String> = None,
    recovery_email: Option<String> = None,
    locale: Option<String> = None,
    #[serde(deserialize_with = "values::texts")]
    privileged_groups: Vec<String> = Vec::new(),
});

impl Ldap {
    fn attributes(&self) -> [(&'static str, &Option<String>); 5] {
        [
            ("user_id", &self.user_id),
            ("username", &self.username),
            ("email", &self.email),
            ("recovery_email", &self.recovery_email),
            ("locale", &self.locale),
        ]
    }

    pub(super) fn is_set(&self) -> bool {
        self.attributes().iter().any(|(_, name)| name.is_some())
            || self.filter.is_some()
            || !self.fallback_urls.is_empty()
            || !self.privileged_groups.is_empty()
    }
}

impl Directory {
    /// In the order in which they are tried.
    pub fn ldap_servers(&self) -> anyhow::Result<Vec<Url>> {
        let others = self.ldap.fallback_urls.iter().map(|url| {
            let url = Url::parse(url).context("`directory.ldap.fallback_urls` must be URLs")?;
            check_server("directory.ldap.fallback_urls", &url).map(|()| url)
        });
        self.url.clone().map(Ok).into_iter().chain(others).collect()
    }

    pub(super) fn validate_ldap(&self, url: &Url) -> anyhow::Result<()> {
        check_server("directory.url", url)?;
        ensure!(
            self.ldap_servers()?.len() <= MAX_SERVERS,
            "`directory.ldap.fallback_urls` may have at most {} servers",
            MAX_SERVERS - 1
        );
        ensure!(self.preset.is_some(), "`ldap` needs `directory.preset`: openldap or active-directory");
        for (key, name) in [("base_dn", &self.base_dn), ("bind_dn", &self.bind_dn)] {
            ensure!(
                name.as_ref().is_some_and(|name| !name.trim().is_empty()),
                "`ldap` needs `directory.{key}`"
            );
        }
        ensure!(
            self.secret.as_ref().is_none_or(|secret| !secret.expose_secret().is_empty()),
            "`directory.secret` is empty, which would make the login anonymous"
        );
        ensure!(
            self.ldap.privileged_groups.iter().all(|group| group.contains('=')),
            "`directory.ldap.privileged_groups` must be whole DNs, such as cn=admins,ou=groups,dc=example,dc=com"
        );
        for (key, name) in self.ldap.attributes() {
            let is_name = |name: &String| {
                !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
            };
            ensure!(
                name.as_ref().is_none_or(is_name),
                "`directory.ldap.{key}` must be the name of one attribute"
            );
        }
        Ok(())
    }
}

fn check_server(key: &str, url: &Url) -> anyhow::Result<()> {
    ensure!(
        matches!(url.scheme(), "ldap" | "ldaps"),
        "for `ldap`, `{key}` must start with ldaps:// or ldap://"
    );
    let is_bare = url.username().is_empty() && url.path().len() <= 1 && url.query().is_none();
    ensure!(
        is_bare && url.host_str().is_some_and(|host| !host.is_empty()),
        "`{key}` must have only a host and a port; the rest goes in `directory.base_dn` and `directory.bind_dn`"
    );
    Ok(())
}
