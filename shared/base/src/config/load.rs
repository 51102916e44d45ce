//! Reads the TOML file and lays `RESETD_…` variables over it.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use config::{ConfigError, Environment, File, FileFormat};
use resetd_model::encoding;
use resetd_model::network::is_url;
use secrecy::ExposeSecret;

use super::Config;

const DEFAULT_FILE: &str = "resetd.toml";

/// The flag that every program takes.
#[derive(clap::Args)]
pub struct ConfigArg {
    /// The configuration file [default: ./resetd.toml, if it exists]
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
}

impl ConfigArg {
    pub fn load(&self) -> anyhow::Result<Config> {
        let default = Path::new(DEFAULT_FILE);
        Config::load(self.config.as_deref().or(default.exists().then_some(default)))
    }
}

impl Config {
    pub fn load(file: Option<&Path>) -> anyhow::Result<Self> {
        let variables = std::env::vars_os()
            .map(|(name, value)| (name.to_string_lossy().into_owned(), value.to_string_lossy().into_owned()));
        let Some(file) = file else {
            return Self::parse("", variables, Path::new("")).context("bad configuration");
        };
        let bytes = std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
        encoding::decode(&bytes)
            .map_err(anyhow::Error::from)
            .and_then(|text| Self::parse(&text, variables, file.parent().unwrap_or(Path::new(""))))
            .with_context(|| format!("bad configuration in {} or a RESETD_ variable", file.display()))
    }

    /// Relative paths are taken from `base`.
    pub fn parse(
        toml: &str,
        variables: impl IntoIterator<Item = (String, String)>,
        base: &Path,
    ) -> anyhow::Result<Self> {
        let toml = toml.trim_start_matches('\u{feff}');
        let variables: Vec<_> =
            variables.into_iter().filter(|(name, _)| name.starts_with("RESETD_")).collect();
        Self::merge(toml, &variables, base).map_err(|error| match line_at_fault(toml, &variables, &error) {
            Some(line) => error.context(format!("line {line}")),
            None => error,
        })
    }

    fn merge(toml: &str, variables: &[(String, String)], base: &Path) -> anyhow::Result<Self> {
        let variables = Environment::with_prefix("RESETD")
            .prefix_separator("_")
            .separator("__")
            .source(Some(variables.iter().cloned().collect()))
            .ignore_empty(true);
        let file = File::from_str(toml, FileFormat::Toml);
        let merged = config::Config::builder().add_source(file).add_source(variables).build();
        let merged = merged.and_then(super::limits::move_fraction).map_err(|error| syntax_error(&error))?;
        let mut config: Self = match serde_path_to_error::deserialize(merged) {
            Ok(config) => config,
            Err(error) => {
                let (key, cause) = (error.path().to_string(), cause(error.inner()));
                // The parser of URLs ends with the value, and a webhook's URL is often its secret.
                let cause = cause
                    .split_once(": \"")
                    .filter(|_| key.ends_with("url"))
                    .map_or(&*cause, |(start, _)| start);
                let hint =
                    if cause.starts_with("relative URL") { "; write it as SCHEME://HOST/…" } else { "" };
                bail!("`{key}`: {cause}{hint}")
            }
        };
        config.anchor_paths(base);
        if config.brand.name.is_empty() {
            config.brand.name =
                config.public_url.as_ref().and_then(|url| url.host_str()).unwrap_or("resetd").to_owned();
        }
        config.validate()?;
        Ok(config)
    }

    /// Makes every path relative to the configuration file.
    fn anchor_paths(&mut self, base: &Path) {
        let anchor = |path: &mut PathBuf| *path = base.join(&path);
        let Self { brand, directory, smtp, mail, captcha, reputation, audit, siem, detect, .. } = self;
        let files = [
            &mut self.kafka.oauth.token_file,
            &mut self.kafka.aws.access_key_id_file,
            &mut self.kafka.aws.secret_access_key_file,
            &mut self.kafka.aws.session_token_file,
            &mut directory.file,
            &mut directory.secret_file,
            &mut directory.sql.pepper_file,
            &mut directory.webhook.secret_file,
            &mut smtp.ca_file,
            &mut smtp.url_file,
            &mut smtp.username_file,
            &mut smtp.password_file,
            &mut smtp.fallback.url_file,
            &mut smtp.fallback.username_file,
            &mut smtp.fallback.password_file,
            &mut smtp.oauth.client_secret_file,
            &mut smtp.fallback.oauth.client_secret_file,
            &mut mail.templates_dir,
            &mut mail.dkim.key_file,
            &mut mail.dkim.second_key_file,
            &mut captcha.secret_file,
            &mut audit.segments.dir,
            &mut siem.ca_file,
            &mut siem.syslog.cert_file,
            &mut siem.syslog.key_file,
            &mut siem.http.authorization_file,
            &mut siem.splunk.token_file,
            &mut siem.elastic.api_key_file,
            &mut siem.datadog.api_key_file,
            &mut audit.segments.s3.access_key_id_file,
            &mut audit.segments.s3.secret_access_key_file,
            &mut audit.segments.s3.session_token_file,
            &mut self.console.oidc.client_secret_file,
            &mut detect.webhook.secret_file,
        ];
        files.into_iter().chain(brand.files()).flatten().for_each(anchor);
        self.apps.values_mut().for_each(|app| app.anchor_paths(base));
        self.password.breached.file.iter_mut().for_each(anchor);
        directory.anchor_sqlite_file(base);
        directory.webhook.connection_files().into_iter().flatten().for_each(anchor);
        let of_connections = [
            directory.connection_files(),
            self.kafka.oauth.connection_files(),
            self.kafka.aws.connection_files(),
            smtp.oauth.connection_files(),
            smtp.fallback.oauth.connection_files(),
            captcha.connection_files(),
            self.password.breached.connection_files(),
            reputation.connection_files(),
            siem.http.connection_files(),
            siem.splunk.connection_files(),
            siem.elastic.connection_files(),
            siem.datadog.connection_files(),
            audit.segments.s3.connection_files(),
            self.console.oidc.connection_files(),
            detect.webhook.connection_files(),
        ];
        of_connections.into_iter().flatten().flatten().for_each(anchor);
        let registry = &mut self.kafka.schema_registry;
        registry.connection_files().into_iter().flatten().for_each(anchor);
        [&mut registry.password_file, &mut registry.token_file].into_iter().flatten().for_each(anchor);
        [&mut self.data_dir, &mut self.keys_dir].into_iter().for_each(anchor);
        for list in self.reputation.lists.iter_mut().filter(|list| !is_url(list)) {
            *list = base.join(&list).display().to_string();
        }
        for (_, path) in self.kafka.properties.iter_mut().filter(|(name, _)| name.ends_with("_file")) {
            *path = base.join(path.expose_secret()).display().to_string().into();
        }
    }
}

/// The line that sets the key with which a complaint begins, unless a variable outranks it.
/// The parser keeps no positions, so a key inside an inline table has none.
fn line_at_fault(toml: &str, variables: &[(String, String)], error: &anyhow::Error) -> Option<usize> {
    let complaint = error.to_string();
    let (key, _) = complaint.strip_prefix('`')?.split_once('`')?;
    let variable = format!("RESETD_{}", key.replace('.', "__"));
    if variables.iter().any(|(name, value)| name.eq_ignore_ascii_case(&variable) && !value.is_empty()) {
        return None;
    }
    let bare = |name: &str| name.replace([' ', '\t', '"', '\'', '['], "");
    let mut section = String::new();
    let sets_it = |line: &str| match line.trim_start().strip_prefix('[').and_then(|rest| rest.split_once(']'))
    {
        Some((name, _)) => {
            section = bare(name) + ".";
            bare(name) == key
        }
        None => line.split_once('=').is_some_and(|(name, _)| section.clone() + &bare(name) == key),
    };
    toml.lines().position(sets_it).map(|index| index + 1)
}

/// Keeps the position and the complaint but drops the quoted line, which may hold a secret.
fn syntax_error(error: &ConfigError) -> anyhow::Error {
    let text = error.to_string();
    let is_quote =
        |line: &&str| line.trim_start_matches(|c: char| c.is_ascii_digit() || c == ' ').starts_with('|');
    let (quotes, words): (Vec<_>, Vec<_>) = text.lines().filter(|line| !line.is_empty()).partition(is_quote);
    // What a web page or a word processor leaves in a line looks right to whoever reads it.
    let hint = match quotes.concat() {
        line if line.contains('\u{a0}') => "; the line has a no-break space, so type its spaces again",
        line if line.contains(['“', '”', '„', '‘', '’']) => {
            "; the line has curly quotes, so type straight ones"
        }
        line if line.contains("```") => "; remove the Markdown fence",
        _ => "",
    };
    anyhow!("{}{hint}", words.join(": "))
}

fn cause(error: &ConfigError) -> String {
    match error {
        ConfigError::At { error, .. } => cause(error),
        ConfigError::Type { expected, .. } => format!("expected {expected}"),
        other => other.to_string().replace("unknown field", "unknown key"),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn parse(toml: &str, variables: &[(&str, &str)]) -> anyhow::Result<Config> {
        Config::parse(
            toml,
            variables.iter().map(|(k, v)| (k.to_string(), v.to_string())),
            Path::new("/etc/resetd"),
        )
    }

    fn refusal(toml: &str, variables: &[(&str, &str)]) -> String {
        format!("{:#}", parse(toml, variables).err().unwrap())
    }

    #[test]
    fn variables_outrank_the_file() {
        let config = parse(
            "\u{feff}public_url = 'https://a.example'\r\n[limits.ip]\r\nper_hour = 1\r\n",
            &[
                ("RESETD_PUBLIC_URL", "https://b.example/"),
                ("RESETD_LIMITS__IP__PER_HOUR", "7"),
                ("RESETD_LIMITS__ACCOUNT__COOLDOWN", "0s"),
                ("RESETD_HTTP__TRUSTED_PROXIES", "10.0.0.0/8, ::1"),
                ("RESETD_DETECT__ENABLED", "false"),
                ("RESETD_SMTP__PASSWORD", "007"),
                ("PATH", "/bin"),
            ],
        )
        .unwrap();
        assert_eq!(config.public_base().unwrap(), "https://b.example");
        assert_eq!(config.limits.ip.per_hour.get(), 7);
        assert_eq!(config.limits.account.cooldown, Duration::ZERO);
        assert_eq!(config.http.trusted_proxies.len(), 2);
        assert_eq!(config.smtp.password.unwrap().expose_secret(), "007");
        assert_eq!(config.data_dir, Path::new("/etc/resetd/data"));
    }

    #[test]
    fn every_spelling_of_a_kafka_property_reaches_librdkafka() {
        let toml = "[kafka.properties]\n'sasl.username' = 'a'\n'sasl.password' = 'old'\nlinger.ms = 5\n";
        let config = parse(toml, &[("RESETD_KAFKA__PROPERTIES__SASL_PASSWORD", "new")]).unwrap();
        let found: Vec<_> =
            config.kafka.properties.iter().map(|(k, v)| (k.as_str(), v.expose_secret())).collect();
        assert_eq!(found, [("linger.ms", "5"), ("sasl.password", "new"), ("sasl.username", "a")]);
    }

    #[test]
    fn a_kafka_property_can_come_from_a_file_in_every_spelling() {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("password"), "hunter2\n").unwrap();
        let variable = [("RESETD_KAFKA__PROPERTIES__SASL_PASSWORD_FILE".to_owned(), "password".to_owned())];
        let read = |toml: &str, variables: &[(String, String)]| {
            Config::parse(toml, variables.to_vec(), dir.path()).unwrap().kafka.read_properties()
        };
        for (toml, variables) in [
            ("kafka.properties.'sasl.password_file' = 'password'", &[][..]),
            ("kafka.properties.sasl.password_file = 'password'", &[]),
            ("", &variable),
        ] {
            let found = read(toml, variables).unwrap();
            let found: Vec<_> =
                found.iter().map(|(name, value)| (name.as_str(), value.expose_secret())).collect();
            assert_eq!(found, [("sasl.password", "hunter2")]);
        }
        let both = read("kafka.properties.'sasl.password' = 'other'", &variable).unwrap_err();
        assert!(both.to_string().contains("both set"), "{both}");
    }

    #[test]
    fn a_secret_given_twice_or_half_a_client_certificate_is_named() {
        for key in [
            "directory.secret",
            "captcha.secret",
            "detect.webhook.secret",
            "siem.http.authorization",
            "siem.splunk.token",
            "smtp.url",
            "smtp.fallback.url",
            "reputation.proxy",
        ] {
            let message = refusal(&format!("{key} = 'a'\n{key}_file = 'b'"), &[]);
            assert!(message.contains(&format!("`{key}` and `{key}_file` are both set")), "{message}");
        }
        for section in ["directory", "captcha", "reputation", "detect.webhook", "siem.http", "siem.splunk"] {
            let message = refusal(&format!("{section}.cert_file = 'a'"), &[]);
            assert!(message.contains(&format!("`{section}.key_file` go together")), "{message}");
        }
    }

    #[test]
    fn a_bad_setting_is_named() {
        for (toml, variables, expected) in [
            ("[limits.ip]\nper_our = 3", &[][..], "`limits.ip.per_our`: unknown key"),
            ("", &[("RESETD_SMTP__ULR", "x")], "`smtp.ulr`: unknown key"),
            ("token.ttl = 10", &[], "`token.ttl`: `10` is not a duration"),
            ("token.ttl = '16m'", &[], "`token.ttl` must be"),
            ("limits.ip.per_hour = 0", &[], "`limits.ip.per_hour`"),
            ("http.trusted_proxies = ['proxy']", &[], "`http.trusted_proxies`: `proxy` is not"),
            ("public_url = 'http://example.com'", &[], "`public_url` must use https"),
            ("console.oidc.issuer = 'https://example.com'", &[], "`console.url`"),
            ("audit.segments.s3.url = 'https://example.com/bucket'", &[], "s3://BUCKET/FOLDER"),
        ] {
            let message = refusal(toml, variables);
            assert!(message.contains(expected), "{message}");
        }
    }

    #[test]
    fn a_file_as_people_save_it_loads_or_is_refused_by_line_and_cause() {
        let dir = tempfile::tempdir().unwrap();
        let load = |bytes: &[u8]| {
            std::fs::write(dir.path().join("a.toml"), bytes).unwrap();
            Config::load(Some(&dir.path().join("a.toml"))).map_err(|error| format!("{error:#}"))
        };
        for bytes in encoding::as_people_save("# Zürich\n[brand]\nname = 'Bücher'\n") {
            assert_eq!(load(&bytes).unwrap().brand.name, "Bücher");
        }
        for (bytes, line, cause) in [
            (&b"[brand]\r\nname = 'B\xfccher'"[..], "line 2", "is not UTF-8"),
            ("[brand]\nname\u{a0}= 'a'".as_bytes(), "line 2", "no-break space"),
            ("[brand]\nname = “a”".as_bytes(), "line 2", "curly quotes"),
            (b"```toml\n[brand]\n```", "line 1", "Markdown fence"),
            (b"\n[Brand]\nname = 'a'", "line 2", "`Brand`: unknown key"),
            (b"[smtp]\ntimeout = '1s'\n[directory]\n# timeout = '1s'\ntimeout = '9h'", "line 5", "must be"),
            (b"[limits]\n\nip.per_hour = '2,000'", "line 3", "`limits.ip.per_hour`: expected"),
        ] {
            let message = load(bytes).err().unwrap();
            assert!(message.contains(line) && message.contains(cause), "{message}");
        }
        assert!(refusal("token.ttl = '1m'", &[("RESETD_TOKEN__TTL", "9h")]).starts_with("`token.ttl`"));
    }

    #[test]
    fn a_url_that_does_not_parse_is_not_repeated() {
        let message = refusal("detect.webhook.url = '127.0.0.1:1/hook?key=hunter2'", &[]);
        assert!(
            message.contains("`detect.webhook.url`: relative URL") && !message.contains("hunter2"),
            "{message}"
        );
    }

    #[test]
    fn a_syntax_error_gives_the_line_number_but_not_the_line() {
        let message = refusal("[smtp]\npassword = hunter2\n", &[]);
        assert!(message.contains("line 2") && !message.contains("hunter2"), "{message}");
    }
}
