//! `GET /v1/mail`: the mail that has not gone well.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::State;
use axum::{Extension, Json};
use resetd_model::records::campaign::{self, correlation_id};
use resetd_model::records::control::{List, Listing};
use resetd_model::time::{DAY, Timestamp};
use resetd_runtime::app::App;
use resetd_runtime::control::ControlState;
use serde_json::{Value, json};

use super::Admin;
use super::auth::{Operator, Role};
use super::problem::Problem;
use crate::explain::sentences;
use crate::incident::left_in_campaign;
use crate::trail::fields::Fields;
use crate::trail::index::{Finder, Term, Wanted};

const ROWS: usize = 50;
const FAILURES: [&str; 3] = ["email.failed", "email.bounced", "notice.failed"];
const DEFERRED: &str = "email.deferred";
const ENDS: [&str; 3] = ["email.sent", "email.failed", "reset.failed"];

pub(super) async fn show(
    State(admin): State<Arc<Admin>>,
    Extension(operator): Extension<Operator>,
) -> Result<Json<Value>, Problem> {
    let [failed, deferred] = admin.run(&admin.searches, read).await?;
    let (control, now) = (admin.app.control.state(), Timestamp::now());
    let mut listed: Vec<&Listing> =
        control.listings().filter(|it| it.list == List::Suppressed && now < it.until).collect();
    listed.sort_by_key(|listing| std::cmp::Reverse(listing.until));
    // A digest has no key, so it gives away any address that can be guessed.
    let row = |it: &&Listing| {
        let digest = operator.may(Role::Support).then_some(&it.member);
        json!({"digest": digest, "until": it.until.to_string(), "correlation_id": it.cause})
    };
    Ok(Json(json!({
        "failed": failed, "deferred": deferred, "campaign": campaign(&control),
        "suppressed": Vec::from_iter(listed.iter().take(ROWS).map(row)), "suppressed_count": listed.len(),
    })))
}

fn read(app: &App) -> anyhow::Result<[Vec<Value>; 2]> {
    let (finder, since) = (&mut Finder::open(&*app.log, Some(&app.config.data_dir))?, Timestamp::now() - DAY);
    let (failed, mut deferred) = (latest(finder, &FAILURES, since)?, latest(finder, &[DEFERRED], since)?);
    let id = |record: &Fields| record.text("correlation_id").unwrap_or_default().to_owned();
    let (ids, mut last) = (Vec::from_iter(deferred.iter().map(id)), HashMap::new());
    finder.records_with_any(&Wanted::any(ids.iter().map(|id| Term::Story.of(id))), &ids, |_, record| {
        if record.event() == DEFERRED || ENDS.contains(&record.event()) {
            last.insert(id(&record), record.0.get("id").cloned());
        }
        Ok(())
    })?;
    deferred.retain(|record| last.get(&id(record)) == Some(&record.0.get("id").cloned()));
    let row = |record: &Fields| {
        json!({
            "timestamp": record.time().to_string(), "correlation_id": id(record), "event": record.event(),
            "reason": record.text("reason"), "reply": record.text("reply"), "sentence": sentences::of(record),
        })
    };
    Ok([failed, deferred].map(|records| records.iter().map(row).collect()))
}

/// Newest first.
fn latest(finder: &mut Finder<'_>, events: &[&str], since: Timestamp) -> anyhow::Result<Vec<Fields>> {
    let wanted = Wanted {
        since: Some(since),
        latest: Some(ROWS),
        ..Wanted::any(events.iter().map(|it| Term::Event.of(it)))
    };
    let mut found: Vec<Fields> = Vec::new();
    finder.records_with_any(&wanted, events, |_, record| {
        if events.contains(&record.event()) && record.time() >= since {
            found.insert(found.partition_point(|other| other.time() > record.time()), record);
            found.truncate(ROWS);
        }
        Ok(())
    })?;
    Ok(found)
}

fn campaign(control: &ControlState) -> Option<Value> {
    let (latest, left) = (control.campaigns.latest.as_ref()?, left_in_campaign(control));
    let state = match latest.state {
        campaign::State::Cancelled => "cancelled",
        _ if left == 0 => "finished",
        campaign::State::Paused => "paused",
        campaign::State::Running => "running",
    };
    Some(
        json!({"id": correlation_id(latest.id), "state": state, "accounts": latest.listed.iter().sum::<u64>(), "left": left}),
    )
}
