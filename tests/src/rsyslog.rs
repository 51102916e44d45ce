//! A real rsyslog, and what it has parsed.

use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio::process::Command;

use crate::certificate::Certificate;
use crate::process::Daemon;
use crate::{eventually, free_port};

pub struct Rsyslog {
    pub port: u16,
    daemon: Option<Daemon>,
    dir: TempDir,
}

#[derive(Debug)]
pub struct Line {
    /// The protocol version, facility, severity, time, application and message id.
    pub header: String,
    pub message: String,
}

impl Rsyslog {
    /// With a certificate, it speaks TLS, and takes only clients that have the same one.
    pub async fn start(tls: Option<&Certificate>) -> Self {
        let (dir, port) = (tempfile::tempdir().unwrap(), free_port());
        let (files, driver) = tls.map_or_else(Default::default, |Certificate { certificate, key }| {
            (
                format!(
                    r#"defaultNetstreamDriverCAFile="{certificate}" defaultNetstreamDriverCertFile="{certificate}"
                       defaultNetstreamDriverKeyFile="{key}""#
                ),
                r#"streamDriver.name="ossl" streamDriver.mode="1" streamDriver.authMode="x509/certvalid""#,
            )
        });
        let path = dir.path().display();
        // With no queue, what it has read is in the file, so it can be killed at any moment.
        let config = format!(
            r#"global(workDirectory="{path}" maxMessageSize="128k" {files})
               main_queue(queue.type="Direct")
               module(load="imtcp" {driver})
               input(type="imtcp" address="127.0.0.1" port="{port}")
               template(name="parsed" type="string" string="%protocol-version% %syslogfacility% %syslogseverity% %timereported:::date-rfc3339% %app-name% %msgid%|%msg%\n")
               if $inputname == "imtcp" then action(type="omfile" file="{path}/received" template="parsed")
               else action(type="omfile" file="{path}/own")
            "#
        );
        std::fs::write(dir.path().join("rsyslog.conf"), config).unwrap();
        let mut rsyslog = Self { port, daemon: None, dir };
        rsyslog.revive().await;
        rsyslog
    }

    pub async fn revive(&mut self) {
        let mut command = Command::new("rsyslogd");
        command.args(["-n", "-iNONE", "-f"]).arg(self.dir.path().join("rsyslog.conf"));
        let daemon = self.daemon.insert(Daemon::start(&mut command, &self.dir.path().join("stderr")));
        eventually("rsyslog to listen", async || {
            assert!(daemon.exit_status().is_none(), "rsyslog ended: {}", daemon.log());
            TcpStream::connect(("127.0.0.1", self.port)).await.ok()
        })
        .await;
    }

    pub async fn kill(&mut self) {
        self.daemon.take().unwrap().kill().await;
    }

    fn file(&self, name: &str) -> String {
        String::from_utf8_lossy(&std::fs::read(self.dir.path().join(name)).unwrap_or_default()).into_owned()
    }

    pub fn received(&self) -> Vec<Line> {
        let text = self.file("received");
        let whole = text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n')?.split_once('|'));
        whole.map(|(header, message)| Line { header: header.into(), message: message.into() }).collect()
    }
}

impl Drop for Rsyslog {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- rsyslog\n{}{}", self.file("stderr"), self.file("own"));
        }
    }
}
