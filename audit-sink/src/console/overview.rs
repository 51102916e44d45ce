//! The traffic, the quarantine and the orders in force.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::{Extension, Json};
use resetd_model::time::Timestamp;
use resetd_runtime::app::App;
use serde_json::{Value, json};

use super::Admin;
use super::auth::{Operator, Role};
use super::problem::{Problem, unavailable};
use crate::detect::Monitor;
use crate::detect::baseline::{self, ALL};
use crate::detect::traffic::{Counts, HISTORY, MINUTE, Minute, minute_of};
use crate::incident::OrdersInForce;

const TOP_SPAN: Duration = Duration::from_mins(15);
const TOP_ROWS: usize = 5;
const ROWS: usize = 50;

pub(super) async fn show(
    State(admin): State<Arc<Admin>>,
    Extension(operator): Extension<Operator>,
) -> Json<Value> {
    let mut overview = traffic(&admin.app, &admin.monitor, Timestamp::now());
    overview["standing"] = json!(standing(&admin.app, &operator, ROWS));
    Json(overview)
}

pub(super) async fn show_standing(
    State(admin): State<Arc<Admin>>,
    Extension(operator): Extension<Operator>,
) -> Json<OrdersInForce> {
    Json(standing(&admin.app, &operator, usize::MAX))
}

pub(super) async fn show_quarantine(State(admin): State<Arc<Admin>>) -> Result<Json<Value>, Problem> {
    if !admin.monitor.is_current.get() {
        return Err(unavailable("This replica is still reading the recent events."));
    }
    Ok(Json(json!(admin.monitor.traffic.lock().quarantine.list())))
}

/// Those lists name people, and a decoy works only while few know of it.
fn standing(app: &App, operator: &Operator, max: usize) -> OrdersInForce {
    let all = OrdersInForce::of(&app.control.state(), max, Timestamp::now());
    if operator.may(Role::Admin) {
        all
    } else {
        OrdersInForce { suspended: Vec::new(), honey: Vec::new(), ..all }
    }
}

fn traffic(app: &App, monitor: &Monitor, now: Timestamp) -> Value {
    let (settings, traffic) = (&app.config.detect, monitor.traffic.lock());
    let control = app.control.state();
    let starts = (0..HISTORY.as_secs() as u32 / 60).rev().map(|age| minute_of(now) - MINUTE * age);
    let point = |start: Timestamp| {
        let total = traffic.minutes.get(&start).map(|minute| minute.total).unwrap_or_default();
        let usual = baseline::of(&control.baselines, ALL, start);
        json!({
            "at": start.to_string(), "requests": total.logged, "refused": total.attempts - total.logged,
            "baseline": usual.round() as u64, "threshold": baseline::threshold(settings, usual, 1.0),
        })
    };
    let sum = |field: fn(&Minute) -> u64| traffic.minutes.values().map(field).sum::<u64>();
    let lately = || traffic.minutes.range(minute_of(now - TOP_SPAN)..).map(|(_, minute)| minute);
    let mut alerts = Vec::from_iter(traffic.alerts.iter());
    alerts.sort_by_key(|alert| std::cmp::Reverse(alert.at));
    json!({
        "detector": {"enabled": settings.enabled, "mode": settings.playbook.mode, "is_current": monitor.is_current.get()},
        "minutes": starts.map(point).collect::<Vec<_>>(),
        "funnel": {
            "requested": sum(|minute| minute.total.logged), "issued": sum(|minute| minute.issued),
            "sent": sum(|minute| minute.sent), "redeemed": sum(|minute| minute.claimed),
            "changed": sum(|minute| minute.changed),
        },
        "alerts": alerts.into_iter().take(ROWS).map(|alert| alert.describe()).collect::<Vec<_>>(),
        "top_networks": top(lately().flat_map(|minute| &minute.networks)),
        "top_callers": top(lately().flat_map(|minute| &minute.senders)),
        "quarantine": traffic.quarantine.list().into_iter().take(ROWS).collect::<Vec<_>>(),
    })
}

fn top<'a, K: Eq + Hash + ToString + 'a>(counts: impl Iterator<Item = (&'a K, &'a Counts)>) -> Vec<Value> {
    let mut sums: HashMap<&K, Counts> = HashMap::new();
    counts.for_each(|(key, counts)| *sums.entry(key).or_default() += *counts);
    let mut rows: Vec<(String, Counts)> = sums.into_iter().map(|(key, sum)| (key.to_string(), sum)).collect();
    let rank = |sum: &Counts| std::cmp::Reverse(sum.attempts.saturating_add(sum.failures));
    rows.sort_by(|(one, of_one), (other, of_other)| (rank(of_one), one).cmp(&(rank(of_other), other)));
    let row = |(subject, sum): (String, Counts)| json!({"subject": subject, "requests": sum.attempts, "failed_validations": sum.failures});
    rows.into_iter().take(TOP_ROWS).map(row).collect()
}
