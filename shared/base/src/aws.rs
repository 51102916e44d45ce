//! AWS credentials, from the settings or from what the environment names.
//!
//! Nothing is searched for: neither `~/.aws` nor the instance metadata address is ever tried.

use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::{Context, bail, ensure};
use aws_credential_types::Credentials;
use reqwest::{Client, header};
use resetd_model::network::is_protected;
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;
use url::Url;

use crate::config::{AwsLogin, Connection, Secret, read_secret_file};
use crate::http::client;
use crate::oauth;

const IDENTITY_FILE: &str = "AWS_WEB_IDENTITY_TOKEN_FILE";
const AUTHORIZATION_FILE: &str = "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE";
const ECS_AGENT: &str = "169.254.170.2";
/// Of ECS and of EKS Pod Identity. AWS's libraries send plain http to these too.
const AGENTS: [&str; 3] = [ECS_AGENT, "169.254.170.23", "[fd00:ec2::23]"];

/// Looks up an environment variable.
pub type Variables<'a> = &'a dyn Fn(&str) -> Option<String>;

pub enum Provider {
    Settings,
    Environment(Credentials),
    /// EKS's IAM roles for service accounts: STS trades the pod's token for credentials.
    WebIdentity {
        client: Client,
        sts: Url,
        token_file: PathBuf,
        role: String,
        session: String,
    },
    /// An ECS task's role, or EKS Pod Identity.
    Container {
        client: Client,
        url: Url,
        token_file: Option<PathBuf>,
        token: Option<SecretString>,
    },
}

impl Provider {
    /// The first that is configured, in the order of AWS's libraries. It makes no call.
    pub fn find(settings: &impl AwsLogin, region: &str, variables: Variables) -> anyhow::Result<Self> {
        if settings.keys().iter().any(|key| key.is_set()) {
            return from_settings(settings).map(|_| Self::Settings);
        }
        match (variables("AWS_ACCESS_KEY_ID"), variables("AWS_SECRET_ACCESS_KEY")) {
            (Some(id), Some(secret)) => {
                let session = variables("AWS_SESSION_TOKEN");
                return Ok(Self::Environment(credentials(&id, &secret, session.as_deref(), None)));
            }
            (None, None) => {}
            _ => bail!("AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY go together"),
        }
        if let Some(token_file) = variables(IDENTITY_FILE) {
            let sts = sts_url(region, variables)?;
            let client = client::builder(&settings.connection(Some(&sts)), oauth::DEADLINE)?;
            return Ok(Self::WebIdentity {
                client: client.pool_max_idle_per_host(0).build()?,
                sts,
                token_file: token_file.into(),
                role: variables("AWS_ROLE_ARN")
                    .with_context(|| format!("{IDENTITY_FILE} needs AWS_ROLE_ARN"))?,
                // It is part of the principal, which a broker does not let change on an open connection.
                session: variables("AWS_ROLE_SESSION_NAME").unwrap_or_else(|| "resetd".into()),
            });
        }
        let section = settings.connection(None).section;
        let url = container_url(variables)?.with_context(|| {
            format!(
                "there are no AWS credentials: set `{section}.access_key_id` and `{section}.secret_access_key`, \
                 or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give the EKS pod or ECS task a role. resetd reads \
                 neither ~/.aws nor an EC2 instance's profile"
            )
        })?;
        // The agent is on this machine, where no proxy can reach it.
        let proxy = Secret { key: String::new(), given: None, file: None };
        let client = client::builder(&Connection { proxy, ..settings.connection(None) }, oauth::DEADLINE)?;
        Ok(Self::Container {
            client: client.pool_max_idle_per_host(0).build()?,
            url,
            token_file: variables(AUTHORIZATION_FILE).map(PathBuf::from),
            token: variables("AWS_CONTAINER_AUTHORIZATION_TOKEN").map(SecretString::from),
        })
    }

    /// Each file is read anew, since Kubernetes renews those that it mounts.
    pub async fn credentials(&self, settings: &impl AwsLogin) -> anyhow::Result<Credentials> {
        let section = settings.connection(None).section;
        match self {
            Self::Settings => from_settings(settings),
            Self::Environment(credentials) => Ok(credentials.clone()),
            Self::WebIdentity { client, sts, token_file, role, session } => {
                let token = read_secret_file(IDENTITY_FILE, token_file)?;
                assume_role(section, client, sts, token.expose_secret().trim(), role, session).await
            }
            Self::Container { client, url, token_file, token } => {
                let renewed = token_file.as_ref().map(|path| read_secret_file(AUTHORIZATION_FILE, path));
                let token = renewed.transpose()?.or_else(|| token.clone());
                ask_agent(section, client, url, token.as_ref().map(|token| token.expose_secret().trim()))
                    .await
            }
        }
    }
}

fn credentials(id: &str, secret: &str, session: Option<&str>, expiry: Option<SystemTime>) -> Credentials {
    Credentials::new(id.trim(), secret.trim(), session.map(|token| token.trim().to_owned()), expiry, "resetd")
}

fn from_settings(settings: &impl AwsLogin) -> anyhow::Result<Credentials> {
    let [id, secret, session] = settings.keys();
    let (id, secret, session) = (id.require()?, secret.require()?, session.read()?);
    let session = session.as_ref().map(|token| token.expose_secret());
    Ok(credentials(id.expose_secret(), secret.expose_secret(), session, None))
}

fn sts_url(region: &str, variables: Variables) -> anyhow::Result<Url> {
    let domain = if region.starts_with("cn-") { "amazonaws.com.cn" } else { "amazonaws.com" };
    let url = variables("AWS_ENDPOINT_URL_STS").or_else(|| variables("AWS_ENDPOINT_URL"));
    let url = Url::parse(&url.unwrap_or_else(|| format!("https://sts.{region}.{domain}/")));
    url.ok().filter(is_protected).context("AWS_ENDPOINT_URL_STS must use https, unless its host is loopback")
}

fn container_url(variables: Variables) -> anyhow::Result<Option<Url>> {
    if let Some(path) = variables("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI") {
        ensure!(path.starts_with('/'), "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI must start with a slash");
        return Ok(Some(Url::parse(&format!("http://{ECS_AGENT}{path}"))?));
    }
    let Some(url) = variables("AWS_CONTAINER_CREDENTIALS_FULL_URI") else { return Ok(None) };
    let is_agent =
        |url: &Url| url.scheme() == "http" && url.host_str().is_some_and(|host| AGENTS.contains(&host));
    let url = Url::parse(&url).ok().filter(|url| is_protected(url) || is_agent(url));
    url.map(Some).context(
        "AWS_CONTAINER_CREDENTIALS_FULL_URI must use https, unless its host is loopback or the agent of ECS or EKS",
    )
}

async fn assume_role(
    section: &str,
    client: &Client,
    sts: &Url,
    token: &str,
    role: &str,
    session: &str,
) -> anyhow::Result<Credentials> {
    let fields = [
        ("Action", "AssumeRoleWithWebIdentity"),
        ("Version", "2011-06-15"),
        ("RoleArn", role),
        ("RoleSessionName", session),
        ("WebIdentityToken", token),
    ];
    let server = format!("AWS STS at {}", sts.origin().ascii_serialization());
    let sent = oauth::send(section, oauth::with_form(client.post(sts.clone()), fields)).await;
    let (status, body) = sent.with_context(|| format!("cannot ask {server} for credentials"))?;
    let xml = String::from_utf8_lossy(&body);
    let field = |name: &str| element(&xml, name);
    if !status.is_success() {
        let words = ["Code", "Message"].into_iter().filter_map(field).collect::<Vec<_>>().join(": ");
        bail!("{server} answered {status}: {}", oauth::quote(&words, &[token]));
    }
    temporary(field, "SessionToken").with_context(|| format!("{server} answered with no credentials"))
}

async fn ask_agent(
    section: &str,
    client: &Client,
    url: &Url,
    token: Option<&str>,
) -> anyhow::Result<Credentials> {
    let request = token
        .into_iter()
        .fold(client.get(url.clone()), |request, token| request.header(header::AUTHORIZATION, token));
    let server = format!("the container credentials endpoint at {}", url.origin().ascii_serialization());
    let (status, body) =
        oauth::send(section, request).await.with_context(|| format!("cannot ask {server}"))?;
    if !status.is_success() {
        // ECS words a refusal in JSON, and the agent of EKS in plain text.
        bail!(
            "{server} answered {status}: {}",
            oauth::quote(String::from_utf8_lossy(&body).trim(), token.as_slice())
        );
    }
    let answer: Value = serde_json::from_slice(&body).unwrap_or_default();
    temporary(|name| answer[name].as_str().map(str::to_owned), "Token")
        .with_context(|| format!("{server} answered with no credentials"))
}

/// STS and the agents name their fields alike, apart from the session token.
fn temporary(field: impl Fn(&str) -> Option<String>, session: &str) -> Option<Credentials> {
    let field = |name: &str| field(name).filter(|value| !value.trim().is_empty());
    let expiry = field("Expiration").and_then(|time| humantime::parse_rfc3339_weak(time.trim()).ok());
    Some(credentials(&field("AccessKeyId")?, &field("SecretAccessKey")?, field(session).as_deref(), expiry))
}

/// What is inside each element of that name. Those that are asked of STS and S3 have no attributes, and none is
/// inside another of its name.
pub fn elements<'a>(xml: &'a str, name: &str) -> Vec<&'a str> {
    let (start, end) = (format!("<{name}>"), format!("</{name}>"));
    xml.split(&start).skip(1).filter_map(|rest| Some(rest.split_once(&end)?.0)).collect()
}

/// The text of the first.
pub fn element(xml: &str, name: &str) -> Option<String> {
    let text = *elements(xml, name).first()?;
    let entities = [("&lt;", "<"), ("&gt;", ">"), ("&quot;", "\""), ("&apos;", "'"), ("&amp;", "&")];
    Some(entities.iter().fold(text.to_owned(), |text, (entity, plain)| text.replace(entity, plain)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// These only choose a URL; nothing is called.
    #[test]
    fn credentials_are_asked_for_only_where_they_stay_private() {
        let only = |known: &'static str, value: &'static str| {
            move |name: &str| name.ends_with(known).then(|| value.to_owned())
        };
        for (name, value, expected) in [
            ("RELATIVE_URI", "/v2/credentials/1", Some("http://169.254.170.2/v2/credentials/1")),
            ("RELATIVE_URI", "@example.com/", None),
            (
                "FULL_URI",
                "http://169.254.170.23/v1/credentials",
                Some("http://169.254.170.23/v1/credentials"),
            ),
            ("FULL_URI", "http://[fd00:ec2::23]/v1", Some("http://[fd00:ec2::23]/v1")),
            ("FULL_URI", "https://example.com/", Some("https://example.com/")),
            ("FULL_URI", "http://example.com/", None),
        ] {
            let url = container_url(&only(name, value)).ok().flatten();
            assert_eq!(url.as_ref().map(Url::as_str), expected);
        }
        assert!(container_url(&|_| None).unwrap().is_none());
        assert_eq!(sts_url("eu-west-1", &|_| None).unwrap().as_str(), "https://sts.eu-west-1.amazonaws.com/");
        assert!(sts_url("eu-west-1", &only("URL_STS", "http://example.com")).is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(15), failure_persistence: None, ..Default::default() })]

        #[test]
        fn an_element_gives_back_its_text_and_nothing_if_cut_short(text in "(&lt;|</A>|[<>&;é+/=a]){0,12}", cut in 1..5usize) {
            let xml = format!("<AB>x</AB><A>{}</A>", text.replace('&', "&amp;").replace('<', "&lt;"));
            prop_assert_eq!(element(&xml, "A"), Some(text));
            prop_assert_eq!(element(&xml[..xml.len() - cut], "A"), None);
        }
    }
}
