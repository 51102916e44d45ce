//! `resetd audit search`.

use std::io::Write;
use std::net::IpAddr;

use anyhow::{Context, bail, ensure};
use ipnet::IpNet;
use resetd_audit_sink::explain::sentences;
use resetd_audit_sink::incident::{AccountName, Match};
use resetd_audit_sink::trail::fields::{Fields, printable};
use resetd_audit_sink::trail::index::Finder;
use resetd_audit_sink::trail::search::{self, Query, TraceQuery};
use resetd_audit_sink::trail::source::Source;
use resetd_audit_sink::trail::timeline::Row;
use resetd_base::keys::{KeyRing, Purpose};
use resetd_model::address::Address;
use resetd_model::trace::{Trace, TraceId};

use super::lazy_config::LazyConfig;
use super::reading::{TrailArg, all_were_read};
use crate::common::output::Json;
use crate::common::time_flags::TimeRange;
use crate::common::who;

#[derive(clap::Args)]
#[command(mut_args(Json::help("Print the records as they are signed, as JSON Lines")))]
#[command(mut_arg("until", |arg| arg.help("Up to but not including this time")))]
pub struct Options {
    /// By its address or user id, under every key in pseudonym.key
    #[arg(long, value_name = "WHO")]
    account: Option<AccountName>,
    /// An account or an address as the records name it; this needs no key
    #[arg(long, value_name = "u_…", conflicts_with = "account")]
    pseudonym: Option<String>,
    /// An address or a CIDR range
    #[arg(long, value_parser = network)]
    network: Option<IpNet>,
    /// The name of an API key
    #[arg(long, value_name = "NAME")]
    caller: Option<String>,
    /// Such as password.changed
    #[arg(long, value_name = "NAME")]
    event: Option<String>,
    /// A trace id, or the whole traceparent header
    #[arg(long, value_name = "ID", value_parser = trace_id)]
    trace: Option<TraceId>,
    /// The process that wrote the event, or its host
    #[arg(long, value_name = "NAME")]
    replica: Option<String>,
    #[command(flatten)]
    range: TimeRange,
    #[command(flatten)]
    trail: TrailArg,
    #[command(flatten)]
    json: Json,
}

fn network(text: &str) -> anyhow::Result<IpNet> {
    let address = || text.parse::<IpAddr>().ok().map(|ip| IpNet::from(ip.to_canonical()));
    text.parse().ok().or_else(address).context("it is not an address or a CIDR range")
}

fn trace_id(text: &str) -> anyhow::Result<TraceId> {
    let text = text.to_ascii_lowercase().into_bytes();
    let id = TraceId::parse(&text).or_else(|| Some(Trace::parse(&text)?.id));
    id.context("it is not a trace id (32 hex digits, not all zero) or a traceparent")
}

pub(super) async fn run(
    options: Options,
    config: &mut LazyConfig<'_>,
    out: &mut impl Write,
) -> anyhow::Result<()> {
    let Options { account, pseudonym, network, caller, event, trace, replica, range, trail, json } = options;
    let (since, until) = (range.start.since, range.until);
    ensure!(
        since.zip(until).is_none_or(|(since, until)| since < until),
        "--since must be before --until (or --from before --to)"
    );
    let mut pseudonyms = Vec::from_iter(pseudonym);
    if let Some(name) = account {
        let ring = KeyRing::load(&Purpose::Pseudonym.path(config.keys_dir()?), Purpose::Pseudonym)?;
        // An account that has been deleted is still in the trail.
        let found = who::find(&name, config.get()?).await?;
        let address = Address::typed(name.as_str()).ok().filter(|_| !matches!(found, Match::Account(_)));
        if !matches!(found, Match::Account(_)) {
            let kind = if address.is_some() { "an address or a user id" } else { "a user id" };
            let why =
                if let Match::Unknown(why) = &found { why } else { "it was not found in the directory" };
            eprintln!("{} is taken as {kind}: {why}", found.describe(&name));
        }
        pseudonyms = search::pseudonyms(&ring, found.user_id(&name).unwrap_or(name.as_str()));
        pseudonyms.extend(address.iter().flat_map(|address| search::address_pseudonyms(&ring, address)));
    }
    let query = Query { pseudonyms, network, caller, event, since, until };
    let traced = TraceQuery { trace_id: trace, replica };
    let (mut is_found, mut unreadable) = (false, 0u64);
    let visit = |line: &[u8]| {
        let fields = Fields::read(line);
        unreadable += u64::from(fields.is_none());
        let Some(fields) = fields.filter(|fields| query.matches(fields) && traced.matches(fields)) else {
            return Ok(());
        };
        is_found = true;
        let text = std::iter::once_with(|| {
            let Row { timestamp, event, details } = Row::from(&fields);
            let id = printable(fields.text("correlation_id").unwrap_or_default());
            format!("{timestamp}  {id}  {event:<17} {details}")
        });
        json.write(out, line, text)
    };
    match trail.open(config)? {
        Source::Log(log) => {
            Finder::open(&*log, Some(&config.get()?.data_dir))?.lines(&query.wanted(&traced), visit)?
        }
        file => file.read(visit)?,
    }
    if !is_found {
        // A later release may have written kinds that this one does not know, so it searches first.
        if let Some(event) = query.event.filter(|event| !sentences::is_known(event)) {
            bail!(
                "there is no event named {}; did you mean {}?",
                printable(&event),
                sentences::nearest(&event)
            );
        }
        eprintln!("no record matches");
    }
    all_were_read(unreadable)
}
