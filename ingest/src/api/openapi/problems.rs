//! The refusals that each route can give. Statuses, codes and headers are read off [`Problem`] itself.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::http::header;
use resetd_base::http::problem::MEDIA_TYPE;
use resetd_model::caller::Scope;
use resetd_model::fields::{FieldError, MAX_BODY_BYTES};
use utoipa::IntoResponses;
use utoipa::openapi::{
    AllOfBuilder, Content, HeaderBuilder, ObjectBuilder, Ref, RefOr, Response, ResponseBuilder, Schema, Type,
};

use crate::flows::bounce::MAX_REPORT_BYTES;
use crate::problem::{Problem, Weakness};

/// Names a list of problems, so that `#[utoipa::path]` can refer to it.
macro_rules! problems {
    ($($name:ident = $common:expr, $own:expr;)*) => {$(
        pub struct $name;

        impl IntoResponses for $name {
            fn responses() -> BTreeMap<String, RefOr<Response>> {
                by_status($common.into_iter().chain($own))
            }
        }
    )*};
}

problems! {
    Puzzling = [Problem::NotFound], [Problem::Unavailable];
    Requesting = of_a_post(Scope::Request), [Problem::CaptchaRequired(Some(Duration::ZERO))];
    Checking = of_a_post(Scope::Redeem), [Problem::InvalidToken];
    Guessing = of_a_post(Scope::Redeem), [Problem::InvalidCode, Problem::NotFound];
    Presenting = of_a_link(), [Problem::NotNeeded];
    Redeeming = of_a_link(), [Problem::PasswordRejected(Weakness::Guessable)];
    Completing = of_a_post(Scope::Redeem), [Problem::InvalidToken, Problem::NothingToComplete];
    Verifying = of_a_post(Scope::Redeem), [Problem::NotFound];
    Bouncing = of_a_post(Scope::Bounces), [];
}

fn of_a_post(scope: Scope) -> Vec<Problem> {
    let (limit, unauthorized) = match scope {
        Scope::Bounces => (MAX_REPORT_BYTES, Problem::NeedsBasic),
        _ => (MAX_BODY_BYTES, Problem::Unauthorized),
    };
    vec![
        FieldError::Body("is malformed or ambiguous".into()).into(),
        FieldError::TooLarge(limit).into(),
        Problem::SlowBody,
        unauthorized,
        Problem::Forbidden(scope.name()),
        Problem::CrossSite,
        Problem::Throttled(Duration::ZERO),
        Problem::Unavailable,
    ]
}

fn of_a_link() -> impl Iterator<Item = Problem> {
    of_a_post(Scope::Redeem).into_iter().chain([
        Problem::InvalidToken,
        Problem::ContextMismatch { can_refresh: true },
        Problem::StepUpRequired { factors: Vec::new(), result: None },
        Problem::TooManyAttempts,
        Problem::InProgress,
    ])
}

fn by_status(problems: impl Iterator<Item = Problem>) -> BTreeMap<String, RefOr<Response>> {
    let mut groups: BTreeMap<String, Vec<Problem>> = BTreeMap::new();
    for problem in problems {
        groups.entry(problem.describe().0.as_str().to_owned()).or_default().push(problem);
    }
    groups.into_iter().map(|(status, problems)| (status, response(&problems).into())).collect()
}

fn response(problems: &[Problem]) -> Response {
    let (codes, lines): (Vec<_>, Vec<_>) = problems
        .iter()
        .map(Problem::describe)
        .map(|(_, code, detail)| (code, format!("- `{code}`: {detail}")))
        .unzip();
    let code = ObjectBuilder::new().schema_type(Type::String).enum_values(Some(codes));
    let schema = AllOfBuilder::new()
        .item(Ref::from_schema_name("Problem"))
        .item(ObjectBuilder::new().property("code", code));
    let mut response = ResponseBuilder::new()
        .description(lines.join("\n"))
        .content(MEDIA_TYPE, Content::new(Some(Schema::AllOf(schema.build()))));
    for (name, kind, meaning) in [
        (header::RETRY_AFTER, Type::Integer, "Seconds to wait, where waiting helps."),
        (header::WWW_AUTHENTICATE, Type::String, "How to send the key."),
    ] {
        if problems.iter().any(|problem| problem.finish(Default::default()).headers().contains_key(&name)) {
            let header = HeaderBuilder::new().schema(ObjectBuilder::new().schema_type(kind));
            response = response.header(name.as_str(), header.description(Some(meaning)).build());
        }
    }
    response.build()
}
