//! Words for people: translations (Fluent) and templates (minijinja), for mail and pages alike.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use fluent_bundle::concurrent::FluentBundle;
use fluent_bundle::{FluentArgs, FluentResource};
use fluent_langneg::{NegotiationStrategy, negotiate_languages};
use minijinja::value::Kwargs;
use minijinja::{AutoEscape, Environment, ErrorKind, State, UndefinedBehavior, Value};
use resetd_model::languages;
use unic_langid::{CharacterDirection, LanguageIdentifier};

use crate::config::Brand;

/// The language that has every message.
const BASE: &str = "en";

pub struct Catalog {
    /// By lower-case language tag.
    bundles: BTreeMap<String, FluentBundle<FluentResource>>,
    /// Their languages in the same order, each with its likely script and region.
    offered: Vec<LanguageIdentifier>,
    brand: Brand,
}

impl Catalog {
    /// `sources` are Fluent files by language tag. A later one overrides an earlier one's messages.
    pub fn new(brand: &Brand, sources: impl IntoIterator<Item = (String, String)>) -> anyhow::Result<Self> {
        let mut bundles = BTreeMap::new();
        for (tag, source) in sources {
            let resource = FluentResource::try_new(source).map_err(|(resource, errors)| {
                let line = errors.first().map_or(0, |error| {
                    resource.source().bytes().take(error.pos.start).filter(|byte| *byte == b'\n').count()
                });
                anyhow!("{tag}.ftl is not valid Fluent at line {}", line + 1)
            })?;
            let language: LanguageIdentifier =
                tag.parse().ok().with_context(|| format!("{tag}.ftl is not named for a language"))?;
            let bundle = bundles
                .entry(tag.to_lowercase().replace('_', "-"))
                .or_insert_with(|| FluentBundle::new_concurrent(vec![language]));
            // Direction marks around each argument would show up as litter in plain text.
            bundle.set_use_isolating(false);
            bundle.add_resource_overriding(resource);
        }
        let offered = bundles.keys().map(|tag| in_full(tag).unwrap_or_default()).collect();
        let catalog = Self { bundles, offered, brand: brand.clone() };
        let known = catalog.languages().collect::<Vec<_>>().join(", ");
        ensure!(catalog.find(&brand.language).is_some(), "`brand.language` must be one of {known}");
        Ok(catalog)
    }

    pub fn languages(&self) -> impl Iterator<Item = &str> {
        self.bundles.keys().map(String::as_str)
    }

    /// The best language that we have from a list such as `fr;q=0.8, de-AT`, or else the default.
    pub fn choose(&self, wanted: Option<&str>) -> &str {
        wanted.and_then(|list| self.find(list)).or_else(|| self.find(&self.brand.language)).unwrap_or(BASE)
    }

    /// `pt_BR.UTF-8` finds `pt-br`, or failing that `pt`. `zh-TW` finds `zh-hant` before `zh`.
    pub fn find(&self, list: &str) -> Option<&str> {
        let named = |tag: &str| self.bundles.get_key_value(&tag.to_lowercase()).map(|(tag, _)| tag.as_str());
        let negotiated = |tag: &str| {
            let best =
                *negotiate_languages(&[in_full(tag)?], &self.offered, None, NegotiationStrategy::Lookup)
                    .first()?;
            self.languages().nth(self.offered.iter().position(|offered| offered == best)?)
        };
        let find =
            |tag: &String| named(tag).or_else(|| negotiated(tag)).or_else(|| named(tag.split('-').next()?));
        named(list).or_else(|| languages::ranked(list).iter().find_map(find))
    }

    /// Words each message of `original` in every language, with just the values that it is given there. Otherwise
    /// a broken override would be found only by the person who is shown it.
    pub fn check_against(&self, original: &str) -> anyhow::Result<()> {
        let mut given: Vec<(&str, Vec<&str>)> = Vec::new();
        for line in original.lines() {
            given.extend(message_keys(line).into_iter().map(|key| (key, Vec::new())));
            let names = line.split('$').skip(1).filter_map(|rest| rest.split([' ', '}']).next());
            given.last_mut().into_iter().for_each(|(_, known)| known.extend(names.clone()));
        }
        for (language, (key, names)) in
            self.languages().flat_map(|tag| given.iter().map(move |each| (tag, each)))
        {
            self.text(language, key, names.iter().map(|name| (*name, 1)).collect())?;
        }
        Ok(())
    }

    /// Every message may use `$brand`.
    pub fn text<'a>(&'a self, language: &str, key: &str, mut args: FluentArgs<'a>) -> anyhow::Result<String> {
        let bundles = [language, language.split('-').next().unwrap_or(BASE), BASE]
            .into_iter()
            .filter_map(|tag| self.bundles.get(tag));
        let mut messages = bundles.filter_map(|bundle| Some((bundle, bundle.get_message(key)?.value()?)));
        let (bundle, pattern) = messages.next().with_context(|| format!("there is no message `{key}`"))?;
        args.set("brand", self.brand.name.as_str());
        let mut errors = Vec::new();
        let text = bundle.format_pattern(pattern, Some(&args), &mut errors).into_owned();
        errors.first().map_or(Ok(text), |error| Err(anyhow!("the message `{key}` in {language}: {error}")))
    }
}

fn in_full(tag: &str) -> Option<LanguageIdentifier> {
    let mut language: LanguageIdentifier = tag.parse().ok()?;
    language.maximize();
    Some(language)
}

/// The files of an operator's folder whose names `is_wanted`, each with its name.
pub fn read_overrides(
    dir: &Path,
    is_wanted: impl Fn(&str) -> anyhow::Result<bool>,
) -> anyhow::Result<Vec<(String, String)>> {
    let mut files = Vec::new();
    for entry in dir.read_dir()? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        // Editors and Kubernetes volumes leave hidden files.
        if !name.starts_with('.') && is_wanted(&name)? {
            let source = std::fs::read_to_string(entry.path())
                .with_context(|| format!("cannot read {name} as UTF-8"))?;
            files.push((
                name,
                source.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"),
            ));
        }
    }
    files.sort();
    Ok(files)
}

/// Whether a Fluent file has any of the messages of another. Mail and pages share a folder, and a language that is
/// there for one must not have the other claim it for its English. A broken file is for both, so that it is reported.
pub fn rewords(source: &str, original: &str) -> bool {
    let keys = message_keys(original);
    message_keys(source).iter().any(|key| keys.contains(key))
        || fluent_bundle::FluentResource::try_new(source.to_owned()).is_err()
}

/// Templates in which a misspelt name is an error, and `.html` ones escape what they print.
pub fn templates() -> Environment<'static> {
    let mut templates = Environment::new();
    templates.set_undefined_behavior(UndefinedBehavior::SemiStrict);
    templates.set_trim_blocks(true);
    // minijinja's own escaping turns every `/` of a link into an entity, which spam filters count against a mail.
    templates.set_formatter(|out, state, value| match value.as_str() {
        Some(text) if state.auto_escape() == AutoEscape::Html && !value.is_safe() => {
            Ok(out.write_str(&escape_html(text))?)
        }
        _ => minijinja::escape_formatter(out, state, value),
    });
    templates
}

/// Adds `brand`, `is_right_to_left(lang)`, and `t("key", name=value)`, which speaks the language in the variable `lang`.
pub fn translated_templates(catalog: &Arc<Catalog>) -> Environment<'static> {
    let (mut templates, catalog) = (templates(), catalog.clone());
    let Brand { name, color, settings_url, support_url, .. } = &catalog.brand;
    let [settings_url, support_url] =
        [settings_url, support_url].map(|url| url.as_ref().map(url::Url::as_str));
    templates.add_global(
        "brand",
        minijinja::context! { name, color, text_color => text_color(color), settings_url, support_url },
    );
    templates.add_function("is_right_to_left", |tag: &str| {
        in_full(tag).is_some_and(|language| language.character_direction() == CharacterDirection::RTL)
    });
    templates.add_function("t", move |state: &State<'_, '_>, key: &str, values: Kwargs| {
        let mut args = FluentArgs::new();
        for name in values.args() {
            match values.get::<Value>(name)? {
                value if value.is_integer() => args.set(name.to_owned(), value.as_i64().unwrap_or_default()),
                value => args.set(name.to_owned(), value.to_string()),
            }
        }
        let language = state.lookup("lang").unwrap_or_default();
        let text = catalog.text(language.as_str().unwrap_or(BASE), key, args);
        text.map_err(|error| minijinja::Error::new(ErrorKind::InvalidOperation, error.to_string()))
    });
    templates
}

pub fn escape_html(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}

/// Black or white, whichever has the higher WCAG contrast on a `#rrggbb` background.
pub fn text_color(background: &str) -> &'static str {
    let linear = |channel: &u8| match f64::from(*channel) / 255.0 {
        dark @ ..=0.04045 => dark / 12.92,
        light => ((light + 0.055) / 1.055).powf(2.4),
    };
    let channels = hex::decode(background.trim_start_matches('#')).unwrap_or_default();
    let luminance: f64 =
        channels.iter().map(linear).zip([0.2126, 0.7152, 0.0722]).map(|(value, weight)| value * weight).sum();
    if luminance > 0.179 { "#000000" } else { "#ffffff" }
}

/// The keys of a Fluent file.
pub fn message_keys(source: &str) -> Vec<&str> {
    source
        .lines()
        .filter(|line| line.starts_with(char::is_alphabetic))
        .filter_map(|line| Some(line.split_once('=')?.0.trim()))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn catalog() -> Arc<Catalog> {
        let sources = [
            ("en", "hi = Hi, { $name }\nbye = Bye from { $brand }"),
            ("de", "hi = Hallo, { $name }"),
            ("pt-BR", "hi = Oi"),
        ];
        let brand = Brand { name: "A & B".into(), language: "de".into(), ..Brand::default() };
        Arc::new(
            Catalog::new(&brand, sources.map(|(tag, source)| (tag.to_owned(), source.to_owned()))).unwrap(),
        )
    }

    #[test]
    fn the_first_language_that_we_have_is_chosen() {
        for (wanted, chosen) in [
            (None, "de"),
            (Some("it"), "de"),
            (Some("it,EN_gb"), "en"),
            (Some("xx, en;q=0.7, pt_BR.UTF-8;q=0.8"), "pt-br"),
            (Some(",;"), "de"),
        ] {
            assert_eq!(catalog().choose(wanted), chosen, "{wanted:?}");
        }
    }

    #[test]
    fn text_is_escaped_in_html_only_and_falls_back_to_english() {
        let render = |name: &str, source: &str| {
            translated_templates(&catalog()).render_named_str(
                name,
                source,
                minijinja::context! { lang => "de" },
            )
        };
        let source = "{{ t('hi', name='<a/b>') }}. {{ t('bye') }}";
        assert_eq!(render("a.html", source).unwrap(), "Hallo, &lt;a/b&gt;. Bye from A &amp; B");
        assert_eq!(render("a.txt", source).unwrap(), "Hallo, <a/b>. Bye from A & B");
        assert!(
            ["{{ t('hi') }}", "{{ t('nope') }}", "{{ nope }}"]
                .iter()
                .all(|source| render("a.html", source).is_err())
        );
    }

    #[test]
    fn a_button_s_text_is_readable_on_any_brand_colour() {
        assert_eq!(["#1d4ed8", "#ffd400"].map(text_color), ["#ffffff", "#000000"]);
    }
}
