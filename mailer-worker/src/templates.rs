//! The mails' words and layout: ours, with the operator's overrides on top.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use minijinja::{Environment, Value, context};
use resetd_shared::config::Config;
use resetd_shared::feedback::MailKind;
use resetd_shared::records::incident::Period;
use resetd_shared::text::{self, Catalog, escape_html};
use resetd_shared::time::Timestamp;
use url::Url;

macro_rules! built_in {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../templates/", $name)))),*] };
}

const FILES: [(&str, &str); 13] = built_in!(
    "layout.txt",
    "layout.html",
    "reset.txt",
    "reset.html",
    "changed.txt",
    "changed.html",
    "incident.txt",
    "incident.html",
    "en.ftl",
    "de.ftl",
    "es.ftl",
    "fr.ftl",
    "ja.ftl"
);

/// The names of the mails, which begin those of their templates and their messages.
pub const MAILS: [&str; 3] = ["reset", "changed", "incident"];

/// All that a template learns of one mail. There is nothing about the account, so none can leak.
pub struct Values<'a> {
    pub language: &'a str,
    /// Empty in a notice.
    pub link: String,
    pub report_link: String,
    pub ordered_at: Timestamp,
    pub expires_at: Timestamp,
}

impl<'a> Values<'a> {
    pub fn sample(config: &Config, language: &'a str) -> Self {
        let ordered_at = Timestamp(1_798_812_000_000);
        Self {
            language,
            link: reset_link(config, "v1.SAMPLE.TOKEN"),
            report_link: report_link(config, "r1.SAMPLE.VALUE"),
            ordered_at,
            expires_at: ordered_at + config.token.ttl,
        }
    }
}

/// The stand-in lets `mail preview` work before anything is configured.
fn base(config: &Config) -> &str {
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

pub struct Rendered {
    pub subject: String,
    pub text: String,
    pub html: String,
}

pub struct Templates {
    pub catalog: Arc<Catalog>,
    templates: Environment<'static>,
}

impl Templates {
    /// Renders every mail in every language, so that a broken override stops the start, not a reset.
    pub fn load(config: &Config) -> anyhow::Result<Self> {
        let mut files: Vec<(String, String)> =
            FILES.iter().map(|(name, source)| ((*name).to_owned(), (*source).to_owned())).collect();
        if let Some(dir) = &config.mail.templates_dir {
            files.extend(
                read_overrides(dir)
                    .with_context(|| format!("cannot use `mail.templates_dir` {}", dir.display()))?,
            );
        }
        let translations = files
            .iter()
            .filter_map(|(name, source)| Some((name.strip_suffix(".ftl")?.to_owned(), source.clone())));
        let catalog = Arc::new(Catalog::new(&config.brand, translations)?);
        let mut templates = text::translated_templates(&catalog);
        templates.add_template("subject.txt", "{{ t(mail ~ '-subject') }}")?;
        for (name, source) in files.into_iter().filter(|(name, _)| !name.ends_with(".ftl")) {
            templates.add_template_owned(name, source)?;
        }
        let home = Url::parse(&reset_link(config, ""))?.join("/")?;
        let settings = config.brand.settings_url.as_ref().unwrap_or(&home);
        let report = Url::parse(base(config))?;
        let mut hosts: Vec<&str> = [&home, &report, settings]
            .into_iter()
            .chain(&config.brand.support_url)
            .filter_map(Url::host_str)
            .collect();
        hosts.sort_unstable();
        hosts.dedup();
        templates.add_global("hosts", hosts.join(", "));
        templates.add_global("settings_link", Value::from(settings.as_str()));

        let loaded = Self { catalog, templates };
        for (language, mail) in loaded.catalog.languages().flat_map(|tag| MAILS.map(|mail| (tag, mail))) {
            loaded
                .check(mail, &Values::sample(config, language))
                .with_context(|| format!("the `{mail}` mail in {language}"))?;
        }
        Ok(loaded)
    }

    pub fn render(&self, kind: MailKind, values: &Values<'_>) -> anyhow::Result<Rendered> {
        self.sample(if kind == MailKind::Reset { "reset" } else { "changed" }, values)
    }

    pub fn render_incident(&self, period: Period, values: &Values<'_>) -> anyhow::Result<Rendered> {
        self.render_named("incident", period, values)
    }

    /// One of [`MAILS`]. An incident is taken to have lasted as long as the link would.
    pub fn sample(&self, mail: &str, values: &Values<'_>) -> anyhow::Result<Rendered> {
        self.render_named(mail, Period { from: values.ordered_at, to: values.expires_at }, values)
    }

    fn render_named(&self, mail: &str, period: Period, values: &Values<'_>) -> anyhow::Result<Rendered> {
        let is_reset = mail == "reset";
        let [start, end] = [period.from, period.to].map(|time| time.to_string()[..16].replace('T', " "));
        let moment = if is_reset { values.expires_at } else { values.ordered_at }.to_string();
        let context = context! {
            mail,
            lang => values.language,
            link => if is_reset { Value::from(&values.link) } else { Value::UNDEFINED },
            report_link => values.report_link,
            // Expiry is cut to whole seconds, which must not turn ten minutes into nine.
            minutes => ((values.expires_at.since(values.ordered_at).as_secs() + 1) / 60).max(1),
            date => moment[..10],
            time => moment[11..16],
            start,
            end,
        };
        let render = |name: &str| self.templates.get_template(name)?.render(&context);
        Ok(Rendered {
            subject: render("subject.txt")?,
            text: render(&format!("{mail}.txt"))?,
            html: render(&format!("{mail}.html"))?,
        })
    }

    fn check(&self, mail: &str, values: &Values<'_>) -> anyhow::Result<()> {
        let Rendered { subject, text, html } = self.sample(mail, values)?;
        ensure!(
            !subject.trim().is_empty() && !subject.contains(char::is_control),
            "its subject must be one line"
        );
        let links = [("link", &values.link), ("report_link", &values.report_link)];
        for (variable, link) in &links[usize::from(mail != "reset")..] {
            ensure!(
                text.lines().any(|line| line == *link),
                "its text part must have {{{{ {variable} }}}} on a line of its own"
            );
            ensure!(html.contains(&escape_html(link)), "its HTML part must have {{{{ {variable} }}}}");
        }
        if let Some(mark) = remote_content(&html) {
            bail!(
                "its HTML part has `{mark}`, which would load something when the mail is opened; use a data: URL"
            );
        }
        Ok(())
    }
}

/// Catches a tracking pixel or a hosted logo added in good faith. It is no sanitiser.
fn remote_content(html: &str) -> Option<&'static str> {
    let html: String = html
        .to_ascii_lowercase()
        .chars()
        .filter(|c| !c.is_whitespace() && !matches!(c, '"' | '\''))
        .collect();
    let loads = |mark: &&str| html.split(mark).skip(1).any(|rest| !rest.starts_with("data:"));
    ["src=", "srcset=", "background=", "url(", "@import", "<link", "<script"].into_iter().find(loads)
}

fn read_overrides(dir: &Path) -> anyhow::Result<Vec<(String, String)>> {
    let mut files = Vec::new();
    for entry in dir.read_dir()? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        // Editors and Kubernetes volumes leave hidden files.
        if name.starts_with('.') {
            continue;
        }
        let is_known = name.ends_with(".ftl") || FILES.iter().any(|(known, _)| *known == name);
        ensure!(
            is_known,
            "{name} overrides nothing; the names are layout, reset, changed and incident, with .txt or .html, and LANGUAGE.ftl"
        );
        let source =
            std::fs::read_to_string(entry.path()).with_context(|| format!("cannot read {name} as UTF-8"))?;
        let source = source.trim_start_matches('\u{feff}').replace("\r\n", "\n");
        files.push((name, source));
    }
    Ok(files)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config(toml: &str) -> Config {
        let base = "public_url = 'https://id.example.com'\nbrand.name = 'Acme & Sons'\n";
        Config::parse(&format!("{base}{toml}"), [], Path::new("")).unwrap()
    }

    fn with_overrides(files: &[(&str, &str)]) -> anyhow::Result<Templates> {
        let dir = tempfile::tempdir().unwrap();
        files.iter().for_each(|(name, source)| std::fs::write(dir.path().join(name), source).unwrap());
        Templates::load(&config(&format!("mail.templates_dir = {:?}", dir.path())))
    }

    #[test]
    fn every_mail_in_every_language_matches_its_snapshot() {
        let config = config(
            "brand.settings_url = 'https://example.com/security'\nbrand.support_url = 'https://example.com/help'",
        );
        let templates = Templates::load(&config).unwrap();
        assert_eq!(templates.catalog.languages().collect::<Vec<_>>(), ["de", "en", "es", "fr", "ja"]);
        for (language, mail) in templates.catalog.languages().flat_map(|tag| MAILS.map(|mail| (tag, mail))) {
            let Rendered { subject, text, html } =
                templates.sample(mail, &Values::sample(&config, language)).unwrap();
            insta::with_settings!({ prepend_module_to_snapshot => false, omit_expression => true, snapshot_path => "../snapshots" }, {
                insta::assert_snapshot!(format!("{mail}-{language}"), format!("Subject: {subject}\n\n{text}\n\n{html}"));
            });
        }
    }

    #[test]
    fn no_translation_lacks_a_message() {
        let keys: Vec<_> = FILES
            .iter()
            .filter(|(name, _)| name.ends_with(".ftl"))
            .map(|(_, source)| text::message_keys(source))
            .collect();
        assert!(keys[0].len() > 10 && keys.iter().all(|other| *other == keys[0]));
    }

    #[test]
    fn an_operator_can_reword_restyle_and_add_a_language() {
        let files = [
            ("en.ftl", "\u{feff}reset-subject = New key for { $brand }\r\n"),
            ("it.ftl", "not-me = Non sono stato io"),
            ("reset.txt", "{{ t('not-me') }}\r\n{{ link }}\r\n{{ report_link }}"),
            (".DS_Store", ""),
        ];
        let templates = with_overrides(&files).unwrap();
        let mail = templates
            .render(MailKind::Reset, &Values::sample(&config(""), templates.catalog.choose(Some("it-CH"))))
            .unwrap();
        assert_eq!(
            (mail.subject.as_str(), mail.text.lines().next()),
            ("New key for Acme & Sons", Some("Non sono stato io"))
        );
    }

    #[test]
    fn a_broken_override_is_refused_with_its_cause() {
        let links = "<a href='{{ link }}'></a><a href='{{ report_link }}'></a>";
        for (name, source, cause) in [
            ("reset.htm", "", "reset.htm overrides nothing"),
            ("reset.txt", "{% if %}", "reset.txt:1"),
            ("reset.txt", "{{ link }}\n{{ report_link }}\n{{ email }}", "undefined value (in reset.txt:3)"),
            ("reset.txt", "Open {{ link }}.\n{{ report_link }}", "{{ link }} on a line of its own"),
            ("changed.html", "<p>Changed.</p>", "must have {{ report_link }}"),
            ("reset.html", &format!("{links}<IMG SRC = 'https://example.com/pixel'>"), "has `src=`"),
            ("de.ftl", "\nreset-subject = {", "de.ftl is not valid Fluent at line 2"),
            ("fr.ftl", "reset-intro = { $name }", "`reset-intro` in fr"),
            ("ja.ftl", "reset-subject = a\n  Bcc: b", "subject must be one line"),
        ] {
            let error = format!("{:#}", with_overrides(&[(name, source)]).err().expect(cause));
            assert!(error.contains(cause), "{error}");
        }
        assert!(
            with_overrides(&[("reset.html", &format!("{links}<img src=\"data:image/png;base64,AA==\">"))])
                .is_ok()
        );
    }
}
