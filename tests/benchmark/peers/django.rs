//! Django's stock `PasswordResetView` under gunicorn. `servers/django_site.py` is the site.

use std::io;
use std::time::Duration;

use resetd_shared::id::random_id;
use resetd_tests::process::{Daemon, finish, finish_with_input};
use resetd_tests::{file, free_port};
use tempfile::TempDir;
use tokio::process::Command;

use super::ACCOUNTS;
use crate::load::Visitor;
use crate::traffic::{Subject, Traffic};
use crate::wire::{Connection, FORM};
use crate::{accounts, usage};

const PATH: &str = "/password_reset/";

pub struct Django {
    gunicorn: Daemon,
    port: u16,
    traffic: Traffic,
    _dir: TempDir,
}

impl Django {
    pub async fn start() -> Self {
        let python = finish(&mut Command::new(file("servers/django-python"))).await.success();
        let (dir, port, secret) = (tempfile::tempdir().unwrap(), free_port(), random_id());
        let traffic = Traffic::new(ACCOUNTS, Duration::ZERO);
        let command = |args: &str| {
            let mut command = Command::new(python.trim());
            command.args(args.split(' ')).current_dir(file("servers")).env("BENCH_SECRET", &secret);
            command.env("BENCH_DATABASE", dir.path().join("db.sqlite"));
            command.env("BENCH_SMTP_PORT", traffic.sink.port.to_string());
            command
        };
        let addresses = (0..ACCOUNTS).map(accounts::email).collect::<Vec<_>>().join("\n");
        finish_with_input(&mut command("django_site.py"), addresses.as_bytes()).await.success();
        let serve =
            format!("-m gunicorn --workers 4 --preload --bind 127.0.0.1:{port} django_site:application");
        let mut gunicorn = Daemon::start(&mut command(&serve), &dir.path().join("gunicorn.log"));
        super::listening(&mut gunicorn, port).await;
        Self { gunicorn, port, traffic, _dir: dir }
    }

    /// Merely dropped, it would leave its workers to notice by themselves, some seconds later.
    pub async fn stop(mut self) {
        self.gunicorn.terminate().await;
    }
}

impl Subject for Django {
    const CONNECTIONS: usize = 8;

    fn traffic(&self) -> &Traffic {
        &self.traffic
    }

    fn visitor(&self) -> impl Visitor {
        Browser { connection: Connection::new(self.port), form: None }
    }

    fn processes(&self) -> Vec<(String, u32)> {
        let workers = usage::children(self.gunicorn.pid().unwrap());
        workers.into_iter().map(|pid| ("gunicorn workers".to_owned(), pid)).collect()
    }
}

/// Loads the form only once and follows no redirect, so that a reset is one request, as in resetd.
struct Browser {
    connection: Connection,
    /// The cookie header and the CSRF token.
    form: Option<(String, String)>,
}

impl Visitor for Browser {
    async fn visit(&mut self, account: usize) -> io::Result<()> {
        if self.form.is_none() {
            let page = self.connection.get(PATH).await?.expect(&[200])?;
            let token = page.attribute(r#"name="csrfmiddlewaretoken" value=""#)?;
            self.form = Some((format!("Cookie: {}", page.cookies.join("; ")), token));
        }
        let (cookies, token) = self.form.as_ref().unwrap();
        let body = format!("csrfmiddlewaretoken={token}&email={}", accounts::email(account));
        self.connection.post(PATH, cookies, FORM, &body).await?.expect(&[302]).map(drop)
    }
}
