//! `resetd trace`: one request's story, from the audit trail, and what it is waiting for.

use anyhow::ensure;
use resetd_audit_sink::explain::{Outcome, Request};
use resetd_audit_sink::trail::fields::printable;
use resetd_audit_sink::trail::index::Finder;
use resetd_audit_sink::trail::timeline::{self, Row};
use resetd_base::config::Config;
use resetd_log::Log;
use resetd_model::records::look_up::Sought;
use resetd_model::time::Timestamp;
use resetd_runtime::stage::AUDIT;

use super::explain::tell;
use crate::common::output::Json;
use crate::common::{installation, who};

pub async fn run(correlation_id: &str, json: Json, config: &Config) -> anyhow::Result<()> {
    let log = installation::open_log(config)?;
    let records = timeline::find(&mut Finder::open(&*log, Some(&config.data_dir))?, correlation_id)?;
    let mut request = Request::of(&records, Timestamp::now());
    if records.is_empty() {
        let findings = who::look_up(Sought::Request(correlation_id.to_owned()), &log, config).await;
        request = findings.unread.first().map(|unread| Request::unread(unread, findings.outage.as_deref()));
        ensure!(
            request.is_some(),
            "the audit trail has no record with the correlation id {}{}{}",
            printable(correlation_id),
            findings.doubt.map(|why| format!("; it may not have been read yet: {why}")).unwrap_or_default(),
            if correlation_id.contains('@') {
                "; for an address, use `resetd explain`"
            } else {
                backlog(&*log)
            }
        );
    }
    for (line, fields) in records {
        let Row { timestamp, event, details } = Row::from(&fields);
        json.write(
            &mut std::io::stdout().lock(),
            line.as_bytes(),
            [format!("{timestamp}  {event:<17} {details}")],
        )?;
    }
    let waiting = request.filter(|request| request.outcome == Outcome::Waiting);
    waiting.iter().flat_map(tell).try_for_each(|line| json.remark(&line))
}

fn backlog(log: &dyn Log) -> &'static str {
    match log.is_running(AUDIT.name) {
        Ok(Some(false)) => "; no audit sink is running, so the trail may be behind",
        _ => "",
    }
}
