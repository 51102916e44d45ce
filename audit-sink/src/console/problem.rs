//! Each way in which the admin API refuses a request.

use axum::http::StatusCode;
pub use resetd_base::http::problem::Problem;
use resetd_base::http::problem::SEND_A_KEY;

pub fn invalid(detail: impl ToString) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, "invalid_request", detail)
}

pub fn unauthorized() -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", SEND_A_KEY)
}

pub fn forbidden(role: &str) -> Problem {
    Problem::new(
        StatusCode::FORBIDDEN,
        "forbidden",
        format!("This needs the `{role}` role, or a key with that scope."),
    )
}

pub fn unavailable(detail: impl ToString) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", detail)
}

pub fn busy() -> Problem {
    Problem::new(StatusCode::TOO_MANY_REQUESTS, "rate_limited", "Too many at once. Try again later.")
}
