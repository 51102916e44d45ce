//! `resetd callers`.

use std::io::Write;

use anyhow::ensure;
use resetd_shared::config::Config;
use resetd_shared::control::{Caller, ControlState, Scope, Setting};
use resetd_shared::id::{random_id, sha256_hex};
use resetd_shared::keys::{KeyRing, Purpose, Sealer};
use resetd_shared::records::event::Fact;

use crate::operator;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an API key and print it; it cannot be shown again
    Add {
        name: String,
        /// What the key may do; repeat for several
        #[arg(long = "scope", value_name = "SCOPE", default_values = ["request", "redeem"])]
        scopes: Vec<Scope>,
    },
}

pub async fn run(Command::Add { name, mut scopes }: Command, config: &Config) -> anyhow::Result<()> {
    ensure!(
        (1..=64).contains(&name.len())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c)),
        "a caller's name must be 1 to 64 letters, digits, dots, hyphens or underscores"
    );
    scopes.sort();
    scopes.dedup();
    let sealer = Sealer(KeyRing::load(&Purpose::Callers.path(&config.keys_dir), Purpose::Callers)?.into());
    let log = operator::open_log(config)?;
    ensure!(
        ControlState::read(&*log)?.caller_named(&name).is_none(),
        "a caller named {name} exists already; choose another name"
    );

    let key = format!("rsk_{}{}", random_id(), random_id());
    let caller = Caller {
        name: name.clone(),
        scopes: scopes.clone(),
        key_hash: sha256_hex(&key),
        sealed_key: sealer.seal(key.as_bytes(), &name),
    };
    let added = Fact::CallerAdded { operator: operator::name(), caller: name, scopes };
    operator::change_setting(&*log, Setting::Caller(caller), added).await?;
    Ok(writeln!(std::io::stdout(), "{key}")?)
}
