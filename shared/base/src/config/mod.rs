//! Settings: their shape and defaults, with reading in `load` and cross-checks in `validate`. The
//! larger groups of sections have a file each.
//!
//! docs/configuration.md describes each key.

// First, so that the modules below can use its macro.
#[macro_use]
mod section;

mod abuse;
mod apps;
pub mod audit;
mod brand;
mod bucket;
mod connection;
mod console;
mod detect;
mod directory;
mod file;
mod kafka_login;
mod ldap;
mod limits;
mod load;
mod mail;
mod password;
#[cfg(test)]
pub(crate) mod reference;
mod schema_registry;
mod secret;
mod sql;
mod topics;
mod validate;
mod values;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use resetd_model::factor::Factor;
use resetd_model::risk::RiskWeights;
use resetd_model::time::DAY;
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use url::Url;

pub use self::abuse::{Captcha, CaptchaProvider, MAX_CAPTCHA_COST, Reputation};
pub use self::apps::{App, AppBrand, AppMail, Method};
pub use self::brand::Brand;
pub use self::bucket::S3;
pub use self::connection::{AwsLogin, Connection};
pub use self::console::{Console, Oidc};
pub use self::detect::{AlertSeverity, AlertWebhook, Detect, Playbook, PlaybookMode};
pub use self::directory::{Directory, DirectoryKind, DirectoryWebhook, Preset};
pub(crate) use self::file::read_named;
pub use self::kafka_login::{KafkaAws, KafkaOauth};
pub use self::ldap::Ldap;
pub use self::limits::{
    AccountLimit, AuditLimit, CallerLimit, DirectoryLimit, FactorLimit, IpLimit, Limits, ListedLimit,
    MailLimit, MintLimit, RedeemLimit, SubnetLimit,
};
pub use self::load::ConfigArg;
pub use self::mail::{Dkim, Mail, Relay, Smtp, SmtpOauth};
pub use self::password::{Breached, OnOutage, Password};
pub use self::schema_registry::SchemaRegistry;
pub use self::secret::{Secret, read_secret_file};
pub use self::sql::{Database, HashFormat, Sql, SqlColumns};
pub use self::topics::TopicNames;

const fn rate(count: u32) -> NonZeroU32 {
    NonZeroU32::new(count).expect("default rates are positive")
}

section!(Config {
    public_url: Option<Url> = None,
    data_dir: PathBuf = "data".into(),
    keys_dir: PathBuf = "keys".into(),
    replica: Option<String> = None,
    brand: Brand = Brand::default(),
    apps: BTreeMap<String, App> = BTreeMap::new(),
    http: Http = Http::default(),
    admin: Admin = Admin::default(),
    console: Console = Console::default(),
    logging: Logging = Logging::default(),
    log: Log = Log::default(),
    kafka: Kafka = Kafka::default(),
    requests: Requests = Requests::default(),
    directory: Directory = Directory::default(),
    token: Token = Token::default(),
    smtp: Smtp = Smtp::default(),
    mail: Mail = Mail::default(),
    captcha: Captcha = Captcha::default(),
    reputation: Reputation = Reputation::default(),
    risk: Risk = Risk::default(),
    step_up: StepUp = StepUp::default(),
    password: Password = Password::default(),
    audit: audit::Audit = audit::Audit::default(),
    siem: audit::Siem = audit::Siem::default(),
    limits: Limits = Limits::default(),
    detect: Detect = Detect::default(),
});

section!(Http {
    listen: SocketAddr = (Ipv4Addr::LOCALHOST, 8080).into(),
    #[serde(deserialize_with = "values::networks")]
    trusted_proxies: Vec<IpNet> = Vec::new(),
    client_ip_header: String = "X-Forwarded-For".into(),
    #[serde(deserialize_with = "values::list")]
    cors_origins: Vec<String> = Vec::new(),
});

section!(Admin {
    listen: SocketAddr = (Ipv4Addr::LOCALHOST, 9090).into(),
    #[serde(deserialize_with = "values::duration")]
    stall_after: Duration = Duration::from_mins(1),
});

section!(Logging { level: String = "info".into(), format: LogFormat = LogFormat::Json });

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LogFormat {
    Json,
    Text,
}

section!(Log {
    #[serde(deserialize_with = "values::duration")]
    retention: Duration = DAY * 7,
});

section!(Kafka {
    #[serde(deserialize_with = "values::list")]
    brokers: Vec<String> = Vec::new(),
    topic_prefix: String = "reset".into(),
    topics: TopicNames = TopicNames::default(),
    #[serde(deserialize_with = "values::topic_settings")]
    topic_settings: BTreeMap<String, String> = BTreeMap::new(),
    partitions: NonZeroU32 = rate(6),
    replication_factor: Option<NonZeroU32> = None,
    schema_registry: SchemaRegistry = SchemaRegistry::default(),
    #[serde(deserialize_with = "values::properties")]
    properties: BTreeMap<String, SecretString> = BTreeMap::new(),
    oauth: KafkaOauth = KafkaOauth::default(),
    aws: KafkaAws = KafkaAws::default(),
});

impl Kafka {
    /// With each `NAME_file` read into `NAME`.
    pub fn read_properties(&self) -> anyhow::Result<BTreeMap<String, SecretString>> {
        let read = |(name, value): (&String, &SecretString)| {
            let Some(name) = name.strip_suffix("_file") else { return Ok((name.clone(), value.clone())) };
            let (key, file) = (format!("kafka.properties.{name}"), Some(value.expose_secret().as_ref()));
            Ok((name.to_owned(), Secret { key, given: self.properties.get(name), file }.require()?))
        };
        self.properties.iter().map(read).collect()
    }
}

section!(Requests {
    #[serde(deserialize_with = "values::duration")]
    max_age: Duration = Duration::from_hours(1),
    require_signature: bool = false,
    usernames_on_form: bool = false,
});

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TokenAlgorithm {
    Hmac,
    Ed25519,
}

section!(Token {
    algorithm: TokenAlgorithm = TokenAlgorithm::Hmac,
    #[serde(deserialize_with = "values::duration")]
    ttl: Duration = Duration::from_mins(10),
    #[serde(deserialize_with = "values::duration")]
    clock_skew: Duration = Duration::from_secs(2),
    #[serde(deserialize_with = "values::duration")]
    claim_ttl: Duration = Duration::from_secs(20),
});

section!(Risk {
    step_up_at: u8 = 30,
    high_at: u8 = 60,
    network_per_hour: NonZeroU32 = rate(10),
    weights: RiskWeights = RiskWeights::default(),
});

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StepUpMode {
    /// An account with a factor always needs it.
    Always,
    Risk,
    /// An account without one cannot be reset.
    Required,
}

section!(StepUp {
    mode: StepUpMode = StepUpMode::Always,
    #[serde(deserialize_with = "values::factors")]
    order: Vec<Factor> = vec![Factor::Webauthn, Factor::Push, Factor::Totp],
    fallback_below: u8 = 60,
    rp_id: Option<String> = None,
    require_pin: bool = false,
    #[serde(deserialize_with = "values::duration")]
    waiver_wait: Duration = DAY,
    #[serde(deserialize_with = "values::duration")]
    waiver_lasts: Duration = DAY * 3,
});

impl Config {
    /// `public_url` without a trailing slash, for the stages that cannot work without one.
    pub fn public_base(&self) -> anyhow::Result<&str> {
        let url = self.public_url.as_ref().ok_or_else(|| anyhow::anyhow!("`public_url` is not set"))?;
        Ok(url.as_str().trim_end_matches('/'))
    }

    /// The path of `public_url` without a trailing slash, and so usually empty.
    pub fn public_path(&self) -> &str {
        self.public_url.as_ref().map_or("", |url| url.path().trim_end_matches('/'))
    }

    pub fn directory_file(&self) -> PathBuf {
        self.directory.file.clone().unwrap_or_else(|| self.data_dir.join("accounts.sqlite"))
    }

    /// How much sending the mailer should have in hand, so that a link arrives with most of its life.
    pub fn longest_mail_queue(&self) -> Duration {
        self.token.ttl / 8
    }

    /// Every fact in an account's state lapses within this long, so a rebuild reads no further back.
    pub fn horizon(&self) -> Duration {
        DAY + self.token.ttl + self.token.clock_skew
    }
}
