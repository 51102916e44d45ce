//! Parts of the OpenAPI description that both a success and a problem use.

use resetd_model::factor::Factor;
use serde::Serialize;
use serde_json::json;
use utoipa::openapi::{ArrayBuilder, ObjectBuilder, Type};

pub fn factors() -> ArrayBuilder {
    let factor = names([Factor::Webauthn, Factor::Push, Factor::Totp, Factor::RecoveryCode]);
    ArrayBuilder::new().items(factor).description(Some(
        "The second factors that will do, strongest first. If one is required and none is listed, the \
         account cannot be reset here.",
    ))
}

pub fn names(values: impl IntoIterator<Item = impl Serialize>) -> ObjectBuilder {
    ObjectBuilder::new()
        .schema_type(Type::String)
        .enum_values(Some(values.into_iter().map(|each| json!(each))))
}
