//! A real nginx.

use std::path::Path;

use tokio::process::Command;

use crate::gateway::listening;
use crate::process::Daemon;

/// `locations` go into its one `server`.
pub async fn start(dir: &Path, port: u16, locations: &str) -> Daemon {
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path nginx-{kind};"));
    let settings = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}}
         http {{ {} access_log off; server {{ listen 127.0.0.1:{port}; {locations} }} }}",
        temporary.concat(),
    );
    std::fs::write(dir.join("nginx.conf"), settings).unwrap();
    let mut command = Command::new("nginx");
    command.arg("-p").arg(dir).args(["-c", "nginx.conf", "-e", "stderr"]);
    let daemon = Daemon::start(&mut command, &dir.join("nginx.log"));
    listening(port).await;
    daemon
}
