//! The links in a mail.

use resetd_base::config::Config;

/// The stand-in lets `mail preview` work before anything is configured.
pub(super) fn base(config: &Config) -> &str {
    config.public_base().unwrap_or("https://reset.example.com")
}

pub(crate) fn reset_link(config: &Config, token: &str) -> String {
    match &config.mail.link_template {
        Some(template) => template.replace("{token}", token),
        None => format!("{}/reset?token={token}", base(config)),
    }
}

pub(crate) fn report_link(config: &Config, value: &str) -> String {
    format!("{}/report?report={value}", base(config))
}

/// Where to ask for a new link.
pub(super) fn form(config: &Config, app: Option<&str>) -> String {
    format!("{}/forgot{}", base(config), app.map(|name| format!("?app={name}")).unwrap_or_default())
}
