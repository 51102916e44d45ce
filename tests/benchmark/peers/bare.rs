//! An axum handler that only refuses, in a process of its own as resetd is.

use std::path::Path;

use axum::Router;
use axum::body::Bytes;
use axum::http::StatusCode;
use axum::routing::post;
use resetd_tests::free_port;
use resetd_tests::process::Daemon;
use tokio::net::TcpListener;
use tokio::process::Command;

pub async fn start(log: &Path) -> (Daemon, u16) {
    let (mut command, port) = (Command::new(std::env::current_exe().unwrap()), free_port());
    let mut daemon = Daemon::start(command.arg(format!("--serve-bare={port}")), log);
    super::listening(&mut daemon, port).await;
    (daemon, port)
}

pub async fn serve(port: u16) -> std::io::Result<()> {
    let routes = Router::new().route("/v1/resets", post(async |_: Bytes| StatusCode::TOO_MANY_REQUESTS));
    axum::serve(TcpListener::bind(("127.0.0.1", port)).await?, routes).await
}
