//! The stage that speaks HTTP: the API and the pages. It keeps no state.
//!
//! Imports run one way: `wiring`, `routes`, `api` and `pages`, `http`, `flows`, `guards` and
//! `accounts_stage`, and last `problem` and `waiters`. Nothing from `flows` on knows of HTTP routes or pages.

mod accounts_stage;
mod api;
mod flows;
mod guards;
mod http;
mod pages;
mod problem;
mod routes;
mod waiters;
mod wiring;

use resetd_base::http::server;
use resetd_runtime::app::{App, Service};
use resetd_runtime::threads::Task;
use tokio_util::sync::CancellationToken;

pub use self::guards::breached::examine_breach_corpus;
use self::guards::captcha::Captcha;
pub use self::guards::captcha::{CaptchaProof, examine_captcha_provider};
pub use self::pages::examine_pages;
use self::wiring::Wired;

pub const SERVICE: Service = Service { is_edge: true, start };

fn start(app: &App) -> anyhow::Result<Vec<Task>> {
    let Wired { router, accounts, refusals, captcha, slots } = wiring::wire(app)?;
    let listener = server::bind(app.config.http.listen, "`http.listen` (RESETD_HTTP__LISTEN)")?;
    tracing::info!(address = %listener.local_addr()?, "listening");
    // Requests in flight need replies, so these outlast the listener.
    let helpers = App { stop: CancellationToken::new(), ..app.clone() };
    let mut tasks = vec![accounts.follow_replies(&helpers), Box::pin(refusals.report(helpers.clone()))];
    if let Captcha::ProofOfWork(ours) = &*captcha {
        tasks.push(ours.spent.follow(&helpers));
    }
    let serving = server::serve(listener, router, app.stop.clone());
    let serving = async move {
        let _stop_helpers = helpers.stop.drop_guard();
        serving.await?;
        slots.wait_until_all_are_free().await;
        Ok(())
    };
    tasks.push(Box::pin(serving));
    Ok(tasks)
}
