//! `resetd`: all four stages in one process, and the operator's commands.

mod accounts;
mod audit;
mod backup;
mod callers;
mod completions;
mod data_dir;
mod dev;
mod dlq;
mod doctor;
mod drill;
mod findings;
mod honey;
mod import;
mod incident;
mod init;
mod keys;
mod mail;
mod operator;
mod progress;
mod quarantine;
mod rebuild;
mod status;
mod topics;
mod trace;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use resetd_shared::config::ConfigArg;
use resetd_shared::process::{self, Service};

const STAGES: [Service; 4] = [
    resetd_ingest::SERVICE,
    resetd_token_worker::SERVICE,
    resetd_mailer_worker::SERVICE,
    resetd_audit_sink::SERVICE,
];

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
    Dev(dev::Options),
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
    /// Fill the built-in directory, and manage flagged and suspended accounts
    #[command(subcommand)]
    Accounts(accounts::Command),
    /// Preview the mail, check its DNS and login, and manage suppressed addresses
    #[command(subcommand)]
    Mail(mail::Command),
    /// Show one request's timeline
    Trace {
        correlation_id: String,
        /// Print its audit records, as JSON Lines
        #[arg(long)]
        json: bool,
    },
    /// Export, check or search the audit trail
    #[command(subcommand)]
    Audit(audit::Command),
    /// Show each stage's lag, whether minting is paused, and the last checkpoint
    Status {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// List or replay the records that could not be read
    #[command(subcommand)]
    Dlq(dlq::Command),
    /// Pause, revoke, block, throttle and notify
    #[command(subcommand)]
    Incident(incident::Command),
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
    /// Make tokens.sqlite and audit.sqlite again from the log; stop the service first
    Rebuild(rebuild::Options),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let Cli { config, command } = Cli::parse();
    process::block_on("resetd", async move {
        let result = match command {
            Command::Dev(options) => dev::run(options, config.config).await,
            Command::Init { dir } => init::run(&dir),
            Command::Run => process::run(config.load()?, &STAGES).await,
            Command::Topics(command) => topics::run(command, &operator::load(&config)?).await,
            Command::Callers(command) => callers::run(command, &operator::load(&config)?).await,
            Command::Accounts(command) => accounts::run(command, &operator::load(&config)?).await,
            Command::Keys(command) => keys::run(command, &operator::load(&config)?).await,
            Command::Mail(command) => mail::run(command, &operator::load(&config)?).await,
            Command::Trace { correlation_id, json } => {
                trace::run(&correlation_id, json, &operator::load(&config)?)
            }
            Command::Audit(command) => audit::run(command, &config).await,
            Command::Status { json } => status::run(json, &operator::load(&config)?),
            Command::Dlq(command) => dlq::run(command, &operator::load(&config)?).await,
            Command::Incident(command) => incident::run(command, &operator::load(&config)?).await,
            Command::Quarantine(command) => quarantine::run(command, &operator::load(&config)?).await,
            Command::Honey(command) => honey::run(command, &operator::load(&config)?).await,
            Command::Drill(options) => drill::run(options, &config).await,
            Command::Doctor(options) => doctor::run(options, &config).await,
            Command::Backup(options) => backup::run(options, &operator::load(&config)?),
            Command::Restore(options) => backup::restore::run(options, &operator::load(&config)?).await,
            Command::Rebuild(options) => rebuild::run(options, &operator::load(&config)?).await,
            Command::Completions { shell } => completions::run(shell),
        };
        result.or_else(operator::forgive_closed_pipe)
    })
}
