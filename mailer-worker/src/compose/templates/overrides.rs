//! The operator's templates and translations: reading them, and refusing those that would spoil a mail.

use std::path::Path;

use anyhow::{bail, ensure};
use resetd_base::text::{escape_html, read_overrides};

use super::{FILES, Rendered, Templates, Values, sample_secret, secret_name};

impl Templates {
    pub(super) fn check(&self, mail: &str, values: &Values<'_>) -> anyhow::Result<()> {
        let Rendered { subject, text, html } = self.sample(mail, values)?;
        ensure!(
            !subject.trim().is_empty() && !subject.contains(char::is_control),
            "its subject must be one line"
        );
        let secret = secret_name(mail).map(|name| (name, sample_secret(mail, values)));
        for (variable, link) in secret.into_iter().chain([("report_link", values.report_link.as_str())]) {
            ensure!(
                text.lines().any(|line| line == link),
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

/// Whether the template does anything with a link but print it.
pub(super) fn works_on_a_link(source: &str) -> bool {
    let is_link = |word: &str| ["link", "code", "report_link"].contains(&word);
    let is_separator = |c: char| !c.is_alphanumeric() && c != '_';
    let tags = |open: &'static str, close: &'static str| {
        source.split(open).skip(1).map(move |rest| rest.split_once(close).map_or(rest, |(tag, _)| tag))
    };
    let expressions = tags("{{", "}}").filter(|tag| !is_link(tag.trim()));
    expressions.chain(tags("{%", "%}")).any(|tag| tag.split(is_separator).any(is_link))
}

pub(super) fn read(dir: &Path) -> anyhow::Result<Vec<(String, String)>> {
    read_overrides(dir, |name| {
        ensure!(
            name.ends_with(".ftl") || FILES.iter().any(|(known, _)| *known == name),
            "{name} overrides nothing; the names are layout, {}, with .txt or .html, and LANGUAGE.ftl",
            super::all_mails().collect::<Vec<_>>().join(", ")
        );
        Ok(true)
    })
}

#[cfg(test)]
mod tests {
    use resetd_model::feedback::MailKind;

    use super::*;
    use crate::compose::templates::tests::config;

    fn with_overrides(files: &[(&str, &str)]) -> anyhow::Result<Templates> {
        let dir = tempfile::tempdir().unwrap();
        files.iter().for_each(|(name, source)| std::fs::write(dir.path().join(name), source).unwrap());
        Templates::load(&config(&format!("mail.templates_dir = {:?}", dir.path())))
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
