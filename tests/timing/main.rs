//! Whether a stopwatch can tell known accounts from unknown ones. docs/security.md has the figures.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a benchmark reports a failure by panicking")]

use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::Parser;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use resetd_tests::rig::{Backend, Setup};
use resetd_tests::stores::database::Database;
use resetd_tests::{eventually, http};
use serde_json::json;

const TOLERANCE: f64 = 0.02;
/// A wrong guess takes half a second, so they overlap: one starts this long after the last.
const GUESS_EVERY: Duration = Duration::from_millis(20);
/// The example of RFC 7636.
const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";

/// Times anonymous requests, one at a time, for known and unknown accounts in a shuffled order.
#[derive(Parser)]
struct Options {
    #[arg(long, default_value_t = 10_000)]
    requests: usize,
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// What is sent
    #[arg(long, value_enum, default_value_t = By::Address)]
    by: By,
    /// Stop the mail server first
    #[arg(long)]
    smtp_down: bool,
    /// Keep the accounts in PostgreSQL, among a million rows
    #[arg(long)]
    postgres: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum By {
    /// A request with an address
    Address,
    /// A request with a user name
    Username,
    /// A request for a code
    CodeRequest,
    /// A wrong guess at a code that was asked for
    CodeGuess,
}

/// The chance that a time from `first` is longer than one from `second`; a tie counts half.
fn auc(first: &[Duration], second: &[Duration]) -> f64 {
    let mut sorted = second.to_vec();
    sorted.sort_unstable();
    let halves = |time: &Duration| {
        sorted.partition_point(|other| other < time) + sorted.partition_point(|other| other <= time)
    };
    first.iter().map(halves).sum::<usize>() as f64 / (2 * first.len() * second.len()) as f64
}

async fn time(request: reqwest::RequestBuilder, status: u16) -> Duration {
    let started = Instant::now();
    assert_eq!(http::send(request).await.status, status);
    started.elapsed()
}

#[tokio::main]
async fn main() -> ExitCode {
    let Options { requests, seed, by, smtp_down, postgres } = Options::parse();
    let setup = Setup::new(Backend::Embedded).set("logging.level", "info");
    let setup = setup
        .set("requests.usernames_on_form", true)
        .set("apps.mobile.method", "code")
        .set("limits.redeem.per_minute", requests);
    setup.directory.records().ids_are_names = true;
    let mut database = None;
    let setup = match postgres {
        true => database
            .insert(Database::with_django_users(1_000_000, "'user' || n || '@example.com'").await)
            .serve_as("django", setup),
        false => setup.with_users(requests / 2),
    };
    let mut rig =
        setup.set("limits.ip.per_hour", requests).set("limits.subnet.per_hour", requests).start().await;
    if smtp_down {
        rig.mailbox.stop().await;
    }
    let mut order: Vec<(bool, usize)> = (0..requests).map(|number| (number % 2 == 0, number / 2)).collect();
    order.shuffle(&mut StdRng::seed_from_u64(seed));
    let name =
        |(is_known, number): (bool, usize)| format!("{}{number}", if is_known { "user" } else { "none" });
    let mut times = Vec::new();
    for &account in &order {
        let email = format!("{}@example.com", name(account));
        let body = match by {
            By::Address => json!({"email": email}),
            By::Username => json!({"username": name(account)}),
            By::CodeRequest => json!({"email": email, "app": "mobile"}),
            By::CodeGuess => json!({"email": email, "app": "mobile", "code_challenge": CHALLENGE}),
        };
        times.push((account.0, time(rig.anonymous("/v1/resets").json(&body), 202).await));
    }
    if by == By::CodeGuess {
        let count = async |event: &str| {
            rig.replicas[0].metric(&format!("resetd_account_events_total{{event=\"{event}\"")).await as usize
        };
        eventually("every code", async || (count("token.issued").await >= requests / 2 - 1).then_some(()))
            .await;
        let (mut ticks, mut guesses) = (tokio::time::interval(GUESS_EVERY), Vec::new());
        for &account in &order {
            ticks.tick().await;
            let body = json!({"email": format!("{}@example.com", name(account)), "code_verifier": VERIFIER, "code": "00000000"});
            guesses.push(tokio::spawn(time(rig.anonymous("/v1/codes/verify").json(&body), 400)));
        }
        for ((_, time), guess) in times.iter_mut().zip(guesses) {
            *time = guess.await.unwrap();
        }
        assert!(
            count("code.failed").await >= requests / 2 - 1,
            "not every known account's guess was counted"
        );
    }
    let issued = rig.replicas[0].metric("resetd_account_events_total{event=\"token.issued\"").await;
    assert!(issued > 0.0, "no known account was treated as one");

    // A request might also give itself away by what its work does to the one after it.
    let [own, next] = [0, 1].map(|lag| {
        let [known, unknown] = [true, false].map(|wanted| {
            let pairs = times.iter().zip(&times[lag..]).filter(|((is_known, _), _)| *is_known == wanted);
            pairs.map(|(_, (_, time))| *time).collect::<Vec<_>>()
        });
        auc(&known, &unknown)
    });
    println!(
        "{requests} requests, {issued} tokens issued meanwhile\nAUC {own:.4}; of the request after, {next:.4}"
    );
    if (own - 0.5).abs() <= TOLERANCE { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

#[test]
fn the_measure_sees_a_difference_and_sees_none_where_there_is_none() {
    let times = |from: u64| (from..from + 10).map(Duration::from_millis).collect::<Vec<_>>();
    assert_eq!(
        [auc(&times(0), &times(0)), auc(&times(10), &times(0)), auc(&times(0), &times(1))],
        [0.5, 1.0, 0.405]
    );
}
