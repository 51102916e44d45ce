//! The routes about one person or one request.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::{Extension, Json};
use resetd_model::id::random_id;
use resetd_model::records::command::{Command, Order};
use resetd_model::records::look_up::{Findings, Sought};
use resetd_model::time::Timestamp;
use resetd_runtime::app::App;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::oneshot;

use super::Admin;
use super::actions::read_body;
use super::auth::Operator;
use super::problem::{Problem, invalid};
use crate::explain::{Explanation, Inquiry, Moment, Request};
use crate::incident::AccountName;
use crate::trail::fields::Fields;
use crate::trail::index::Finder;
use crate::trail::timeline::{self, Row};

const MAX_CORRELATION_ID_BYTES: usize = 128;
/// The token worker gives the directory two seconds.
const ANSWERED_WITHIN: Duration = Duration::from_secs(4);
const LOOK_UPS_AT_ONCE: usize = 16;

impl Admin {
    /// Asks a token worker, since the audit sink holds no secret of the directory's.
    pub(super) async fn look_up(&self, sought: Sought) -> Findings {
        let (id, (sender, answer)) = (random_id(), oneshot::channel());
        let is_admitted = {
            let mut look_ups = self.monitor.look_ups.lock();
            look_ups.retain(|_, asker| !asker.is_closed());
            look_ups.len() < LOOK_UPS_AT_ONCE && look_ups.insert(id.clone(), sender).is_none()
        };
        let asking = async {
            let command = Command::new(&id, None, Timestamp::now(), Order::LookUp { sought });
            is_admitted.then(|| self.app.log.append(command.outgoing()))?.wait().await.ok()?;
            answer.await.ok()
        };
        tokio::time::timeout(ANSWERED_WITHIN, asking).await.ok().flatten().unwrap_or_else(|| {
            let why = if is_admitted {
                "no token worker answered in time"
            } else {
                "too many look-ups are under way"
            };
            Findings { outage: Some(why.into()), doubt: Some(why.into()), ..Findings::default() }
        })
    }

    async fn story(&self, id: &str) -> Result<Vec<(String, Fields)>, Problem> {
        if id.len() > MAX_CORRELATION_ID_BYTES {
            return Err(invalid("A correlation id has at most 128 bytes."));
        }
        let id = id.to_owned();
        let find =
            move |app: &App| timeline::find(&mut Finder::open(&*app.log, Some(&app.config.data_dir))?, &id);
        self.run(&self.searches, find).await
    }
}

pub(super) async fn trace(
    State(admin): State<Arc<Admin>>,
    Path(id): Path<String>,
) -> Result<Json<Vec<Row>>, Problem> {
    Ok(Json(admin.story(&id).await?.iter().map(|(_, record)| Row::from(record)).collect()))
}

/// An alert or an operator's action has a timeline, but no outcome.
pub(super) async fn request(
    State(admin): State<Arc<Admin>>,
    Path(id): Path<String>,
) -> Result<Json<Value>, Problem> {
    let records = admin.story(&id).await?;
    let mut request = Request::of(&records, Timestamp::now());
    if records.is_empty() {
        let findings = admin.look_up(Sought::Request(id.clone())).await;
        request = findings.unread.first().map(|unread| Request::unread(unread, findings.outage.as_deref()));
    }
    let timeline = || Vec::from_iter(records.iter().map(|(line, record)| Moment::of(line, record)));
    Ok(Json(
        request
            .map_or_else(|| json!({"correlation_id": id, "timeline": timeline()}), |request| json!(request)),
    ))
}

/// By POST, so that no address lands in a proxy's log.
pub(super) async fn explain(
    State(admin): State<Arc<Admin>>,
    Extension(operator): Extension<Operator>,
    body: Body,
) -> Result<Json<Explanation>, Problem> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Question {
        who: AccountName,
    }
    let Question { who } = serde_json::from_slice(&read_body(body).await?).map_err(invalid)?;
    let findings = admin.look_up(Sought::Person(who.as_str().into())).await;
    let (ring, runtime) = (admin.pseudonyms.ring(), tokio::runtime::Handle::current());
    let work = move |app: &App| {
        let (log, config, name) = (&*app.log, &*app.config, who.as_str());
        runtime.block_on(
            Inquiry { log, config, pseudonyms: &ring, operator: &operator.name, name, findings }.explain(),
        )
    };
    Ok(Json(admin.run(&admin.searches, work).await?))
}
