//! One app's pages: their templates, words and files.

use std::sync::Arc;

use minijinja::{Environment, Value, context};
use resetd_base::config::{Brand, Config};
use resetd_base::text::{self, Catalog};

use super::assets::Assets;
use super::translations;
use crate::guards::captcha::Widget;

macro_rules! built_in {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../../templates/", $name)))),*] };
}

const TEMPLATES: [(&str, &str); 9] = built_in!(
    "layout.html",
    "carried.html",
    "forgot.html",
    "sent.html",
    "message.html",
    "reset.html",
    "report.html",
    "done.html",
    "enrol-totp.html"
);

pub struct Theme {
    pub brand: Brand,
    pub assets: Assets,
    catalog: Arc<Catalog>,
    templates: Environment<'static>,
}

impl Theme {
    /// `config` is from [`Config::for_app`].
    pub fn new(config: &Config, widget: Option<&Widget>) -> anyhow::Result<Self> {
        let (brand, catalog) = (config.brand.clone(), Arc::new(translations::load(config)?));
        let mut templates = text::translated_templates(&catalog);
        for (name, source) in TEMPLATES {
            templates.add_template(name, source)?;
        }
        templates.add_global("has_logo", brand.logo_file.is_some());
        templates.add_global("has_dark_logo", brand.dark_logo_file.is_some());
        templates.add_global("takes_usernames", config.requests.usernames_on_form);
        templates.add_global("can_end_sessions", config.directory.can_end_sessions());
        if let Some(widget) = widget {
            templates.add_global("widget", Value::from_serialize(widget));
        }
        Ok(Self { assets: Assets::new(&brand)?, brand, catalog, templates })
    }

    /// In the first of `languages` that the pages speak.
    pub fn render(
        &self,
        name: &str,
        languages: Option<&str>,
        values: Value,
    ) -> Result<String, minijinja::Error> {
        let lang = self.catalog.choose(languages);
        self.templates.get_template(name)?.render(context! { lang, ..values })
    }
}

/// For `doctor`: loads every app's pages. Returns the keys of the pages' messages.
pub fn examine_pages(config: &Config) -> anyhow::Result<Vec<&'static str>> {
    config.each_app(|own, _| Theme::new(own, None).map(drop))?;
    Ok(text::message_keys(translations::ENGLISH))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_template_asks_only_for_messages_that_exist() {
        let asked = TEMPLATES.iter().flat_map(|(_, source)| source.split("t(\"").skip(1));
        let asked =
            asked.filter_map(|rest| rest.split_once('"')).filter(|(_, after)| !after.starts_with(" ~"));
        let (asked, keys): (Vec<&str>, _) =
            (asked.map(|(key, _)| key).collect(), text::message_keys(translations::ENGLISH));
        assert!(asked.len() > 30);
        assert_eq!(asked.iter().find(|key| !keys.contains(key)), None);
    }
}
