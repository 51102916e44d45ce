//! The mails' words and layout: ours, with the operator's overrides on top.

mod links;
mod overrides;

use std::sync::Arc;

use anyhow::Context;
use minijinja::{Environment, Value, context};
use resetd_base::config::Config;
use resetd_base::text::{self, Catalog};
use resetd_model::feedback::MailKind;
use resetd_model::records::incident::Period;
use resetd_model::time::Timestamp;
use url::Url;

pub(crate) use self::links::{report_link, reset_link};

macro_rules! built_in {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../../../templates/", $name)))),*] };
}

const FILES: [(&str, &str); 25] = built_in!(
    "layout.txt",
    "layout.html",
    "reset.txt",
    "reset.html",
    "changed.txt",
    "changed.html",
    "incident.txt",
    "incident.html",
    "campaign.txt",
    "campaign.html",
    "enrolled.txt",
    "enrolled.html",
    "cleared.txt",
    "cleared.html",
    "help.txt",
    "help.html",
    "code.txt",
    "code.html",
    "waiver.txt",
    "waiver.html",
    "en.ftl",
    "de.ftl",
    "es.ftl",
    "fr.ftl",
    "ja.ftl"
);

const ENGLISH: &str = include_str!("../../../templates/en.ftl");

/// The names of the mails, which begin those of their templates and their messages.
pub const MAILS: [&str; 3] = ["reset", "changed", "incident"];

/// [`MAILS`], and those that have been added since its length was released.
pub fn all_mails() -> impl Iterator<Item = &'static str> {
    MAILS.into_iter().chain(["campaign", "enrolled", "cleared", "help", "code", "waiver"])
}

/// The keys of the mails' messages.
pub fn message_keys() -> Vec<&'static str> {
    text::message_keys(ENGLISH)
}

/// The variable that holds the mail's secret. A notice has none.
fn secret_name(mail: &str) -> Option<&'static str> {
    match mail {
        "reset" | "campaign" => Some("link"),
        "code" => Some("code"),
        _ => None,
    }
}

fn sample_secret<'a>(mail: &str, values: &'a Values<'_>) -> &'a str {
    if mail == "code" { "12345678" } else { &values.link }
}

/// All that a template learns of one mail. There is nothing about the account, so none can leak.
pub struct Values<'a> {
    pub language: &'a str,
    /// Or the code. Empty in a notice.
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

/// All that decides a mail's words, but for its links.
#[derive(PartialEq, Eq, Hash)]
pub(crate) struct Wording {
    mail: String,
    language: String,
    minutes: u64,
    /// The mail's moment, and the start and end of its period, in whole minutes since the epoch.
    times: [i64; 3],
}

impl Wording {
    pub fn new(mail: &str, period: Period, values: &Values<'_>) -> Self {
        let moment = if secret_name(mail).is_some() { values.expires_at } else { values.ordered_at };
        Self {
            mail: mail.to_owned(),
            language: values.language.to_owned(),
            // Expiry is cut to whole seconds, which must not turn ten minutes into nine.
            minutes: ((values.expires_at.since(values.ordered_at).as_secs() + 1) / 60).max(1),
            times: [moment, period.from, period.to].map(|time| time.seconds() / 60),
        }
    }
}

pub struct Rendered {
    pub subject: String,
    pub text: String,
    pub html: String,
}

pub struct Templates {
    pub catalog: Arc<Catalog>,
    /// False if a mail's other words may depend on its links.
    pub(crate) only_print_links: bool,
    templates: Environment<'static>,
}

impl Templates {
    /// Renders every mail in every language, so that a broken override stops the start, not a reset.
    pub fn load(config: &Config) -> anyhow::Result<Self> {
        Self::load_for(config, None)
    }

    /// `config` is from [`Config::for_app`].
    pub fn load_for(config: &Config, app: Option<&str>) -> anyhow::Result<Self> {
        let mut files: Vec<(String, String)> =
            FILES.iter().map(|(name, source)| ((*name).to_owned(), (*source).to_owned())).collect();
        if let Some(dir) = &config.mail.templates_dir {
            files.extend(
                overrides::read(dir)
                    .with_context(|| format!("cannot use `mail.templates_dir` {}", dir.display()))?,
            );
        }
        let only_print_links =
            !files[FILES.len()..].iter().any(|(_, source)| overrides::works_on_a_link(source));
        let translations = files
            .iter()
            .filter_map(|(name, source)| Some((name.strip_suffix(".ftl")?.to_owned(), source.clone())));
        let is_spoken = |tag: &str, source: &str| {
            text::rewords(source, ENGLISH)
                || tag.eq_ignore_ascii_case(&config.brand.language)
                || FILES.iter().any(|(name, _)| name.strip_suffix(".ftl") == Some(tag))
        };
        let translations = translations.filter(|(tag, source)| is_spoken(tag, source));
        let catalog = Arc::new(Catalog::new(&config.brand, translations)?);
        let mut templates = text::translated_templates(&catalog);
        templates.add_template("subject.txt", "{{ t(mail ~ '-subject') }}")?;
        for (name, source) in files.into_iter().filter(|(name, _)| !name.ends_with(".ftl")) {
            templates.add_template_owned(name, source)?;
        }
        let home = Url::parse(&reset_link(config, ""))?.join("/")?;
        let settings = config.brand.settings_url.as_ref().unwrap_or(&home);
        let report = Url::parse(links::base(config))?;
        let mut hosts: Vec<&str> = [&home, &report, settings]
            .into_iter()
            .chain(&config.brand.support_url)
            .filter_map(Url::host_str)
            .collect();
        hosts.sort_unstable();
        hosts.dedup();
        templates.add_global("hosts", hosts.join(", "));
        templates.add_global("new_link", links::form(config, app));
        templates.add_global("settings_link", Value::from(settings.as_str()));

        let loaded = Self { catalog, only_print_links, templates };
        for (language, mail) in
            loaded.catalog.languages().flat_map(|tag| all_mails().map(move |mail| (tag, mail)))
        {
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

    /// One of [`all_mails`]. An incident is taken to have lasted as long as the link would.
    pub fn sample(&self, mail: &str, values: &Values<'_>) -> anyhow::Result<Rendered> {
        self.render_named(mail, Period { from: values.ordered_at, to: values.expires_at }, values)
    }

    fn render_named(&self, mail: &str, period: Period, values: &Values<'_>) -> anyhow::Result<Rendered> {
        self.render_wording(
            &Wording::new(mail, period, values),
            [sample_secret(mail, values), &values.report_link],
        )
    }

    pub(crate) fn render_wording(
        &self,
        wording: &Wording,
        [link, report_link]: [&str; 2],
    ) -> anyhow::Result<Rendered> {
        let Wording { mail, language, minutes, times } = wording;
        let [moment, start, end] =
            times.map(|time| Timestamp::from_seconds(time * 60).to_string()[..16].replace('T', " "));
        let secret =
            |name: &str| if secret_name(mail) == Some(name) { Value::from(link) } else { Value::UNDEFINED };
        let context = context! {
            mail,
            lang => language,
            link => secret("link"),
            code => secret("code"),
            report_link,
            minutes,
            date => moment[..10],
            time => moment[11..],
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
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    pub(super) fn config(toml: &str) -> Config {
        let base = "public_url = 'https://id.example.com'\nbrand.name = 'Acme & Sons'\n";
        Config::parse(&format!("{base}{toml}"), [], Path::new("")).unwrap()
    }

    #[test]
    fn every_mail_in_every_language_matches_its_snapshot() {
        let config = config(
            "brand.settings_url = 'https://example.com/security'\nbrand.support_url = 'https://example.com/help'",
        );
        let templates = Templates::load(&config).unwrap();
        assert_eq!(templates.catalog.languages().collect::<Vec<_>>(), ["de", "en", "es", "fr", "ja"]);
        for (language, mail) in
            templates.catalog.languages().flat_map(|tag| all_mails().map(move |mail| (tag, mail)))
        {
            let Rendered { subject, text, html } =
                templates.sample(mail, &Values::sample(&config, language)).unwrap();
            insta::with_settings!({ prepend_module_to_snapshot => false, omit_expression => true, snapshot_path => "../../../snapshots" }, {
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
}
