//! `[kafka.oauth]` and `[kafka.aws]`: what a login by token needs, and librdkafka's properties cannot say.

use std::path::PathBuf;

use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use url::Url;

use super::{AwsLogin, Connection, Kafka, Secret};

destination_section!(KafkaOauth at "kafka.oauth" {
    token_file: Option<PathBuf> = None,
    allow_plaintext: bool = false,
});

impl KafkaOauth {
    pub fn connection(&self, issuer: Option<&Url>) -> Connection<'_> {
        self.connection_settings().to(issuer, self.allow_plaintext)
    }
}

destination_section!(KafkaAws at "kafka.aws" {
    region: Option<String> = None,
    access_key_id: Option<SecretString> = None,
    access_key_id_file: Option<PathBuf> = None,
    secret_access_key: Option<SecretString> = None,
    secret_access_key_file: Option<PathBuf> = None,
    session_token: Option<SecretString> = None,
    session_token_file: Option<PathBuf> = None,
});

impl AwsLogin for KafkaAws {
    fn connection(&self, sts: Option<&Url>) -> Connection<'_> {
        self.connection_settings().to(sts, false)
    }

    fn keys(&self) -> [Secret<'_>; 3] {
        [
            Secret::new("kafka.aws.access_key_id", &self.access_key_id, &self.access_key_id_file),
            Secret::new("kafka.aws.secret_access_key", &self.secret_access_key, &self.secret_access_key_file),
            Secret::new("kafka.aws.session_token", &self.session_token, &self.session_token_file),
        ]
    }
}

impl Kafka {
    /// A login or a certificate that is set and not used. A broker that also takes plain connections would hide that.
    pub fn unused_security(&self) -> anyhow::Result<Vec<String>> {
        let properties = self.read_properties()?;
        let protocol =
            properties.get("security.protocol").map(|name| name.expose_secret().to_ascii_uppercase());
        let unused = |(prefix, needed, choices): (&str, &str, &str)| {
            let name = properties.keys().find(|name| name.starts_with(prefix))?;
            let is_used = protocol.as_ref().is_some_and(|protocol| protocol.contains(needed));
            (!is_used).then(|| {
                format!(
                    "`kafka.properties` sets {name}, which is unused unless `security.protocol` is {choices}"
                )
            })
        };
        let kinds = [("sasl.", "SASL", "SASL_SSL or SASL_PLAINTEXT"), ("ssl.", "SSL", "SSL or SASL_SSL")];
        Ok(kinds.into_iter().filter_map(unused).collect())
    }
}
