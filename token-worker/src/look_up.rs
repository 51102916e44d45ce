//! Answering an operator's question about a name: whose it is, and which of its requests have not been read.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use resetd_base::config::Config;
use resetd_base::work_signal::WorkSignal;
use resetd_directory::{Account, Directory};
use resetd_log::{Log, Offsets, Scan};
use resetd_model::address::Address;
use resetd_model::records::look_up::{Findings, Found, Sought, UnreadRequest};
use resetd_model::request::{ResetRequest, Subject};
use resetd_model::topic::Topic;
use resetd_runtime::stage::ADMISSION;

use crate::admission::formats::Formats;

const DIRECTORY_DEADLINE: Duration = Duration::from_secs(2);
const READ_FOR: Duration = Duration::from_millis(600);
const MOST: usize = 20;

/// `directory` is an error if this process cannot open it.
pub async fn look_up(
    sought: Sought,
    directory: Result<Arc<Directory>, String>,
    log: Arc<dyn Log>,
    config: Arc<Config>,
) -> Findings {
    let (mut findings, reachable) = (Findings::default(), directory.clone().ok());
    if let Sought::Account(name) | Sought::Person(name) = &sought {
        match ask(async { directory?.identify(name).await.map_err(|error| error.to_string()) }).await {
            Ok(accounts) => findings.accounts = accounts.iter().take(MOST).map(Account::found).collect(),
            Err(why) => findings.outage = Some(why),
        }
    }
    let (names, story) = match sought {
        Sought::Account(_) => return findings,
        Sought::Person(name) => (spellings(&name, &findings.accounts), None),
        Sought::Request(id) => (Vec::new(), Some(id)),
    };
    let is_for_request = story.is_some();
    let is_meant = move |request: &ResetRequest| {
        let name = match &request.subject {
            Subject::Email(address) => address.cleaned().canonical(),
            Subject::UserId(name) | Subject::Username(name) => name.clone(),
        };
        names.contains(&name) || (story.is_some() && request.correlation_id == story)
    };
    let runtime = tokio::runtime::Handle::current();
    let read = tokio::task::spawn_blocking(move || unread(&*log, &config, &runtime, is_meant)).await;
    match read.context("the search ended early").flatten() {
        Ok((unread, is_whole)) => {
            findings.doubt = (!is_whole).then(|| "too many others wait ahead of them".to_owned());
            findings.unread = unread;
        }
        Err(error) => findings.doubt = Some(format!("{error:#}")),
    }
    if let Some(directory) = reachable.filter(|_| is_for_request && !findings.unread.is_empty()) {
        findings.outage =
            ask(async { directory.ping().await.map_err(|error| error.to_string()) }).await.err();
    }
    findings
}

async fn ask<T>(call: impl Future<Output = Result<T, String>>) -> Result<T, String> {
    tokio::time::timeout(DIRECTORY_DEADLINE, call)
        .await
        .map_err(|_| "the directory did not answer in time")?
}

fn spellings(name: &str, accounts: &[Found]) -> Vec<String> {
    let own = accounts.iter().filter_map(|account| Some(account.owner.as_ref()?.email.clone()));
    let addresses = own.chain(Address::typed(name)).map(|address| address.cleaned().canonical());
    addresses.chain(accounts.iter().map(|account| account.user_id.clone())).chain([name.to_owned()]).collect()
}

/// Also says whether it got to the topic's end.
fn unread(
    log: &dyn Log,
    config: &Config,
    runtime: &tokio::runtime::Handle,
    is_meant: impl Fn(&ResetRequest) -> bool,
) -> anyhow::Result<(Vec<UnreadRequest>, bool)> {
    let positions = log.positions(ADMISSION.name, Topic::Requested, &log.partitions(Topic::Requested)?)?;
    let (mut from, mut ends) = (Offsets::new(), Offsets::new());
    for (partition, span) in resetd_log::spans(log, Topic::Requested)? {
        let next = positions.get(&partition).copied().unwrap_or_default().max(span.start);
        if next < span.end {
            from.insert(partition, next);
            ends.insert(partition, span.end);
        }
    }
    let (mut found, mut is_whole) = (Vec::new(), true);
    if !ends.is_empty() {
        let (formats, wake, started) = (Formats::new(config)?, WorkSignal::default(), Instant::now());
        let scan = Scan::new(log, Topic::Requested, &from, ends, &wake)?.giving_up_after(DIRECTORY_DEADLINE);
        scan.visit_until(&wake, |record| {
            let opened = runtime.block_on(formats.open(&record, None)).ok();
            let request = opened.and_then(|opened| ResetRequest::read(&opened.fields).ok()).filter(&is_meant);
            found.extend(
                request.map(|it| UnreadRequest { correlation_id: it.correlation_id, at: record.timestamp }),
            );
            is_whole = found.len() < MOST && started.elapsed() < READ_FOR;
            Ok(!is_whole)
        })?;
    }
    Ok((found, is_whole))
}
