//! Forwarding the trail to SIEMs.
//!
//! Each destination is a stage of its own that reads the audit topic under its own group, so one
//! that is down holds up neither the chain nor another destination.

mod datadog;
mod destination;
mod elastic;
mod forwarder;
mod http;
mod message;
pub mod ocsf;
mod severity;
mod splunk;
mod syslog;

use std::sync::Arc;

use resetd_base::config::Config;
use resetd_base::config::audit::Format;
use resetd_base::pacer::Pacer;
use resetd_model::severity::Severity;
use resetd_runtime::app::App;
use resetd_runtime::stage;
use resetd_runtime::threads::Task;

use self::datadog::Datadog;
use self::destination::Destination;
use self::elastic::Elastic;
use self::forwarder::{Forwarder, Route};
use self::http::Json;
use self::splunk::Splunk;
use self::syslog::Syslog;

/// One task for each destination that is configured.
pub(crate) fn start(app: &App) -> anyhow::Result<Vec<Task>> {
    let (siem, mut tasks) = (&app.config.siem, Vec::new());
    if let Some(url) = &siem.syslog.url {
        tasks.push(forward(app, Syslog::new(url, siem)?, siem.syslog.format, siem.syslog.min_severity)?);
    }
    if let Some(url) = &siem.http.url {
        tasks.push(forward(app, Json::new(url, siem)?, siem.http.format, siem.http.min_severity)?);
    }
    if let Some(url) = &siem.splunk.url {
        tasks.push(forward(app, Splunk::new(url, siem)?, siem.splunk.format, siem.splunk.min_severity)?);
    }
    if let Some(url) = &siem.elastic.url {
        tasks.push(forward(app, Elastic::new(url, siem)?, siem.elastic.format, siem.elastic.min_severity)?);
    }
    if let Some(url) = &siem.datadog.url {
        tasks.push(forward(app, Datadog::new(url, siem)?, siem.datadog.format, siem.datadog.min_severity)?);
    }
    Ok(tasks)
}

/// Loads each destination's settings and files, and sends nothing. Returns how many there are.
pub fn check_destinations(config: &Config) -> anyhow::Result<usize> {
    let siem = &config.siem;
    let checked = [
        siem.syslog.url.as_ref().map(|url| Syslog::new(url, siem).map(drop)),
        siem.http.url.as_ref().map(|url| Json::new(url, siem).map(drop)),
        siem.splunk.url.as_ref().map(|url| Splunk::new(url, siem).map(drop)),
        siem.elastic.url.as_ref().map(|url| Elastic::new(url, siem).map(drop)),
        siem.datadog.url.as_ref().map(|url| Datadog::new(url, siem).map(drop)),
    ];
    checked.into_iter().flatten().try_fold(0, |count, result| result.map(|()| count + 1))
}

fn forward<D: Destination>(
    app: &App,
    destination: D,
    format: Format,
    min_severity: Severity,
) -> anyhow::Result<Task> {
    let per_second = app.config.limits.siem.per_second;
    let pacer = Pacer::per_second("siem", per_second);
    let route = Arc::new(Route {
        destination,
        format,
        min_severity,
        pacer,
        batch_records: per_second.get() as usize,
    });
    stage::spawn(app, move |start| Ok(Forwarder::new(route.clone(), &start.wake)))
}
