//! How to reach one HTTP destination: the settings that each such section has.

use std::path::Path;

use anyhow::ensure;
use url::Url;

use super::secret::Secret;

pub struct Connection<'a> {
    /// Such as `siem.http`.
    pub section: &'static str,
    /// Each with the setting that names it.
    pub ca_files: Vec<(String, &'a Path)>,
    pub cert_file: Option<&'a Path>,
    pub key_file: Option<&'a Path>,
    pub proxy: Secret<'a>,
    /// Without a `proxy`, `HTTPS_PROXY` and its like apply. Only for what is public or a third party's:
    /// elsewhere they would take passwords or the trail to a host that nobody configured.
    pub takes_proxy_from_environment: bool,
    /// Its URL is http, which is allowed only because the call stays on this machine.
    pub must_stay_local: bool,
}

impl Connection<'_> {
    pub(super) fn to<'u>(self, urls: impl IntoIterator<Item = &'u Url>, allow_plaintext: bool) -> Self {
        Self {
            must_stay_local: !allow_plaintext && urls.into_iter().any(|url| url.scheme() == "http"),
            ..self
        }
    }

    pub(super) fn validate(&self) -> anyhow::Result<()> {
        let section = self.section;
        ensure!(
            self.cert_file.is_some() == self.key_file.is_some(),
            "`{section}.cert_file` and `{section}.key_file` go together; for one file that holds both, name it twice"
        );
        self.proxy.check_unambiguous()
    }
}

/// A section with AWS credentials.
pub trait AwsLogin {
    /// The key's id, its secret and the session token.
    fn keys(&self) -> [Secret<'_>; 3];

    fn connection(&self, to: Option<&Url>) -> Connection<'_>;
}
