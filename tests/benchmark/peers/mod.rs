//! What resetd is measured against.

pub mod bare;
pub mod django;
pub mod floor;
pub mod keycloak;

use resetd_tests::eventually;
use resetd_tests::process::Daemon;

use crate::wire;

/// Few, which favours the peers: Django's case-blind look-up reads every row.
const ACCOUNTS: usize = 1000;

async fn listening(daemon: &mut Daemon, port: u16) {
    eventually("a peer to listen", async || {
        assert!(daemon.exit_status().is_none(), "it ended: {}", daemon.log());
        wire::connect(port).await.ok()
    })
    .await;
}
