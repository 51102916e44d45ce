//! Load on an installation, the history of its calls, and the check of that history against the promises.
//!
//! The fault run and the upgrade test share them.

pub mod check;
pub mod history;
pub mod load;

use std::sync::Arc;

use parking_lot::Mutex;

use self::history::{Account, Evidence, History, Mail};
use crate::process::finish;
use crate::rig::Rig;

/// Set `limits.account.max` to this.
pub const ACCOUNT_LIMIT: usize = 3;

/// If there is an app of this name, with `method = "code"`, some of the requests are for it.
pub const CODE_APP: &str = "mobile";

/// What the clients know, and what they have seen.
#[derive(Clone)]
pub struct Clients {
    /// The ingests that a load balancer would know of.
    pub ports: Arc<Mutex<Vec<u16>>>,
    pub history: Arc<Mutex<History>>,
    pub mails: Arc<Mutex<Vec<Mail>>>,
}

impl Clients {
    pub fn new(rig: &Rig) -> Self {
        Self { ports: Arc::new(Mutex::new(vec![rig.port])), history: Arc::default(), mails: Arc::default() }
    }

    /// Stops every replica first.
    pub async fn evidence(&self, rig: &mut Rig) -> Evidence {
        for replica in &mut rig.replicas {
            replica.daemon.terminate().await;
        }
        let export = rig.cli(&["audit", "export"]).await.success();
        let data_dir = rig.replica("audit-sink").data_dir.clone();
        let complaint = async |flags: &[&str]| {
            let mut verify = rig.command("resetd", &["audit", "verify"]);
            let verified = finish(verify.args(flags).env("RESETD_DATA_DIR", &data_dir)).await;
            (verified.code != Some(0)).then_some(verified.stderr)
        };
        let last_break = self.history.lock().recreations.last().map(|last| history::text(last.ended_at));
        let (verify_error, break_report) = match last_break {
            None => (complaint(&[]).await, None),
            Some(time) => (complaint(&["--accept-breaks-until", &time]).await, complaint(&[]).await),
        };
        let records = rig.directory.records();
        let accounts = records.accounts.iter().map(|(user_id, account)| {
            let (passwords, session_revocations) = (account.passwords.clone(), account.session_revocations);
            (user_id.clone(), Account { passwords, session_revocations })
        });
        Evidence {
            mails: self.mails.lock().clone(),
            directory: accounts.collect(),
            audit: export.lines().map(|line| serde_json::from_str(line).unwrap()).collect(),
            verify_error,
            break_report,
            account_limit: ACCOUNT_LIMIT,
        }
    }
}
