//! `resetd dev`: the whole pipeline on loopback, with demo accounts and an inbox.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use resetd_base::config::Config;
use resetd_base::http::server;
use resetd_base::telemetry;
use resetd_directory::BuiltinDirectory;
use resetd_runtime::process::Running;

use super::inbox::Inbox;
use super::{smtp, start};
use crate::common::stages::STAGES;
use crate::setup::{import, init};

const CONFIG: &str = include_str!("../../templates/dev.toml");
const ACCOUNTS: &str =
    "user_id,email\nalice,alice@example.com\nbob,bob@example.com\ncarol,carol@example.com\n";

#[derive(clap::Args)]
pub struct Options {
    /// Where to keep the demo's keys and data
    #[arg(long, default_value = "resetd-dev")]
    dir: PathBuf,
    /// The port of the pages and the API [default: 8080]
    #[arg(long)]
    port: Option<u16>,
    /// The port of the inbox page
    #[arg(long, default_value_t = 8025)]
    inbox_port: u16,
    /// The port of /metrics, /healthz and /readyz [default: 9090]
    #[arg(long)]
    admin_port: Option<u16>,
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

pub async fn run(options: Options, config_file: Option<PathBuf>) -> anyhow::Result<()> {
    let config_file = match config_file {
        Some(file) => file,
        None => init::write_files(&options.dir, CONFIG).map(|_| options.dir.join(init::CONFIG_FILE))?,
    };
    let mut config = Config::load(Some(&config_file))?;
    ensure!(
        config.kafka.brokers.is_empty() && config.directory.url.is_none(),
        "`resetd dev` shows all mail to anyone on this machine, so it will not use `kafka.brokers` or `directory.url`"
    );
    telemetry::init_logging(&config.logging)?;

    // Bound here first so that a busy port is reported by its flag, and port 0 gets a number.
    for (address, port, flag) in [
        (&mut config.http.listen, options.port, "--port"),
        (&mut config.admin.listen, options.admin_port, "--admin-port"),
    ] {
        *address = server::bind(loopback(port.unwrap_or(address.port())), flag)?.local_addr()?;
    }
    let inbox_listener = server::bind(loopback(options.inbox_port), "--inbox-port")?;
    let smtp_listener = server::bind(loopback(0), "the inbox")?;
    // By name, because a passkey cannot belong to an IP address.
    let (site, admin, inbox_address) = (
        format!("http://localhost:{}", config.http.listen.port()),
        config.admin.listen,
        inbox_listener.local_addr()?,
    );
    config.public_url = Some(site.parse()?);
    config.smtp = resetd_base::config::Smtp {
        url: Some(format!("smtp://{}", smtp_listener.local_addr()?).into()),
        ..Default::default()
    };
    import::import(&BuiltinDirectory::open(&config.directory_file())?, ACCOUNTS.as_bytes())?;

    let running = Running::start(config, &STAGES)?;
    let app = running.app.clone();
    let inbox = Inbox::new(app.log.clone(), &site)?;
    let receiver = inbox.clone();
    tokio::spawn(smtp::serve(smtp_listener, Arc::new(move |mail| receiver.receive(mail))));
    tokio::spawn(server::serve(inbox_listener, inbox.routes(start::routes(app.clone())), app.stop.clone()));
    tokio::spawn(async move {
        while !app.health.waiting_for().is_empty() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        let program = std::env::args().next().unwrap_or_else(|| "resetd".into());
        let _ = write!(
            std::io::stdout(),
            include_str!("../../templates/dev-welcome.txt"),
            site = site,
            inbox = inbox_address,
            admin = admin,
            program = program,
            config = config_file.display()
        );
    });
    running.until_stopped().await
}
