//! The throwaway instance: all four stages on the embedded log, in a temporary folder, with a mail server of its own.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use anyhow::ensure;
use mail_parser::MessageParser;
use parking_lot::Mutex;
use reqwest::RequestBuilder;
use resetd_audit_sink::incident::{Action, OperatorSession};
use resetd_base::config::{Config, Detect};
use resetd_base::http::client::loopback_builder;
use resetd_base::http::server;
use resetd_base::keys::Purpose;
use resetd_directory::BuiltinDirectory;
use resetd_model::caller::Scope;
use resetd_model::feedback::{MailKind, MailRef, ReportClaims};
use resetd_model::id::random_id;
use resetd_model::records::event::{Event, Fact};
use resetd_model::time::{DAY, Timestamp};
use resetd_model::topic::Topic;
use resetd_model::wishes::Look;
use resetd_runtime::app::App;
use resetd_runtime::feedback::Feedback;
use resetd_runtime::keys::Keys;
use resetd_runtime::process::Running;
use resetd_runtime::stage::{ACCOUNTS, ADMISSION, MAILER};
use serde_json::Value;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::proof_of_work::Puzzle;
use crate::common::outbox::mail_in_outbox;
use crate::common::stages::STAGES;
use crate::dev::smtp;
use crate::setup::{import, init};

/// The beginnings of the accounts' ids and addresses.
pub const EARLIER: &str = "earlier";
pub const OWNER: &str = "owner";
pub const VICTIM: &str = "victim";
pub const ATTACKER: &str = "attacker";
/// Everybody's, since an attacker can copy it.
pub const BROWSER: &str = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0";
pub const PATIENCE: Duration = Duration::from_secs(60);
/// How long an alert that is due is waited for, once all is quiet.
const LAST_WORD: Duration = Duration::from_secs(10);
/// The edge reports its last refusals a moment after the attack ends, and the detector then has its say.
const ECHO: Duration = Duration::from_millis(1500);
const INBOX_SIZE: usize = 8;

pub fn address(kind: &str, number: u32) -> String {
    format!("{kind}{number}@example.com")
}

#[derive(Default)]
struct Mailboxes {
    /// Those who read their mail, by address.
    waiting: Mutex<HashMap<String, mpsc::Sender<String>>>,
    to_victims: AtomicU32,
}

pub struct Site {
    pub app_key: String,
    pub leaked_key: String,
    /// The hash rounds of a CAPTCHA before anything has happened.
    pub resting_work: f64,
    app: App,
    feedback: Feedback,
    base: String,
    client: reqwest::Client,
    mailboxes: Arc<Mailboxes>,
    _dir: tempfile::TempDir,
}

impl Site {
    /// `accounts` says how many there are of each kind. The handle ends when the instance does.
    pub async fn start(
        detect: Detect,
        accounts: &[(&str, u32)],
    ) -> anyhow::Result<(Arc<Self>, JoinHandle<anyhow::Result<()>>)> {
        let (dir, mailboxes) = (tempfile::tempdir()?, Arc::new(Mailboxes::default()));
        let bind = || server::bind((Ipv4Addr::LOCALHOST, 0).into(), "a drill's port");
        let (mail_listener, address) = (bind()?, bind()?.local_addr()?);
        // All else is as shipped. The CAPTCHA is cheap because the owners' browsers share these cores.
        let settings = format!(
            "public_url = 'http://{address}'\nhttp.listen = '{address}'\nhttp.trusted_proxies = ['127.0.0.1']\n\
             admin.listen = '127.0.0.1:0'\nsmtp.url = 'smtp://{}'\nmail.from = 'drill@example.com'\ncaptcha.cost = 1\n",
            mail_listener.local_addr()?
        );
        init::write_files(dir.path(), &settings)?;
        // Not `load`, which would take brokers or a mail server from the environment.
        let config = Config { detect, ..Config::parse(&settings, [], dir.path())? };
        let ids = accounts
            .iter()
            .flat_map(|&(kind, count)| (0..count).map(move |number| format!("{kind}{number}")));
        let accounts: String = std::iter::once("user_id,email\n".to_owned())
            .chain(ids.map(|id| format!("{id},{id}@example.com\n")))
            .collect();
        import::import(&BuiltinDirectory::open(&config.directory_file())?, accounts.as_bytes())?;

        let log = resetd_log::open(&config)?;
        let session = OperatorSession { log: &*log, config: &config, operator: "drill".into() };
        let scopes = || vec![Scope::Request, Scope::Redeem];
        let (app_key, leaked_key) =
            (session.add_caller("app", scopes()).await?, session.add_caller("leaked", scopes()).await?);
        session.perform(Action::Baseline { per_minute: super::BASELINE }).await?;

        let running = Running::start(config, &STAGES)?;
        let (app, receiver) = (running.app.clone(), mailboxes.clone());
        tokio::spawn(app.stop.clone().run_until_cancelled_owned(smtp::serve(
            mail_listener,
            Arc::new(move |mail| receiver.receive(mail)),
        )));
        let instance = tokio::spawn(running.until_stopped());
        wait_until("the instance did not start", || Ok(app.health.waiting_for().is_empty())).await?;
        let mut site = Self {
            app_key,
            leaked_key,
            resting_work: 1.0,
            feedback: Feedback(Keys::follow(&app, Purpose::Report)?),
            app,
            base: format!("http://{address}"),
            client: loopback_builder(PATIENCE).user_agent(BROWSER).build()?,
            mailboxes,
            _dir: dir,
        };
        site.resting_work = Puzzle::fetch(&site, "192.0.2.1").await?.rounds();
        Ok((Arc::new(site), instance))
    }

    pub fn get(&self, path: &str, ip: &str) -> RequestBuilder {
        self.client.get(format!("{}{path}", self.base)).header("x-forwarded-for", ip)
    }

    fn post(&self, path: &str, ip: &str) -> RequestBuilder {
        self.client.post(format!("{}{path}", self.base)).header("x-forwarded-for", ip)
    }

    /// As a browser sends one of the hosted pages' forms.
    pub fn form(&self, path: &str, ip: &str, fields: &[(&str, &str)]) -> RequestBuilder {
        self.post(path, ip)
            .header("sec-fetch-site", "same-origin")
            .header("content-type", "application/x-www-form-urlencoded")
            .body(url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish())
    }

    /// Calls the JSON API, and returns the status and the answer.
    pub async fn call(
        &self,
        path: &str,
        ip: &str,
        key: Option<&str>,
        body: &Value,
    ) -> reqwest::Result<(u16, Value)> {
        let response =
            key.into_iter().fold(self.post(path, ip).json(body), RequestBuilder::bearer_auth).send().await?;
        Ok((response.status().as_u16(), response.json().await?))
    }

    /// The tokens in the reset mails to this address, from now on.
    pub fn inbox(&self, address: &str) -> mpsc::Receiver<String> {
        let (sender, tokens) = mpsc::channel(INBOX_SIZE);
        self.mailboxes.waiting.lock().insert(address.to_owned(), sender);
        tokens
    }

    /// An account collects these over weeks, which a drill does not have. Each is of another mail.
    pub fn report_link_of_an_old_mail(&self, kind: &str, number: u32) -> anyhow::Result<String> {
        let iat = (Timestamp::now() - DAY).seconds();
        let mail = MailRef { kind: MailKind::Reset, jti: random_id(), correlation_id: random_id(), iat };
        self.feedback
            .try_report_value(&ReportClaims { sub: format!("{kind}{number}"), mail }, &Look::default())
    }

    pub fn attack_mails(&self) -> u32 {
        self.mailboxes.to_victims.load(Ordering::Relaxed)
    }

    /// Waits until no mail is on its way any more, and returns the alerts and steps since `started`.
    pub async fn settle(&self, started: Timestamp, is_alert_due: bool) -> anyhow::Result<Vec<Event>> {
        let log = &*self.app.log;
        let is_idle = || {
            let mut work = 0;
            for stage in [ADMISSION, ACCOUNTS, MAILER] {
                work += resetd_log::lag(log, stage.name, stage.input, &log.partitions(stage.input)?)?
                    .values()
                    .sum::<i64>();
            }
            Ok(work == 0 && mail_in_outbox(log)? == 0)
        };
        wait_until("the instance did not finish its work", is_idle).await?;
        let quiet_since = Instant::now();
        loop {
            let mut answers = Vec::new();
            resetd_log::read_topic(log, Topic::Events, |record| {
                let event = Event::decode(record.bytes())?;
                let is_answer = matches!(event.body, Fact::AlertRaised { .. } | Fact::PlaybookApplied { .. });
                answers.extend((is_answer && event.at >= started).then_some(event));
                Ok(())
            })?;
            let has_step = answers.iter().any(|event| matches!(event.body, Fact::PlaybookApplied { .. }));
            let patience = if is_alert_due && answers.is_empty() { LAST_WORD } else { ECHO };
            if has_step || quiet_since.elapsed() >= patience {
                return Ok(answers);
            }
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    }

    pub fn stop(&self) {
        self.app.stop.cancel();
    }
}

impl Mailboxes {
    fn receive(&self, bytes: &[u8]) {
        let Some(message) = MessageParser::default().parse(bytes) else { return };
        let to = message.to().and_then(|to| to.first()?.address()).unwrap_or_default();
        self.to_victims.fetch_add(to.starts_with(VICTIM).into(), Ordering::Relaxed);
        let text = message.body_text(0).unwrap_or_default();
        if let Some((_, token)) = text.lines().find_map(|line| line.split_once("/reset?token="))
            && let Some(owner) = self.waiting.lock().get(to)
        {
            let _ = owner.try_send(token.to_owned());
        }
    }
}

async fn wait_until(otherwise: &str, is_so: impl Fn() -> anyhow::Result<bool>) -> anyhow::Result<()> {
    let started = Instant::now();
    while !is_so()? {
        ensure!(started.elapsed() < PATIENCE, "{otherwise}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    Ok(())
}
