//! `[console]`: how people sign in to it.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use resetd_model::network::is_protected;
use resetd_model::time::DAY;
use secrecy::SecretString;
use serde::Deserialize;
use url::Url;

use super::validate::check_base_url;
use super::{Connection, Secret, values};

section!(Console {
    url: Option<Url> = None,
    #[serde(deserialize_with = "values::duration")]
    session: Duration = Duration::from_hours(1),
    oidc: Oidc = Oidc::default(),
});

destination_section!(Oidc at "console.oidc" {
    /// Not a `Url`, which would gain a slash: it must equal the issuer's own spelling.
    issuer: Option<String> = None,
    client_id: Option<String> = None,
    client_secret: Option<SecretString> = None,
    client_secret_file: Option<PathBuf> = None,
    scope: String = "profile".into(),
    groups_claim: String = "groups".into(),
    #[serde(deserialize_with = "values::list")]
    viewer_groups: Vec<String> = Vec::new(),
    #[serde(deserialize_with = "values::list")]
    support_groups: Vec<String> = Vec::new(),
    #[serde(deserialize_with = "values::list")]
    admin_groups: Vec<String> = Vec::new(),
});

impl Oidc {
    pub fn client_secret(&self) -> Secret<'_> {
        Secret::new("console.oidc.client_secret", &self.client_secret, &self.client_secret_file)
    }

    pub fn connection(&self) -> Connection<'_> {
        self.connection_settings().to(&self.issuer.as_ref().and_then(|issuer| issuer.parse().ok()), false)
    }
}

impl Console {
    pub(super) fn validate(&self) -> anyhow::Result<()> {
        let Self { url, session, oidc } = self;
        ensure!(
            (Duration::from_secs(1)..=DAY).contains(session),
            "`console.session` must be between 1 second and 24 hours"
        );
        let Some(issuer) = &oidc.issuer else {
            ensure!(oidc.client_id.is_none(), "`console.oidc.client_id` needs `console.oidc.issuer`");
            return Ok(());
        };
        let issuer = Url::parse(issuer).ok().context("`console.oidc.issuer` must be a URL")?;
        let url = url
            .as_ref()
            .context("`console.oidc.issuer` needs `console.url`, where browsers reach the console")?;
        for (key, url) in [("console.oidc.issuer", &issuer), ("console.url", url)] {
            check_base_url(key, url)?;
            ensure!(is_protected(url), "`{key}` must use https, unless its host is loopback");
        }
        ensure!(
            !issuer.path().contains("/.well-known/"),
            "`console.oidc.issuer` must end before /.well-known"
        );
        ensure!(
            !url.path().trim_end_matches('/').ends_with("/dashboard"),
            "`console.url` must end before /dashboard"
        );
        ensure!(oidc.client_id.is_some(), "`console.oidc.issuer` needs `console.oidc.client_id`");
        ensure!(
            [&oidc.viewer_groups, &oidc.support_groups, &oidc.admin_groups]
                .iter()
                .any(|groups| !groups.is_empty()),
            "`console.oidc.issuer` needs `admin_groups`, `support_groups` or `viewer_groups`, or nobody could sign in"
        );
        oidc.client_secret().check_unambiguous()?;
        oidc.connection().validate()
    }
}
