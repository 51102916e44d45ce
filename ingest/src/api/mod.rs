//! The JSON API. A handler reads a request, calls a flow and shapes the answer. Handlers are filed by
//! their tag in the OpenAPI description.

mod answers;
mod codes;
pub mod cors;
mod fields;
mod key;
mod mail;
mod meta;
mod openapi;
mod passwords;
mod resets;
mod state;
mod tokens;

use std::sync::Arc;

use axum::Router;
use resetd_base::config::Config;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use self::openapi::Description;
pub use self::state::ApiState;
use crate::problem::Problem;

/// Every JSON route. `routes!` takes its path and method from its description, so none can lack one.
fn json_routes() -> OpenApiRouter<Arc<ApiState>> {
    OpenApiRouter::with_openapi(openapi::outline())
        .routes(routes!(resets::request_reset))
        .routes(routes!(resets::complete_reset))
        .routes(routes!(resets::captcha))
        .routes(routes!(codes::verify_code))
        .routes(routes!(tokens::check_token))
        .routes(routes!(tokens::challenge))
        .routes(routes!(tokens::fresh_link))
        .routes(routes!(tokens::redeem_token))
        .routes(routes!(tokens::report_token))
        .routes(routes!(mail::receive))
        .routes(routes!(passwords::verify_password))
        .routes(routes!(tokens::jwks))
        .routes(routes!(meta::describe_api))
}

pub fn describe(config: &Config) -> Description {
    Description::new(&json_routes().into_openapi(), config)
}

pub fn router() -> Router<Arc<ApiState>> {
    Router::from(json_routes()).method_not_allowed_fallback(async || Problem::MethodNotAllowed)
}
