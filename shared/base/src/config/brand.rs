//! `[brand]`: how the pages and the mail look, and where the pages lead back to.

use std::path::PathBuf;

use anyhow::ensure;
use resetd_model::network::is_protected;
use serde::Deserialize;
use url::Url;

use super::values;

/// It has to fit into a cookie.
const MAX_RETURN_BYTES: usize = 1024;

section!(Brand {
    name: String = String::new(),
    color: String = "#1d4ed8".into(),
    language: String = "en".into(),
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

impl Brand {
    /// The address, if it is `login_url` or one of `return_urls`, or lies below one of the latter. Its query is free.
    pub fn return_url(&self, asked: &str) -> Option<Url> {
        let url = Url::parse(asked)
            .ok()
            .filter(|url| url.as_str().len() <= MAX_RETURN_BYTES && has_no_login(url))?;
        let below = |listed: &Url| {
            let is_same_site =
                (url.scheme(), url.host(), url.port()) == (listed.scheme(), listed.host(), listed.port());
            url.path().strip_prefix(listed.path().trim_end_matches('/')).filter(|_| is_same_site)
        };
        // Some servers read these as a way up, after this check has passed.
        let is_plain = |rest: &str| {
            !["%2f", "%5c", "%2e", "%25", ";", "\\"]
                .iter()
                .any(|mark| rest.to_ascii_lowercase().contains(mark))
        };
        let is_listed = self
            .return_urls
            .iter()
            .filter_map(below)
            .any(|rest| rest.is_empty() || (rest.starts_with('/') && is_plain(rest)));
        let is_login = self.login_url.as_ref().and_then(below).is_some_and(|rest| ["", "/"].contains(&rest));
        (is_listed || is_login).then_some(url)
    }

    pub(super) fn files(&mut self) -> [&mut Option<PathBuf>; 4] {
        [&mut self.logo_file, &mut self.dark_logo_file, &mut self.favicon_file, &mut self.css_file]
    }

    /// `section` is `brand`, or an app's.
    pub(super) fn validate(&self, section: &str) -> anyhow::Result<()> {
        ensure!(
            self.name.len() <= 200 && !self.name.contains(char::is_control),
            "`{section}.name` must be one short line"
        );
        let is_color = self
            .color
            .strip_prefix('#')
            .is_some_and(|digits| digits.len() == 6 && hex::decode(digits).is_ok());
        ensure!(is_color, "`{section}.color` must be written like #1d4ed8");
        for (key, url) in [("settings_url", &self.settings_url), ("support_url", &self.support_url)] {
            ensure!(
                url.as_ref().is_none_or(is_protected),
                "`{section}.{key}` must use https, unless its host is loopback"
            );
        }
        let ways_back = self.login_url.iter().map(|url| ("login_url", url));
        for (key, url) in ways_back.chain(self.return_urls.iter().map(|url| ("return_urls", url))) {
            // RFC 8252 has a mobile app's own scheme be a domain name in reverse.
            ensure!(
                (is_protected(url) || (url.scheme().contains('.') && !url.cannot_be_a_base()))
                    && has_no_login(url),
                "`{section}.{key}` must use https, unless its host is loopback, or an app's scheme as in com.example.app:/login"
            );
            ensure!(
                !url.as_str().contains('*'),
                "`{section}.{key}` takes no wildcard; an address in `return_urls` covers the paths below it"
            );
        }
        ensure!(
            self.dark_logo_file.is_none() || self.logo_file.is_some(),
            "`{section}.dark_logo_file` needs `{section}.logo_file`"
        );
        Ok(())
    }
}

fn has_no_login(url: &Url) -> bool {
    url.username().is_empty() && url.password().is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_listed_address_is_returned_to() {
        let url = |text: &str| Url::parse(text).unwrap();
        let return_urls =
            ["https://shop.example/cart", "https://app.example", "com.example.app:/in"].map(url).into();
        let brand =
            Brand { login_url: Some(url("https://id.example/login")), return_urls, ..Brand::default() };
        for passes in [
            "https://shop.example/cart",
            "https://SHOP.example:443/cart/7?step=2#pay",
            "https://app.example/any/where",
            "https://id.example/login?next=%2Fhome",
            "com.example.app:/in/here",
        ] {
            assert!(brand.return_url(passes).is_some(), "{passes}");
        }
        for refused in [
            "https://shop.example/cartel",
            "https://shop.example/cart/../out",
            "https://shop.example/cart/%2e%2e/out",
            "https://shop.example/cart/..%2Fout",
            "https://shop.example/cart/..;/out",
            "https://app.example.evil.example/",
            "https://app.example@evil.example/",
            "https://evil.example\\@app.example/",
            "https://someone@app.example/",
            "https://app.example:8443/",
            "http://app.example/",
            "https://id.example/login/elsewhere",
            "//app.example/",
            "/cart",
            "javascript://app.example/%0aalert(1)",
        ] {
            assert_eq!(brand.return_url(refused), None, "{refused}");
        }
    }
}
