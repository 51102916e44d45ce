//! A real SMTP server, and the mail that it has accepted.

use std::collections::HashMap;
use std::process::Stdio;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Deserialize;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use tokio::task::JoinHandle;

use crate::{eventually, file, free_port, provided};

#[derive(Clone, Debug, Deserialize)]
pub struct Mail {
    pub sender: String,
    pub recipients: Vec<String>,
    /// By lower-case name.
    pub headers: HashMap<String, String>,
    pub text: String,
    pub html: String,
    pub html_links: Vec<String>,
    pub raw: String,
    pub encrypted: bool,
    pub logged_in: bool,
}

impl Mail {
    pub fn correlation_id(&self) -> &str {
        self.headers.get("x-correlation-id").map_or("", String::as_str)
    }

    pub fn report_link(&self) -> &str {
        self.text.lines().find(|line| line.contains("/report?")).unwrap()
    }

    /// The line of the text part that holds the reset link. A notice has none.
    pub fn link(&self) -> Option<&str> {
        self.text.lines().find(|line| line.contains("token=v1."))
    }

    /// The line of the text part that holds a typed code.
    pub fn code(&self) -> Option<&str> {
        self.text.lines().find(|line| line.len() == 8 && line.bytes().all(|byte| byte.is_ascii_digit()))
    }

    pub fn token(&self) -> String {
        self.link()
            .and_then(|link| link.split_once("token="))
            .expect("this mail has no reset link")
            .1
            .to_owned()
    }
}

pub struct Mailbox {
    pub port: u16,
    /// For `servers/mailbox.py`; they apply from the next start.
    pub options: Vec<String>,
    mails: Arc<Mutex<Vec<Mail>>>,
    server: Option<(Child, JoinHandle<()>)>,
}

impl Default for Mailbox {
    fn default() -> Self {
        Self { port: free_port(), options: Vec::new(), mails: Arc::default(), server: None }
    }
}

impl Mailbox {
    pub async fn start(&mut self) {
        let mut command = Command::new(provided("TEST_PYTHON"));
        command
            .arg("-Wignore")
            .arg(file("servers/mailbox.py"))
            .arg(self.port.to_string())
            .args(&self.options);
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        assert_eq!(lines.next_line().await.unwrap().as_deref(), Some("ready"));
        let mails = self.mails.clone();
        let reader = tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                mails.lock().extend(serde_json::from_str::<Mail>(&line));
            }
        });
        self.server = Some((child, reader));
    }

    pub async fn stop(&mut self) {
        let (mut child, reader) = self.server.take().unwrap();
        child.kill().await.unwrap();
        reader.await.unwrap();
    }

    pub fn all(&self) -> Vec<Mail> {
        self.mails.lock().clone()
    }

    /// The mail since the last call, which is then not kept.
    pub fn taker(&self) -> impl Fn() -> Vec<Mail> + use<> {
        let mails = self.mails.clone();
        move || std::mem::take(&mut *mails.lock())
    }

    pub async fn wait_for(&self, what: &str, is_wanted: impl Fn(&Mail) -> bool) -> Mail {
        eventually(what, async || self.mails.lock().iter().find(|mail| is_wanted(mail)).cloned()).await
    }

    pub async fn reset_mail(&self, correlation_id: &str) -> Mail {
        self.wait_for("the reset mail", |mail| {
            mail.correlation_id() == correlation_id && mail.link().is_some()
        })
        .await
    }

    /// The code or the link of the mail with this place among all that have one.
    pub async fn nth_secret(&self, place: usize) -> String {
        let secret = |mail: &Mail| mail.code().or(mail.link()).map(str::to_owned);
        eventually("a link or a code", async || self.mails.lock().iter().filter_map(secret).nth(place)).await
    }

    pub async fn notice(&self, correlation_id: &str) -> Mail {
        self.wait_for("the notice", |mail| mail.correlation_id() == correlation_id && mail.link().is_none())
            .await
    }
}
