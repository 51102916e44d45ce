//! `resetd incident`: switches that every replica obeys, and that hold across restarts.

use std::io::Write;

use resetd_shared::config::Config;
use resetd_shared::control::Setting;
use resetd_shared::records::event::Fact;
use resetd_shared::time::Timestamp;

use crate::operator;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Stop minting: requests are still accepted, and fail with the reason `paused`
    Pause,
    /// Mint again
    Resume,
    /// Kill every outstanding token
    RevokeAll,
    /// Demand a CAPTCHA of every anonymous request, and raise every request's risk
    Attack {
        /// For how long; 0s ends it
        #[arg(long = "for", default_value = "1h", value_parser = humantime::parse_duration, value_name = "DURATION")]
        duration: std::time::Duration,
    },
}

pub async fn run(command: Command, config: &Config) -> anyhow::Result<()> {
    let (log, operator) = (operator::open_log(config)?, operator::name());
    let (setting, fact, done) = match command {
        Command::Pause => (Setting::Pause { paused: true }, Fact::Paused { operator }, "minting is paused"),
        Command::Resume => {
            (Setting::Pause { paused: false }, Fact::Resumed { operator }, "minting has resumed")
        }
        Command::Attack { duration } => {
            let until = Timestamp::now() + duration;
            let done = if duration.is_zero() { "the attack is over" } else { "an attack is declared" };
            (Setting::Attack { until }, Fact::AttackDeclared { operator, expires_at: until }, done)
        }
        Command::RevokeAll => (
            Setting::RevokeBefore { time: Timestamp::now() },
            Fact::RevokedAll { operator },
            "every token issued until now is revoked",
        ),
    };
    operator::change_setting(&*log, setting, fact).await?;
    Ok(writeln!(std::io::stdout(), "{done}")?)
}
