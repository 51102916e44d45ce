//! `reset.mail`: what the mailer is to send, or no longer to send.

use serde::{Deserialize, Serialize};

use super::Envelope;
use super::incident::Period;
use crate::address::Address;
use crate::claims::Context;
use crate::feedback::MailKind;
use crate::sender::{ANONYMOUS, CAMPAIGN, CHANGE_NOTICES, INCIDENT_NOTICES, Provenance};
use crate::time::Timestamp;

pub type MailRecord = Envelope<MailOrder>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "order", rename_all = "snake_case")]
pub enum MailOrder {
    Send(Mail),
    /// The link was revoked; if its mail has not left, it must not.
    Withdraw {
        jti: String,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mail {
    pub jti: String,
    pub to: Address,
    /// Language tags, comma-separated: the account's, then the request's, then its [`crate::wishes`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub locale: Option<String>,
    /// No try starts after this.
    pub expires_at: Timestamp,
    pub content: Content,
    /// Absent in a notice, a fresh link and the mail of a campaign, which no rule calls back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<Box<MailOrigin>>,
}

/// Enough of a mail's request to put it into quarantine.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MailOrigin {
    pub from: Provenance,
    pub ctx: Context,
    /// It was released or allowed, so only a rule that is newer than the mail calls it back.
    pub has_passed: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Content {
    /// The token is sealed under the mail key, in the context of [`Mail::sealing_context`].
    Reset {
        sealed_token: String,
    },
    PasswordChanged,
    Incident(Period),
    /// A link that its reader did not ask for, sealed like any other.
    Campaign {
        sealed_token: String,
    },
    FactorAdded,
    FactorsCleared,
    /// In place of a link, and sealed like one.
    Code {
        sealed_code: String,
    },
    /// With the time for which it will be in force.
    Waiver(Period),
}

impl Mail {
    pub fn kind(&self) -> MailKind {
        match self.content {
            Content::Reset { .. } | Content::Campaign { .. } | Content::Code { .. } => MailKind::Reset,
            Content::PasswordChanged
            | Content::Incident(_)
            | Content::FactorAdded
            | Content::Waiver(_)
            | Content::FactorsCleared => MailKind::Notice,
        }
    }

    /// Whose turn it waits for.
    pub fn sender(&self) -> &str {
        match self.content {
            Content::Reset { .. } | Content::Code { .. } => {
                self.origin.as_ref().map_or(ANONYMOUS, |origin| &origin.from.sender)
            }
            Content::Campaign { .. } => CAMPAIGN,
            Content::PasswordChanged
            | Content::FactorAdded
            | Content::FactorsCleared
            | Content::Waiver(_) => CHANGE_NOTICES,
            Content::Incident(_) => INCIDENT_NOTICES,
        }
    }

    /// Includes the recipient, so that whoever can write the topic cannot readdress a link.
    pub fn sealing_context(jti: &str, to: &Address) -> String {
        format!("{jti} {}", to.expose())
    }
}
