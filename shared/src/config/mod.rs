//! Settings: their shape and defaults here, reading in `load`, cross-checks in `validate`.
//!
//! docs/configuration.md describes each key.

mod directory;
mod load;
#[cfg(test)]
pub(crate) mod reference;
mod validate;
mod values;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use secrecy::SecretString;
use serde::Deserialize;
use url::Url;

pub use self::detect::{AlertSeverity, AlertWebhook, Detect, Playbook, PlaybookMode};
pub use self::directory::DirectoryKind;
pub use self::load::ConfigArg;
use crate::directory::Factor;

/// The window of the account limit.
pub const DAY: Duration = Duration::from_hours(24);

/// Declares a section whose keys all have defaults and which refuses unknown keys.
macro_rules! section {
    ($(#[$doc:meta])* $name:ident { $($(#[$meta:meta])* $key:ident: $type:ty = $default:expr),* $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name {
            $($(#[$meta])* pub $key: $type,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }

        #[cfg(test)]
        impl $crate::config::reference::Section for $name {
            #[allow(unused_imports, clippy::needless_borrow, reason = "the borrows choose among the traits")]
            fn list(&self, prefix: &str, values: &mut $crate::config::reference::Values) {
                use $crate::config::reference::{AsDebug, AsSection, AsVariant, Field};
                $((&&&Field(&self.$key)).note(format!("{prefix}{}", stringify!($key)), values);)*
            }
        }
    };
}

// After `section!`, which they use.
pub mod audit;
mod detect;

const fn rate(count: u32) -> NonZeroU32 {
    NonZeroU32::new(count).expect("default rates are positive")
}

section!(Config {
    public_url: Option<Url> = None,
    data_dir: PathBuf = "data".into(),
    keys_dir: PathBuf = "keys".into(),
    brand: Brand = Brand::default(),
    http: Http = Http::default(),
    admin: Admin = Admin::default(),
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

section!(Brand {
    name: String = String::new(),
    color: String = "#1d4ed8".into(),
    language: String = "en".into(),
    settings_url: Option<Url> = None,
    support_url: Option<Url> = None,
    logo_file: Option<PathBuf> = None,
    css_file: Option<PathBuf> = None,
});

section!(Http {
    listen: SocketAddr = (Ipv4Addr::LOCALHOST, 8080).into(),
    #[serde(deserialize_with = "values::networks")]
    trusted_proxies: Vec<IpNet> = Vec::new(),
    #[serde(deserialize_with = "values::list")]
    cors_origins: Vec<String> = Vec::new(),
});

section!(Admin { listen: SocketAddr = (Ipv4Addr::LOCALHOST, 9090).into() });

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
    partitions: NonZeroU32 = rate(6),
    replication_factor: Option<NonZeroU32> = None,
    #[serde(deserialize_with = "values::properties")]
    properties: BTreeMap<String, SecretString> = BTreeMap::new(),
});

section!(Requests {
    #[serde(deserialize_with = "values::duration")]
    max_age: Duration = Duration::from_hours(1),
    require_signature: bool = false,
});

section!(Directory {
    kind: Option<DirectoryKind> = None,
    url: Option<Url> = None,
    realm: Option<String> = None,
    client_id: Option<String> = None,
    secret: Option<SecretString> = None,
    allow_plaintext: bool = false,
    ca_file: Option<PathBuf> = None,
    #[serde(deserialize_with = "values::duration")]
    timeout: Duration = Duration::from_secs(5),
    file: Option<PathBuf> = None,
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

section!(Smtp {
    url: Option<SecretString> = None,
    username: Option<String> = None,
    password: Option<SecretString> = None,
    username_file: Option<PathBuf> = None,
    password_file: Option<PathBuf> = None,
    fallback: Relay = Relay::default(),
    allow_plaintext: bool = false,
    ca_file: Option<PathBuf> = None,
    #[serde(deserialize_with = "values::duration")]
    timeout: Duration = Duration::from_secs(30),
    connections: NonZeroU32 = rate(32),
});

section!(Relay {
    url: Option<SecretString> = None,
    username: Option<String> = None,
    password: Option<SecretString> = None,
    username_file: Option<PathBuf> = None,
    password_file: Option<PathBuf> = None,
});

impl Smtp {
    /// Its keys stand directly in `[smtp]`, since most installations have no other.
    pub fn primary(&self) -> Relay {
        let Self { url, username, password, username_file, password_file, .. } = self.clone();
        Relay { url, username, password, username_file, password_file }
    }
}

section!(Mail {
    from: Option<String> = None,
    return_path: Option<String> = None,
    link_template: Option<String> = None,
    templates_dir: Option<PathBuf> = None,
    bimi_selector: Option<String> = None,
    dkim: Dkim = Dkim::default(),
    #[serde(deserialize_with = "values::duration")]
    suppress_for: Duration = DAY * 7,
});

section!(Dkim {
    domain: Option<String> = None,
    selector: Option<String> = None,
    key_file: Option<PathBuf> = None,
    second_selector: Option<String> = None,
    second_key_file: Option<PathBuf> = None,
});

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CaptchaProvider {
    Altcha,
    Turnstile,
    Hcaptcha,
    Recaptcha,
}

section!(Captcha {
    provider: CaptchaProvider = CaptchaProvider::Altcha,
    always: bool = false,
    cost: NonZeroU32 = rate(10_000),
    site_key: Option<String> = None,
    secret: Option<SecretString> = None,
    verify_url: Option<Url> = None,
});

section!(Reputation {
    #[serde(deserialize_with = "values::list")]
    lists: Vec<String> = Vec::new(),
    #[serde(deserialize_with = "values::duration")]
    refresh: Duration = Duration::from_hours(1),
});

section!(Risk {
    step_up_at: u8 = 30,
    high_at: u8 = 60,
    network_per_hour: NonZeroU32 = rate(10),
    weights: RiskWeights = RiskWeights::default(),
});

section!(RiskWeights {
    listed_network: u8 = 40,
    network_velocity: u8 = 20,
    account_velocity: u8 = 15,
    earlier_report: u8 = 30,
    missing_context: u8 = 10,
    attack_in_progress: u8 = 30,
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
});

section!(Password { min_length: usize = 15 });

section!(Limits {
    listed: ListedLimit = ListedLimit::default(),
    factors: FactorLimit = FactorLimit::default(),
    account: AccountLimit = AccountLimit::default(),
    ip: IpLimit = IpLimit::default(),
    subnet: SubnetLimit = SubnetLimit::default(),
    redeem: RedeemLimit = RedeemLimit::default(),
    caller: CallerLimit = CallerLimit::default(),
    directory: DirectoryLimit = DirectoryLimit::default(),
    mint: MintLimit = MintLimit::default(),
    mail: MailLimit = MailLimit::default(),
    audit: AuditLimit = AuditLimit::default(),
    siem: audit::SiemLimit = audit::SiemLimit::default(),
});

section!(AccountLimit {
    max: NonZeroU32 = rate(3),
    #[serde(deserialize_with = "values::duration")]
    cooldown: Duration = Duration::from_secs(60),
});

section!(IpLimit { per_hour: NonZeroU32 = rate(20), escalate_after: NonZeroU32 = rate(30) });

section!(ListedLimit { per_hour: NonZeroU32 = rate(5) });

section!(FactorLimit { wrong_per_day: NonZeroU32 = rate(15) });

section!(SubnetLimit { per_hour: NonZeroU32 = rate(200) });

section!(RedeemLimit { per_minute: NonZeroU32 = rate(120) });

section!(CallerLimit { per_second: NonZeroU32 = rate(1000) });

section!(DirectoryLimit { per_second: NonZeroU32 = rate(5000) });

section!(MintLimit { per_second: NonZeroU32 = rate(5000) });

section!(MailLimit { per_second: NonZeroU32 = rate(500), domain_per_second: Option<NonZeroU32> = None, per_day: NonZeroU32 = rate(1_000_000) });

section!(AuditLimit { per_second: NonZeroU32 = rate(100_000) });

impl Config {
    /// `public_url` without a trailing slash, for the stages that cannot work without one.
    pub fn public_base(&self) -> anyhow::Result<&str> {
        let url = self.public_url.as_ref().ok_or_else(|| anyhow::anyhow!("`public_url` is not set"))?;
        Ok(url.as_str().trim_end_matches('/'))
    }

    pub fn directory_file(&self) -> PathBuf {
        self.directory.file.clone().unwrap_or_else(|| self.data_dir.join("accounts.sqlite"))
    }

    /// Every fact in an account's state lapses within this long, so a rebuild reads no further back.
    pub fn horizon(&self) -> Duration {
        DAY + self.token.ttl + self.token.clock_skew
    }
}
