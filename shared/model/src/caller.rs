//! The holders of API keys, and what each may do.

use serde::{Deserialize, Serialize};

use crate::topic::{Outgoing, Topic};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    /// Ask for resets, on behalf of a user's address and device
    Request,
    /// Check and redeem tokens, revoke an account's links, and check passwords in the built-in directory
    Redeem,
    /// Get a mail past an account's limit (includes `request`)
    Override,
    /// Pass on bounces and complaints
    Bounces,
    /// Do everything in the console and the admin API
    Admin,
    /// Read the console, but for its pages about people
    Viewer,
    /// Also look people up there, and help them
    Support,
}

impl Scope {
    pub fn name(self) -> &'static str {
        match self {
            Self::Request => "request",
            Self::Redeem => "redeem",
            Self::Override => "override",
            Self::Bounces => "bounces",
            Self::Admin => "admin",
            Self::Viewer => "viewer",
            Self::Support => "support",
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Caller {
    pub name: String,
    pub scopes: Vec<Scope>,
    /// SHA-256 of the API key. The key has 256 random bits, so it needs no slow hash.
    pub key_hash: String,
    /// The API key, sealed under the callers key in the context of `name`.
    pub sealed_key: String,
}

impl Caller {
    /// The record that revokes a caller's key.
    pub fn removal(name: &str) -> Outgoing {
        Outgoing::tombstone(Topic::Control, &format!("caller/{name}"))
    }

    pub fn may(&self, scope: Scope) -> bool {
        self.scopes.contains(&scope) || (scope == Scope::Request && self.may(Scope::Override))
    }
}
