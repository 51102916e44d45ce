//! `resetd doctor`: would the stages start and do their jobs here, and if not, what is there to fix?
//!
//! It sends no mail, writes no record and makes no database, so it can run beside the service.

mod destinations;
mod directory;
mod keys;
mod log;
mod pages;

use resetd_audit_sink::incident::AccountName;
use resetd_base::config::{Config, ConfigArg};
use resetd_mailer_worker::doctor::{self, Finding, Level};
use resetd_model::network::{is_loopback_host, is_url};
use resetd_runtime::reputation;

use crate::common::installation;
use crate::common::output::Json;
use crate::setup::findings;
use crate::setup::mail::Recipient;

#[derive(clap::Args)]
#[command(mut_args(Json::help(Json::ONE_OBJECT)))]
pub struct Options {
    /// Check only what this stage needs
    #[arg(long)]
    stage: Option<Stage>,
    /// Spend this fresh solution from /forgot, to prove a CAPTCHA provider's keys and host name
    #[arg(long, value_name = "RESPONSE", allow_hyphen_values = true)]
    captcha_solution: Option<String>,
    /// Only show what resetd sees of this account: an address, a user id or a user name
    #[arg(long, value_name = "WHO", conflicts_with_all = ["stage", "captcha_solution"])]
    account: Option<AccountName>,
    #[command(flatten)]
    recipient: Recipient,
    #[command(flatten)]
    json: Json,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Stage {
    Ingest,
    TokenWorker,
    MailerWorker,
    AuditSink,
}

struct Examination<'a> {
    config: &'a Config,
    only: Option<Stage>,
    findings: Vec<Finding>,
}

pub async fn run(options: Options, arg: &ConfigArg) -> anyhow::Result<()> {
    let config = match installation::load(arg) {
        Ok(config) => options.recipient.apply(config),
        Err(error) => {
            let finding = Finding { level: Level::Fix, subject: "config", text: format!("{error:#}") };
            return findings::report(&[finding], options.json);
        }
    };
    let mut examination = Examination { config: &config, only: options.stage, findings: Vec::new() };
    if let Some(name) = &options.account {
        examination.account(name).await;
        return findings::report(&examination.findings, options.json);
    }
    examination.settings();
    examination.data_dir();
    let control = examination.log();
    control.iter().for_each(|control| examination.tied_callers(control));
    examination.keys(&control.unwrap_or_default());
    if examination.covers(&[Stage::Ingest, Stage::TokenWorker]) {
        examination.lists().await;
        examination.directory().await;
    }
    examination.schema_registry().await;
    examination.captcha(options.captcha_solution.as_deref()).await;
    if examination.covers(&[Stage::Ingest]) {
        examination.breach_corpus().await;
    }
    examination.webhook();
    if examination.covers(&[Stage::MailerWorker]) {
        examination.smtp().await;
    }
    if examination.covers(&[Stage::AuditSink]) {
        examination.bucket();
        examination.sign_in().await;
        examination.siem_certificates();
        match resetd_audit_sink::forward::check_destinations(&config) {
            Ok(0) => {}
            Ok(count) => examination
                .conclude("SIEM", format!("the settings of {count} destination(s) load; nothing was sent")),
            Err(error) => examination.note(Level::Fix, "SIEM", format!("{error:#}")),
        }
    }
    findings::report(&examination.findings, options.json)
}

impl Examination<'_> {
    fn covers(&self, stages: &[Stage]) -> bool {
        self.only.is_none_or(|only| stages.contains(&only))
    }

    fn note(&mut self, level: Level, subject: &'static str, text: impl Into<String>) {
        self.findings.push(Finding { level, subject, text: text.into() });
    }

    /// Says that all is well with a subject, unless something about it is to be fixed.
    fn conclude(&mut self, subject: &'static str, text: impl Into<String>) {
        if !self.findings.iter().any(|finding| finding.subject == subject && finding.level == Level::Fix) {
            self.note(Level::Ok, subject, text);
        }
    }

    /// Those that load, and yet would stop a stage or harm its users.
    fn settings(&mut self) {
        let (config, has_pages) = (self.config, self.covers(&[Stage::Ingest]));
        let mut say = |level: Level, text: &str| self.note(level, "config", text);
        if config.logging.level.parse::<tracing::Level>().is_err() {
            say(Level::Fix, "`logging.level` must be error, warn, info, debug or trace");
        }
        let is_local = config.public_url.as_ref().and_then(|url| url.host_str()).map(is_loopback_host);
        if has_pages && is_local == Some(false) && config.http.trusted_proxies.is_empty() {
            say(
                Level::Warn,
                "set `http.trusted_proxies` to your TLS proxy, or all its users share one limit",
            );
        }
        match is_local {
            _ if !self.covers(&[Stage::Ingest, Stage::MailerWorker]) => {}
            None => self.note(Level::Fix, "config", "set `public_url` to where people reach the pages"),
            Some(true) => self.note(
                Level::Warn,
                "config",
                "`public_url` is loopback, so links work only on this machine",
            ),
            Some(false) => {}
        }
        if has_pages {
            self.pages();
        }
        self.conclude("config", "every setting is known and valid");
    }

    fn data_dir(&mut self) {
        let dir = &self.config.data_dir;
        if self.only == Some(Stage::Ingest) && !self.config.kafka.brokers.is_empty() {
            return;
        }
        // A stage makes the folder if it is missing.
        let existing = dir.ancestors().find(|path| path.exists()).unwrap_or(".".as_ref());
        match tempfile::tempfile_in(existing) {
            Ok(_) => self.note(Level::Ok, "files", format!("{} is writable", dir.display())),
            Err(error) => self.note(
                Level::Fix,
                "files",
                format!(
                    "cannot write in {}: {error}; give it to this user, or change `data_dir`",
                    dir.display()
                ),
            ),
        }
    }

    async fn lists(&mut self) {
        let settings = &self.config.reputation;
        for (index, source) in settings.lists.iter().enumerate() {
            // A URL may hold a key, and its outage does not stop a stage.
            let (name, failure) = match is_url(source) {
                true if reputation::client(source, settings).is_err() => {
                    (format!("`reputation.lists[{index}]`"), Level::Fix)
                }
                true => (format!("`reputation.lists[{index}]`"), Level::Warn),
                false => (source.clone(), Level::Fix),
            };
            match reputation::count_ranges_with(source, settings).await {
                Ok(count) => self.note(Level::Ok, "lists", format!("{name} has {count} ranges")),
                Err(error) => self.note(failure, "lists", format!("cannot use {name}: {error:#}")),
            }
        }
    }

    async fn smtp(&mut self) {
        match doctor::examine_relays(self.config).await {
            Ok(findings) => self.findings.extend(findings),
            Err(error) => self.note(Level::Fix, "mail", format!("{error:#}")),
        }
        if self.config.mail.dkim.key_file.is_none() {
            let text = "`mail.dkim` is not set, so your relay must sign; `resetd mail doctor` checks the DNS";
            self.note(Level::Warn, "mail", text);
        }
    }
}
