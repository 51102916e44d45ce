//! `[audit.segments.s3]`: a bucket for the trail's segments.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use resetd_model::network::is_protected;
use secrecy::SecretString;
use serde::Deserialize;
use url::Url;

use super::validate::check_base_url;
use super::{AwsLogin, Connection, Secret};

destination_section!(S3 at "audit.segments.s3" {
    url: Option<String> = None,
    endpoint: Option<Url> = None,
    region: String = "us-east-1".into(),
    access_key_id: Option<SecretString> = None,
    access_key_id_file: Option<PathBuf> = None,
    secret_access_key: Option<SecretString> = None,
    secret_access_key_file: Option<PathBuf> = None,
    session_token: Option<SecretString> = None,
    session_token_file: Option<PathBuf> = None,
});

impl AwsLogin for S3 {
    fn keys(&self) -> [Secret<'_>; 3] {
        [
            Secret::new("audit.segments.s3.access_key_id", &self.access_key_id, &self.access_key_id_file),
            Secret::new(
                "audit.segments.s3.secret_access_key",
                &self.secret_access_key,
                &self.secret_access_key_file,
            ),
            Secret::new("audit.segments.s3.session_token", &self.session_token, &self.session_token_file),
        ]
    }

    fn connection(&self, to: Option<&Url>) -> Connection<'_> {
        self.connection_settings().to(to, false)
    }
}

fn is_made_of(text: &str, marks: &str) -> bool {
    text.chars().all(|c| c.is_ascii_alphanumeric() || marks.contains(c))
}

impl S3 {
    /// The bucket of `s3://BUCKET/FOLDER`, and its folder with a final slash unless it is empty.
    pub fn split(url: &str) -> anyhow::Result<(&str, String)> {
        let parts = url.strip_prefix("s3://").map(|rest| rest.split_once('/').unwrap_or((rest, "")));
        let is_plain = |(bucket, folder): &(&str, &str)| {
            (3..=63).contains(&bucket.len())
                && is_made_of(bucket, ".-")
                && is_made_of(folder, "._-/")
                && !folder.split('/').any(|part| [".", ".."].contains(&part))
        };
        let (bucket, folder) = parts.filter(is_plain).context(
            "it must be like s3://BUCKET/FOLDER, with only letters, digits and . _ - in each name",
        )?;
        Ok((
            bucket,
            folder.split('/').filter(|part| !part.is_empty()).map(|part| format!("{part}/")).collect(),
        ))
    }

    pub(super) fn validate(&self) -> anyhow::Result<()> {
        self.url.as_deref().map(Self::split).transpose().context("`audit.segments.s3.url`")?;
        if let Some(endpoint) = &self.endpoint {
            check_base_url("audit.segments.s3.endpoint", endpoint)?;
            ensure!(
                is_protected(endpoint),
                "`audit.segments.s3.endpoint` must use https, unless its host is loopback"
            );
        }
        ensure!(
            !self.region.is_empty() && is_made_of(&self.region, "-"),
            "`audit.segments.s3.region` must be like eu-west-1"
        );
        self.keys().iter().try_for_each(Secret::check_unambiguous)?;
        self.connection(None).validate()
    }
}
