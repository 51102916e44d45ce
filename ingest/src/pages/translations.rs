//! The pages' words: ours, with those of the operator's `mail.templates_dir` on top.

use std::io::ErrorKind;

use anyhow::Context;
use resetd_base::config::Config;
use resetd_base::text::{self, Catalog};

macro_rules! built_in {
    ($($tag:literal),*) => { [$(($tag, include_str!(concat!("../../locales/", $tag, ".ftl")))),*] };
}

const TRANSLATIONS: [(&str, &str); 5] = built_in!("en", "de", "es", "fr", "ja");
pub const ENGLISH: &str = TRANSLATIONS[0].1;

pub fn load(config: &Config) -> anyhow::Result<Catalog> {
    let mut sources = TRANSLATIONS.map(|(tag, source)| (tag.to_owned(), source.to_owned())).to_vec();
    if let Some(dir) = &config.mail.templates_dir {
        // Only the mailer has had to have the folder.
        if dir
            .read_dir()
            .is_err_and(|error| matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied))
        {
            tracing::warn!(dir = %dir.display(), "ingest cannot open `mail.templates_dir`, so the pages keep their own words");
        } else {
            let own = text::read_overrides(dir, |name| Ok(name.ends_with(".ftl")))
                .with_context(|| format!("cannot use `mail.templates_dir` {}", dir.display()))?;
            for (name, source) in own.into_iter().filter(|(_, source)| text::rewords(source, ENGLISH)) {
                sources.push((name.trim_end_matches(".ftl").to_owned(), source));
            }
        }
    }
    let mut brand = config.brand.clone();
    let language = |tag: &str| tag.split(['-', '_']).next().unwrap_or_default().to_lowercase();
    // The mail may have been given a language that the pages lack.
    if !sources.iter().any(|(tag, _)| language(tag) == language(&brand.language)) {
        brand.language = "en".into();
    }
    let catalog = Catalog::new(&brand, sources)?;
    catalog.check_against(ENGLISH).context("cannot use `mail.templates_dir` for the pages")?;
    Ok(catalog)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_language_has_every_message() {
        let keys = TRANSLATIONS.map(|(_, source)| text::message_keys(source));
        assert!(keys[0].len() > 50 && keys.iter().all(|other| *other == keys[0]));
    }
}
