//! `[apps.NAME]`: several apps on one installation. Each has its own look and mail, and shares all the rest.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};
use resetd_model::code;
use resetd_model::fields::{FieldError, Fields};
use resetd_model::wishes::Wishes;
use serde::Deserialize;
use url::Url;

use super::{Brand, Config, Dkim, Mail, values};

const MAX_NAME_BYTES: usize = 32;
/// Each has its own templates in every mailer and ingest.
const MAX_APPS: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Method {
    Link,
    Code,
}

section!(App {
    #[serde(deserialize_with = "method")]
    method: Method = Method::Link,
    #[serde(deserialize_with = "values::list")]
    callers: Vec<String> = Vec::new(),
    brand: AppBrand = AppBrand::default(),
    mail: AppMail = AppMail::default(),
});

fn method<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Method, D::Error> {
    Ok(values::choice(deserializer)?.unwrap_or(Method::Link))
}

section!(AppBrand {
    name: Option<String> = None,
    color: Option<String> = None,
    language: Option<String> = None,
    login_url: Option<Url> = None,
    #[serde(deserialize_with = "values::urls")]
    return_urls: Vec<Url> = Vec::new(),
    settings_url: Option<Url> = None,
    support_url: Option<Url> = None,
    logo_file: Option<PathBuf> = None,
    dark_logo_file: Option<PathBuf> = None,
    favicon_file: Option<PathBuf> = None,
    css_file: Option<PathBuf> = None,
});

section!(AppMail {
    from: Option<String> = None,
    return_path: Option<String> = None,
    link_template: Option<String> = None,
    templates_dir: Option<PathBuf> = None,
    dkim: Option<Dkim> = None,
});

impl AppBrand {
    fn over(self, shared: Brand) -> Brand {
        // A logo takes the name's place on a page, so another brand's would hide this one's name.
        let has_own_face = self.name.is_some() || self.logo_file.is_some();
        let inherited = |file: Option<PathBuf>| file.filter(|_| !has_own_face);
        Brand {
            name: self.name.unwrap_or(shared.name),
            color: self.color.unwrap_or(shared.color),
            language: self.language.unwrap_or(shared.language),
            login_url: self.login_url.or(shared.login_url),
            return_urls: if self.return_urls.is_empty() { shared.return_urls } else { self.return_urls },
            settings_url: self.settings_url.or(shared.settings_url),
            support_url: self.support_url.or(shared.support_url),
            logo_file: self.logo_file.or(inherited(shared.logo_file)),
            dark_logo_file: self.dark_logo_file.or(inherited(shared.dark_logo_file)),
            favicon_file: self.favicon_file.or(inherited(shared.favicon_file)),
            css_file: self.css_file.or(shared.css_file),
        }
    }
}

impl AppMail {
    fn over(self, shared: Mail) -> Mail {
        Mail {
            from: self.from.or(shared.from),
            return_path: self.return_path.or(shared.return_path),
            link_template: self.link_template.or(shared.link_template),
            templates_dir: self.templates_dir.or(shared.templates_dir),
            dkim: self.dkim.unwrap_or(shared.dkim),
            ..shared
        }
    }
}

impl App {
    pub(super) fn anchor_paths(&mut self, base: &Path) {
        let Self { brand, mail, .. } = self;
        let of_dkim = mail.dkim.iter_mut().flat_map(|dkim| [&mut dkim.key_file, &mut dkim.second_key_file]);
        let AppBrand { logo_file, dark_logo_file, favicon_file, css_file, .. } = brand;
        for path in [logo_file, dark_logo_file, favicon_file, css_file, &mut mail.templates_dir]
            .into_iter()
            .chain(of_dkim)
            .flatten()
        {
            *path = base.join(&path);
        }
    }
}

impl Config {
    /// These settings with that app's `brand` and `mail` in place. With no app, they are unchanged.
    pub fn for_app(&self, name: Option<&str>) -> anyhow::Result<Self> {
        let mut config = self.clone();
        if let Some(name) = name {
            let Some(App { brand, mail, .. }) = self.apps.get(name).cloned() else {
                bail!("there is no `apps.{name}` in the configuration")
            };
            (config.brand, config.mail) = (brand.over(config.brand), mail.over(config.mail));
        }
        Ok(config)
    }

    /// Makes one thing for requests that name no app, under the empty name, and one for each app.
    pub fn each_app<T>(
        &self,
        make: impl Fn(&Self, Option<&str>) -> anyhow::Result<T>,
    ) -> anyhow::Result<BTreeMap<String, T>> {
        let mut made = BTreeMap::from([(String::new(), make(self, None)?)]);
        for name in self.apps.keys() {
            let own = make(&self.for_app(Some(name))?, Some(name));
            made.insert(name.clone(), own.map_err(|error| error.context(format!("in `apps.{name}`")))?);
        }
        Ok(made)
    }

    pub fn sends_codes(&self, app: Option<&str>) -> bool {
        app.and_then(|name| self.apps.get(name)).is_some_and(|app| app.method == Method::Code)
    }

    /// The app that a request names, or that its caller is tied to. Where there are no apps the field is
    /// ignored, since a publisher may have been sending one of its own.
    pub fn read_app(&self, fields: &Fields, caller: Option<&str>) -> Result<Option<String>, FieldError> {
        if self.apps.is_empty() {
            return Ok(None);
        }
        let asked = fields.text("app", MAX_NAME_BYTES)?.map(str::to_ascii_lowercase);
        let tied =
            self.apps.iter().find(|(_, app)| app.callers.iter().any(|name| Some(name.as_str()) == caller));
        match (asked, tied) {
            (Some(asked), _) if !self.apps.contains_key(&asked) => {
                Err(FieldError::field("app", "is not one of the `apps` in resetd's configuration"))
            }
            (Some(asked), Some((own, _))) if asked != *own => {
                Err(FieldError::field("app", format_args!("must be {own}, to which this caller is tied")))
            }
            (asked, tied) => Ok(asked.or_else(|| Some(tied?.0.clone()))),
        }
    }

    pub fn read_wishes(&self, fields: &Fields, caller: Option<&str>) -> Result<Wishes, FieldError> {
        let app = self.read_app(fields, caller)?;
        let code_challenge =
            if self.sends_codes(app.as_deref()) { code::read_challenge(fields)? } else { None };
        Ok(Wishes { app, code_challenge })
    }

    pub(super) fn validate_apps(&self) -> anyhow::Result<()> {
        ensure!(self.apps.len() <= MAX_APPS, "`apps` may have at most {MAX_APPS} apps");
        for (name, app) in &self.apps {
            let is_plain =
                name.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b"-_".contains(&b));
            ensure!(
                is_plain && (1..=MAX_NAME_BYTES).contains(&name.len()),
                "`apps.{name}` must be named with 1 to {MAX_NAME_BYTES} small letters, digits, hyphens or underscores"
            );
            let own = self.for_app(Some(name))?;
            own.brand.validate(&format!("apps.{name}.brand"))?;
            own.mail.validate_link(&format!("apps.{name}.mail"))?;
            ensure!(
                app.method == Method::Link || app.mail.link_template.is_none(),
                "`apps.{name}.mail.link_template` has no use, since that app's `method` is code"
            );
            let mut others = self.apps.iter().filter(|(other, _)| *other != name);
            if let Some((other, _)) =
                others.find(|(_, other)| other.callers.iter().any(|caller| app.callers.contains(caller)))
            {
                bail!(
                    "`apps.{name}.callers` and `apps.{other}.callers` share a caller; a key is tied to one app or none"
                );
            }
        }
        Ok(())
    }
}
