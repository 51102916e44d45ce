//! `resetd`: all four stages in one process, and the operator's commands.

mod common;
mod dev;
mod operations;
mod security;
mod setup;
mod support;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use resetd_base::config::ConfigArg;
use resetd_runtime::process;

use self::common::installation::load;
use self::common::output::{Json, forgive_closed_pipe};
use self::common::stages::STAGES;
use self::dev::{demo, drill};
use self::operations::{backup, dlq, failover, rebuild, status};
use self::security::{audit, campaign, honey, incident, keys, quarantine};
use self::setup::{callers, completions, doctor, import, init, topics};
use self::support::{accounts, erase, explain, trace};

#[derive(Parser)]
#[command(name = "resetd", version, about)]
struct Cli {
    #[command(flatten)]
    config: ConfigArg,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Try it out: demo accounts, all stages and a local inbox, on loopback
    Dev(demo::Options),
    /// Write a commented resetd.toml and fresh keys into DIR, overwriting nothing
    Init { dir: PathBuf },
    /// Run all four stages in one process
    Run,
    /// Manage the Kafka topics
    #[command(subcommand)]
    Topics(topics::Command),
    /// Manage API keys
    #[command(subcommand)]
    Callers(callers::Command),
    /// List, rotate or retire keys
    #[command(subcommand)]
    Keys(keys::Command),
    /// Fill the built-in directory, and manage flagged, suspended and waived accounts
    #[command(subcommand)]
    Accounts(Accounts),
    /// Preview the mail, check its DNS and login, and manage suppressed addresses
    #[command(subcommand)]
    Mail(Mail),
    /// Say what became of a person's recent requests, and what to do next
    Explain(explain::Options),
    /// Destroy one person's sealed data in the audit trail, and remove them from the built-in directory
    Erase(erase::Options),
    /// Show one request's timeline, and what it is waiting for
    #[command(mut_args(Json::help("Print its audit records, as JSON Lines")))]
    Trace {
        correlation_id: String,
        #[command(flatten)]
        json: Json,
    },
    /// Export, check or search the audit trail
    #[command(subcommand)]
    Audit(audit::Command),
    /// Show which stages run, their lag, whether minting is paused, and the last checkpoint
    #[command(mut_args(Json::help(Json::ONE_OBJECT)))]
    Status {
        #[command(flatten)]
        json: Json,
    },
    /// List or replay the records that could not be read
    #[command(subcommand)]
    Dlq(dlq::Command),
    /// Pause, revoke, block, throttle and notify
    #[command(subcommand)]
    Incident(incident::Command),
    /// Ask many accounts to choose a new password, as after a breach
    #[command(subcommand)]
    Campaign(campaign::Command),
    /// List, release or discard the requests that are held back
    #[command(subcommand)]
    Quarantine(quarantine::Command),
    /// Manage decoy accounts
    #[command(subcommand)]
    Honey(honey::Command),
    /// Rehearse attacks on a throwaway instance on loopback
    Drill(drill::Options),
    /// Check the config, keys, log, topics, directory and SMTP, and say what to fix
    Doctor(doctor::Options),
    /// Copy the embedded log and the built-in directory into a new folder; the service may be running
    Backup(backup::Options),
    /// Put a backup in place and revoke every token; stop the service first
    Restore(backup::restore::Options),
    /// Go on in a Kafka cluster that holds a mirror of the topics; run it before the stages start there
    Failover(failover::Options),
    /// Make tokens.sqlite, audit.sqlite and index.sqlite again from the log; stop the service first
    Rebuild(rebuild::Options),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
enum Accounts {
    /// Add or update accounts from a CSV file with the columns user_id, email and optionally locale
    Import(import::Options),
    #[command(flatten)]
    Support(accounts::Command),
}

#[derive(Subcommand)]
enum Mail {
    #[command(flatten)]
    Setup(setup::mail::Command),
    #[command(flatten)]
    Support(support::mail::Command),
}

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let Cli { config, command } = Cli::parse();
    process::block_on("resetd", async move {
        let result = match command {
            Command::Dev(options) => demo::run(options, config.config).await,
            Command::Init { dir } => init::run(&dir),
            Command::Run => process::run(config.load()?, &STAGES).await,
            Command::Topics(command) => topics::run(command, &load(&config)?).await,
            Command::Callers(command) => callers::run(command, &load(&config)?).await,
            Command::Accounts(Accounts::Import(options)) => import::run(options, &load(&config)?),
            Command::Accounts(Accounts::Support(command)) => accounts::run(command, &load(&config)?).await,
            Command::Keys(command) => keys::run(command, &load(&config)?).await,
            Command::Mail(Mail::Setup(command)) => setup::mail::run(command, &load(&config)?).await,
            Command::Mail(Mail::Support(command)) => support::mail::run(command, &load(&config)?).await,
            Command::Trace { correlation_id, json } => {
                trace::run(&correlation_id, json, &load(&config)?).await
            }
            Command::Explain(options) => explain::run(options, &load(&config)?).await,
            Command::Erase(options) => erase::run(options, &load(&config)?).await,
            Command::Audit(command) => audit::run(command, &config).await,
            Command::Status { json } => status::run(json, &load(&config)?),
            Command::Dlq(command) => dlq::run(command, &load(&config)?).await,
            Command::Incident(command) => incident::run(command, &load(&config)?).await,
            Command::Campaign(command) => campaign::run(command, &load(&config)?).await,
            Command::Quarantine(command) => quarantine::run(command, &load(&config)?).await,
            Command::Honey(command) => honey::run(command, &load(&config)?).await,
            Command::Drill(options) => drill::run(options, &config).await,
            Command::Doctor(options) => doctor::run(options, &config).await,
            Command::Backup(options) => backup::run(options, &load(&config)?),
            Command::Restore(options) => backup::restore::run(options, &load(&config)?).await,
            Command::Failover(options) => failover::run(options, &load(&config)?).await,
            Command::Rebuild(options) => rebuild::run(options, &load(&config)?).await,
            Command::Completions { shell } => completions::run(shell, Cli::command()),
        };
        result.or_else(forgive_closed_pipe)
    })
}
