//! The hosted pages. Only the proof of work and passkeys need JavaScript.
//!
//! A proxy may pass on only the paths that it was told of, so a new page or file goes under one of these.

mod assets;
mod cookies;
mod dead_link;
mod done;
mod errors;
mod forgot;
mod report;
mod reset;
mod sent;
mod state;
mod stray;
mod theme;
mod translations;
mod visit;

use std::sync::Arc;

use axum::Router;
use axum::routing::get;

pub use self::state::PagesState;
pub use self::theme::{Theme, examine_pages};

pub fn router() -> Router<Arc<PagesState>> {
    Router::new()
        .route("/", get(stray::redirect_home))
        .route("/forgot", get(forgot::show).post(forgot::submit))
        .route("/reset", get(reset::show).post(reset::submit))
        .route("/report", get(report::show).post(report::submit))
        .route("/done", get(done::show).post(done::submit))
        .route("/assets/{name}", get(assets::serve))
        .fallback(stray::not_found)
}
