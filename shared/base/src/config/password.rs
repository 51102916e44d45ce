//! `[password]`: what a new password must be.

use std::path::PathBuf;

use anyhow::ensure;
use resetd_model::network::is_protected;
use serde::Deserialize;
use url::Url;

use super::Connection;
use super::validate::check_base_url;

section!(Password { min_length: usize = 15, breached: Breached = Breached::default() });

/// What becomes of a password that cannot be checked.
#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OnOutage {
    Refuse,
    Allow,
}

destination_section!(Breached at "password.breached" {
    file: Option<PathBuf> = None,
    url: Option<Url> = None,
    #[serde(deserialize_with = "on_outage")]
    on_outage: OnOutage = OnOutage::Refuse,
});

fn on_outage<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<OnOutage, D::Error> {
    Ok(super::values::choice(deserializer)?.unwrap_or(OnOutage::Refuse))
}

impl Breached {
    pub fn connection(&self) -> Connection<'_> {
        Connection { takes_proxy_from_environment: true, ..self.connection_settings().to(&self.url, false) }
    }
}

impl Password {
    pub(super) fn validate(&self) -> anyhow::Result<()> {
        ensure!((8..=64).contains(&self.min_length), "`password.min_length` must be between 8 and 64");
        if let Some(url) = &self.breached.url {
            check_base_url("password.breached.url", url)?;
            ensure!(is_protected(url), "`password.breached.url` must use https, unless its host is loopback");
        }
        self.breached.connection().validate()
    }
}
