//! Reading the answer to a second factor from a request's fields.

use resetd_model::factor::Factor;
use resetd_model::fields::{FieldError, Fields, MAX_BODY_BYTES};
use resetd_model::typed;

use crate::guards::tickets::MAX_TICKET_BYTES;

/// Of a code as it was typed or pasted.
pub const MAX_TYPED_BYTES: usize = 256;

/// What the holder of a link says to prove that they own the account.
pub enum FactorAnswer {
    Totp(String),
    Webauthn { challenge: String, credential: serde_json::Value },
    Push { challenge: String },
    RecoveryCode(String),
}

impl FactorAnswer {
    pub fn read(fields: &Fields) -> Result<Option<Self>, FieldError> {
        let typed = |name: &'static str| {
            let text =
                fields.verbatim(name, MAX_TYPED_BYTES)?.map(|text| typed::plain(text).trim().to_owned());
            Ok::<_, FieldError>(text.filter(|text| !text.is_empty()))
        };
        let totp = typed("totp")?.map(|text| Self::Totp(typed::digits(&text).unwrap_or(text)));
        let recovery_code = typed("recovery_code")?.map(Self::RecoveryCode);
        let push = fields
            .text("push", MAX_TICKET_BYTES)?
            .map(|challenge| Self::Push { challenge: challenge.to_owned() });
        let webauthn = read_credential(fields)?.map(|credential| {
            let challenge = fields
                .text("challenge", MAX_TICKET_BYTES)?
                .ok_or_else(|| FieldError::field("challenge", "is required with `webauthn`"))?;
            Ok::<_, FieldError>(Self::Webauthn { challenge: challenge.to_owned(), credential })
        });
        let mut answers = [totp, push, webauthn.transpose()?, recovery_code].into_iter().flatten();
        match (answers.next(), answers.next()) {
            (_, Some(_)) => Err(FieldError::Body(
                "must have only one of `totp`, `push`, `webauthn` and `recovery_code`".into(),
            )),
            (answer, None) => Ok(answer),
        }
    }

    pub fn factor(&self) -> Factor {
        match self {
            Self::Totp(_) => Factor::Totp,
            Self::Webauthn { .. } => Factor::Webauthn,
            Self::Push { .. } => Factor::Push,
            Self::RecoveryCode(_) => Factor::RecoveryCode,
        }
    }
}

/// An object from the API; from a form, the same as text.
pub fn read_credential(fields: &Fields) -> Result<Option<serde_json::Value>, FieldError> {
    match fields.value("webauthn")? {
        Some(object @ serde_json::Value::Object(_)) => Ok(Some(object.clone())),
        _ => {
            let parse = |text: &str| {
                serde_json::from_str(text)
                    .map_err(|_| FieldError::field("webauthn", "must be a credential in JSON"))
            };
            fields.text("webauthn", MAX_BODY_BYTES)?.map(parse).transpose()
        }
    }
}
