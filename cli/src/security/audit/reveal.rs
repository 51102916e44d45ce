//! `resetd audit reveal`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use resetd_audit_sink::trail::events::record_and_await;
use resetd_audit_sink::trail::fields::{Fields, printable};
use resetd_audit_sink::trail::index::{Finder, Term, Wanted};
use resetd_audit_sink::trail::personal::{Erasures, Opener};
use resetd_base::config::Config;
use resetd_base::keys::{KeyRing, Purpose};
use resetd_log::Log;
use resetd_model::id::random_id;
use resetd_model::records::event::{Event, Fact};
use resetd_model::time::Timestamp;
use serde::Serialize;
use serde_json::{Map, Value};

use crate::common::output::Json;
use crate::common::{installation, operator};

/// Callers choose correlation ids, so one could stand for any number of requests.
const MAX_RECORDS: usize = 1000;
const MAX_REASON_CHARS: usize = 200;

#[derive(clap::Args)]
pub struct Options {
    /// A correlation id, or one record's `id`
    id: String,
    /// Why, such as a ticket number. It goes into the trail in the clear
    #[arg(long, value_name = "TEXT")]
    reason: String,
    /// [default: audit-personal.key in the keys folder]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// How long the audit sink may take to record this command
    #[arg(long, default_value = "30s", value_parser = humantime::parse_duration, value_name = "DURATION")]
    wait: Duration,
    #[command(flatten)]
    json: Json,
}

#[derive(Serialize)]
struct Opened {
    id: String,
    correlation_id: String,
    timestamp: String,
    event: String,
    personal: Map<String, Value>,
}

pub(super) async fn run(options: Options, config: &Config) -> anyhow::Result<()> {
    ensure!(
        (1..=MAX_REASON_CHARS).contains(&options.reason.trim().chars().count()),
        "--reason must be 1 to {MAX_REASON_CHARS} characters"
    );
    let path = options.key.clone().unwrap_or_else(|| Purpose::AuditPersonal.path(&config.keys_dir));
    let ring = KeyRing::load(&path, Purpose::AuditPersonal)?;
    let log = installation::open_log(config)?;
    let opened = open(&*log, &options.id, &ring, config)?;
    record(&*log, &options, &opened).await.context("nothing is shown unless the trail records it first")?;
    for record in &opened {
        let Opened { timestamp, event, personal, .. } = record;
        let details = Fields(personal.clone()).details();
        options.json.print(record, [format!("{timestamp}  {:<17} {details}", printable(event))])?;
    }
    Ok(())
}

/// The sealed records with this value in this field.
fn find(finder: &mut Finder<'_>, wanted: &Wanted, field: &str, id: &str) -> anyhow::Result<Vec<Fields>> {
    let mut found = Vec::new();
    finder.records(wanted, id, |_, record| {
        if record.text(field) == Some(id) && record.text("personal").is_some() {
            ensure!(
                found.len() < MAX_RECORDS,
                "over {MAX_RECORDS} records have that id; name one record's `id`"
            );
            found.push(record);
        }
        Ok(())
    })?;
    Ok(found)
}

fn open(log: &dyn Log, wanted: &str, ring: &KeyRing, config: &Config) -> anyhow::Result<Vec<Opened>> {
    let finder = &mut Finder::open(log, Some(&config.data_dir))?;
    let story = |finder: &mut Finder<'_>, id: &str| {
        find(finder, &Wanted::any([Term::Story.of(id)]), "correlation_id", id)
    };
    let mut records = story(finder, wanted)?;
    // A record's own id is not indexed. The rest of its story says whose it is.
    if records.is_empty()
        && let Some(record) = find(finder, &Wanted::default(), "id", wanted)?.pop()
    {
        let others = record
            .text("correlation_id")
            .filter(|_| record.text("user_id").is_none())
            .map(|id| story(finder, id));
        records = others.and_then(Result::ok).unwrap_or_else(|| vec![record]);
    }
    let (erasures, mut opener) = (Erasures::read(finder)?, Opener::new(log, ring));
    let (mut opened, mut closed, mut stranger_erased) = (Vec::new(), None, None);
    for record in records {
        let text = |name: &str| record.text(name).unwrap_or_default().to_owned();
        let personal = opener.open(&record)?;
        let mut erased = erasures.of(&record, personal.as_ref().ok(), ring);
        // Without an account, only the request itself has the address.
        if record.text("user_id").is_none() {
            stranger_erased =
                if record.event() == "reset.requested" { erased } else { erased.or(stranger_erased) };
            erased = stranger_erased;
        }
        match (erased, personal) {
            _ if ![text("id"), text("correlation_id")].iter().any(|id| id == wanted) => {}
            (Some(time), _) => closed = Some(format!("the person was erased at {time}")),
            (None, Err(error)) => closed = Some(error.to_string()),
            (None, Ok(personal)) => opened.push(Opened {
                id: text("id"),
                correlation_id: text("correlation_id"),
                timestamp: record.time().to_string(),
                event: text("event"),
                personal: personal.0,
            }),
        }
    }
    match (opened.is_empty(), closed) {
        (true, None) => {
            bail!("the audit trail has no record with personal data and the id {}", printable(wanted))
        }
        (true, Some(why)) => bail!("{why}"),
        (false, Some(why)) => eprintln!("some records are left out: {why}"),
        (false, None) => {}
    }
    Ok(opened)
}

/// Writes an event for each account, so that a search by account shows who looked.
async fn record(log: &dyn Log, options: &Options, opened: &[Opened]) -> anyhow::Result<()> {
    let mut accounts = BTreeMap::<Option<&str>, u64>::new();
    for record in opened {
        *accounts.entry(record.personal.get("user_id").and_then(Value::as_str)).or_default() += 1;
    }
    let correlation_id = random_id();
    let event = |(user_id, count): (Option<&str>, u64)| {
        let (subject, detail) = (options.id.clone(), options.reason.trim().to_owned());
        Event::new(
            &correlation_id,
            user_id,
            Timestamp::now(),
            Fact::Revealed { operator: operator::name(), subject, detail, count },
        )
    };
    let is_audited =
        record_and_await(log, &Vec::from_iter(accounts.into_iter().map(event)), options.wait).await?;
    ensure!(is_audited, "no audit sink did so within --wait; see `resetd status`");
    Ok(())
}
