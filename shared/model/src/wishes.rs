//! What a request asks for besides its languages: an app's look, and a typed code in place of a link.
//!
//! Stages keep these after the language tags in a record's `locale`, as in `de,en,app=shop`. That one field
//! already follows a request through quarantine, the mailer's queue and a fresh link, up to the notice, and the
//! released record types cannot gain another. Outsiders' lists are tidied first, so they can hold no such entry.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::{Deserialize, Serialize};

use crate::languages;

const APP: &str = "app=";
const CODE_CHALLENGE: &str = "code=";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Wishes {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub app: Option<String>,
    /// See [`crate::code`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub code_challenge: Option<String>,
}

impl Wishes {
    /// The `locale` of a record.
    pub fn pack(&self, languages: Option<&str>) -> Option<String> {
        let entries = [(APP, &self.app), (CODE_CHALLENGE, &self.code_challenge)];
        let entries =
            entries.into_iter().filter_map(|(name, value)| Some(format!("{name}{}", value.as_ref()?)));
        entries
            .fold(languages.map(str::to_owned), |list, entry| languages::chain(list.as_deref(), Some(&entry)))
    }

    pub fn unpack(locale: Option<&str>) -> Self {
        let find =
            |name: &str| locale?.rsplit(',').find_map(|entry| entry.strip_prefix(name)).map(str::to_owned);
        Self { app: find(APP), code_challenge: find(CODE_CHALLENGE) }
    }
}

/// The app and the languages of a mail. Its links carry them among their claims, so that their pages match it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Look {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub app: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub locale: Option<String>,
}

impl Look {
    pub fn unpack(locale: Option<&str>) -> Self {
        Self { app: Wishes::unpack(locale).app, locale: locale.and_then(languages::tidy) }
    }

    /// That of a token or a report value. It is read unchecked, since it decides nothing but how a page looks.
    pub fn of_link(signed_value: &str) -> Option<Self> {
        serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(signed_value.split('.').nth(1)?).ok()?).ok()
    }

    /// The JSON of some claims, with these added.
    pub fn beside(&self, claims: &impl Serialize) -> serde_json::Result<Vec<u8>> {
        #[derive(Serialize)]
        struct Both<'a, C> {
            #[serde(flatten)]
            claims: &'a C,
            #[serde(flatten)]
            look: &'a Look,
        }
        serde_json::to_vec(&Both { claims, look: self })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(19), failure_persistence: None, cases: 200, ..ProptestConfig::default() })]

        #[test]
        fn wishes_come_back_as_they_were_whatever_an_outsider_gives_as_languages(
            app in prop::option::of("[a-z0-9_-]{1,32}"),
            code_challenge in prop::option::of("[A-Za-z0-9_-]{43}"),
            given in "(de|en-GB|app=x|code=y|[,; ]){0,8}",
        ) {
            let (wishes, tags) = (Wishes { app, code_challenge }, languages::tidy(&given));
            let packed = wishes.pack(tags.as_deref());
            prop_assert_eq!(Look::unpack(packed.as_deref()), Look { app: wishes.app.clone(), locale: tags });
            prop_assert_eq!(Wishes::unpack(packed.as_deref()), wishes);
        }
    }
}
