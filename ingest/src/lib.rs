//! The HTTP edge: the API and the pages. It keeps no state.

mod accounts;
mod answers;
mod api;
mod bounces;
mod captcha;
mod client;
mod cors;
mod edge;
mod openapi;
mod pages;
mod password;
mod present;
mod probation;
mod problem;
mod redeem;
mod refusals;
mod report;
mod request;
mod routes;
mod step_up;
mod ticket;
mod waiters;
mod work;

use std::sync::Arc;

use resetd_shared::process::{App, Service, Task};
use resetd_shared::server;
use tokio_util::sync::CancellationToken;

use self::captcha::Captcha;
use self::edge::Edge;

pub const SERVICE: Service = Service { is_edge: true, start };

fn start(app: &App) -> anyhow::Result<Vec<Task>> {
    let edge = Arc::new(Edge::new(app)?);
    let listener = server::bind(app.config.http.listen, "`http.listen` (RESETD_HTTP__LISTEN)")?;
    tracing::info!(address = %listener.local_addr()?, "listening");
    // Requests in flight need replies, so these outlast the listener.
    let helpers = App { stop: CancellationToken::new(), ..app.clone() };
    let mut tasks =
        vec![edge.accounts.follow_replies(&helpers), Box::pin(edge.refusals.clone().report(helpers.clone()))];
    if let Captcha::ProofOfWork(ours) = &edge.captcha {
        tasks.push(ours.spent.follow(&helpers));
    }
    let serving = server::serve(listener, routes::router(edge.clone()), app.stop.clone());
    let serving = async move {
        let _stop_helpers = helpers.stop.drop_guard();
        serving.await?;
        edge.finish_redemptions().await;
        Ok(())
    };
    tasks.push(Box::pin(serving));
    Ok(tasks)
}
