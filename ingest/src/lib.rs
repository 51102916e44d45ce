//! The HTTP edge: the API and the pages. It keeps no state.

mod accounts;
mod api;
mod bounces;
mod client;
mod edge;
mod pages;
mod problem;
mod redeem;
mod refusals;
mod report;
mod request;
mod routes;

use std::sync::Arc;

use resetd_shared::process::{App, Service, Task};
use resetd_shared::server;
use tokio_util::sync::CancellationToken;

use self::edge::Edge;

pub const SERVICE: Service = Service { is_edge: true, start };

fn start(app: &App) -> anyhow::Result<Vec<Task>> {
    let edge = Arc::new(Edge::new(app)?);
    let listener = server::bind(app.config.http.listen, "`http.listen` (RESETD_HTTP__LISTEN)")?;
    tracing::info!(address = %listener.local_addr()?, "listening");
    // Requests in flight need replies, so these two outlast the listener.
    let helpers = App { stop: CancellationToken::new(), ..app.clone() };
    let replies = edge.accounts.follow_replies(&helpers);
    let refusals = edge.refusals.clone().report(helpers.clone());
    let serving = server::serve(listener, routes::router(edge.clone()), app.stop.clone());
    let serving = async move {
        let _stop_helpers = helpers.stop.drop_guard();
        serving.await?;
        edge.finish_redemptions().await;
        Ok(())
    };
    Ok(vec![replies, Box::pin(refusals), Box::pin(serving)])
}
