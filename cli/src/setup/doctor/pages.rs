//! What the owner meets: the pages, their words, the apps and the breach corpus.

use std::collections::BTreeSet;
use std::path::Path;

use resetd_base::config::OnOutage;
use resetd_base::text;
use resetd_ingest::{examine_breach_corpus, examine_pages};
use resetd_mailer_worker::doctor::Level;
use resetd_mailer_worker::templates::message_keys;
use resetd_runtime::control::ControlState;

use super::Examination;

impl Examination<'_> {
    pub(super) fn pages(&mut self) {
        let config = self.config;
        let keys = match examine_pages(config) {
            Ok(keys) => keys,
            Err(error) => return self.note(Level::Fix, "config", format!("{error:#}")),
        };
        if config.brand.login_url.is_none()
            && (config.apps.is_empty() || config.apps.values().any(|app| app.brand.login_url.is_none()))
        {
            self.note(Level::Warn, "pages", "set `brand.login_url`, or no page leads back to your app");
        }
        let of_apps = config.apps.values().filter_map(|app| app.mail.templates_dir.as_deref());
        for dir in config.mail.templates_dir.as_deref().into_iter().chain(of_apps).collect::<BTreeSet<_>>() {
            for name in misnamed_files(dir) {
                self.note(
                    Level::Warn,
                    "pages",
                    format!("no browser asks for the language of {name}; name it by a tag, as in it.ftl"),
                );
            }
            match unused_messages(dir, &keys) {
                Ok(unused) if unused.is_empty() => {}
                Ok(unused) => self.note(
                    Level::Warn,
                    "pages",
                    format!("no page or mail has a message named {}", unused.join(", ")),
                ),
                Err(error) => self.note(
                    Level::Warn,
                    "pages",
                    format!("the pages keep their own words: {}: {error:#}", dir.display()),
                ),
            }
        }
    }

    pub(super) fn tied_callers(&mut self, control: &ControlState) {
        for (name, app) in &self.config.apps {
            for caller in app.callers.iter().filter(|caller| control.caller_named(caller).is_none()) {
                self.note(
                    Level::Warn,
                    "config",
                    format!("`apps.{name}.callers` names {caller}, but no caller has that name"),
                );
            }
        }
    }

    pub(super) async fn breach_corpus(&mut self) {
        let settings = &self.config.password.breached;
        if settings.file.is_none() && settings.url.is_none() {
            return;
        }
        let (level, text) = match examine_breach_corpus(settings).await {
            Ok(true) => (Level::Ok, "it is read, and has the commonest password".to_owned()),
            Ok(false) => (Level::Warn, "it is read, but lacks 123456; is it the whole corpus?".to_owned()),
            Err(error) if settings.on_outage == OnOutage::Allow => {
                (Level::Fix, format!("no password is being checked: {error:#}"))
            }
            Err(error) => (Level::Fix, format!("no password can be changed: {error:#}")),
        };
        self.note(level, "breaches", text);
    }
}

fn misnamed_files(dir: &Path) -> Vec<String> {
    let names = text::read_overrides(dir, |name| Ok(name.ends_with(".ftl")))
        .into_iter()
        .flatten()
        .map(|(name, _)| name);
    names.filter(|name| !matches!(name.find(['-', '_', '.']), Some(2 | 3))).collect()
}

/// Those of an operator's folder that are neither ours nor named anywhere else in it, and so are likely misspelt.
fn unused_messages(dir: &Path, of_pages: &[&str]) -> anyhow::Result<Vec<String>> {
    let (files, of_mail) = (text::read_overrides(dir, |_| Ok(true))?, message_keys());
    let is_used = |key: &&str| {
        let mentions =
            [format!("\"{key}\""), format!("'{key}'"), format!("{{ {key} }}"), format!("{{{key}}}")];
        let is_mentioned =
            files.iter().any(|(_, source)| mentions.iter().any(|mention| source.contains(mention)));
        of_pages.contains(key) || of_mail.contains(key) || is_mentioned
    };
    let translations = files.iter().filter(|(name, _)| name.ends_with(".ftl"));
    let unused = translations.flat_map(|(name, source)| {
        text::message_keys(source)
            .into_iter()
            .filter(|key| !is_used(key))
            .map(move |key| format!("`{key}` ({name})"))
    });
    Ok(unused.collect())
}
