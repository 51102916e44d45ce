//! Amazon MSK's IAM login. The token is a presigned URL for the action `kafka-cluster:Connect`.

use std::time::Duration;

use anyhow::{Context, ensure};
use aws_credential_types::Credentials;
use aws_sigv4::http_request::{SignableBody, SignableRequest, SignatureLocation, SigningSettings, sign};
use aws_sigv4::sign::v4;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use resetd_base::aws::{Provider, Variables};
use resetd_base::config;
use resetd_base::http::client::USER_AGENT;
use resetd_base::oauth::Grant;
use resetd_model::time::Timestamp;
use url::Url;

/// As in AWS's own signers.
const LIFE: Duration = Duration::from_mins(15);

pub struct Msk {
    region: String,
    provider: Provider,
}

impl Msk {
    pub fn new(config: &config::Kafka, variables: Variables) -> anyhow::Result<Self> {
        let variables = |name: &str| variables(name).filter(|value| !value.trim().is_empty());
        let region = region(config, &variables)?;
        Ok(Self { provider: Provider::find(&config.aws, &region, &variables)?, region })
    }

    pub async fn token(&self, settings: &config::KafkaAws) -> anyhow::Result<Grant> {
        let (credentials, now) = (self.provider.credentials(settings).await?, Timestamp::now().system_time());
        // A signature is worth nothing once its credentials have expired.
        let left = credentials.expiry().map_or(Ok(LIFE), |expiry| expiry.duration_since(now));
        let life =
            left.ok().context("the AWS credentials had already expired; check this machine's clock")?;
        Ok(Grant { token: presign(&self.region, credentials, now)?.into(), life: life.min(LIFE) })
    }
}

/// The cluster's, which need not be the one that this process runs in.
fn region(config: &config::Kafka, variables: Variables) -> anyhow::Result<String> {
    let in_name = |broker: &String| {
        let labels: Vec<&str> = broker.split(['.', ':']).collect();
        labels.windows(3).find_map(|labels| match labels {
            ["kafka" | "kafka-serverless", region, "amazonaws"] => Some((*region).to_owned()),
            _ => None,
        })
    };
    let region = config.aws.region.clone().or_else(|| config.brokers.iter().find_map(in_name));
    let region = region.or_else(|| variables("AWS_REGION")).or_else(|| variables("AWS_DEFAULT_REGION"));
    let region = region.context("the brokers' names do not show their AWS region; set `kafka.aws.region`")?;
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    ensure!(
        (1..=63).contains(&region.len()) && region.bytes().all(is_allowed),
        "`kafka.aws.region`, or AWS_REGION in its place, must be like eu-west-1"
    );
    Ok(region)
}

fn presign(region: &str, credentials: Credentials, now: std::time::SystemTime) -> anyhow::Result<String> {
    let mut url =
        Url::parse(&format!("https://kafka.{region}.amazonaws.com/?Action=kafka-cluster%3AConnect"))?;
    let (identity, mut settings) = (credentials.into(), SigningSettings::default());
    settings.signature_location = SignatureLocation::QueryParams;
    settings.expires_in = Some(LIFE);
    let signer = v4::SigningParams::builder().identity(&identity).region(region).name("kafka-cluster");
    let signer = signer.time(now).settings(settings).build()?.into();
    let request = SignableRequest::new("GET", url.as_str(), std::iter::empty(), SignableBody::Bytes(&[]))?;
    let (_, signature) = sign(request, &signer)?.into_parts().0.into_parts();
    // The user agent is no part of what is signed.
    url.query_pairs_mut().extend_pairs(signature).append_pair("User-Agent", USER_AGENT);
    Ok(URL_SAFE_NO_PAD.encode(url.as_str()))
}

#[cfg(test)]
mod tests {
    use resetd_base::config::Config;

    use super::*;

    #[test]
    fn the_region_is_the_clusters_before_it_is_the_machines() {
        let region = |toml: &str| {
            let variables = |name: &str| (name == "AWS_DEFAULT_REGION").then(|| "us-west-2".to_owned());
            region(&Config::parse(toml, [], "".as_ref()).unwrap().kafka, &variables).ok()
        };
        for (toml, expected) in [
            ("kafka.brokers = 'b-1.kafka.abc123.c2.kafka.eu-west-1.amazonaws.com:9098'", Some("eu-west-1")),
            (
                "kafka.brokers = 'boot-ab.c1.kafka-serverless.ap-south-1.amazonaws.com:9098'",
                Some("ap-south-1"),
            ),
            ("kafka.brokers = 'kafka.corp.example:9098'", Some("us-west-2")),
            ("kafka.brokers = 'b.kafka.eu-west-1.amazonaws.com'\nkafka.aws.region = 'x-1'", Some("x-1")),
            ("kafka.aws.region = 'example.com/'", None),
        ] {
            assert_eq!(region(toml).as_deref(), expected, "{toml}");
        }
    }
}
