//! Lists of languages, as browsers, apps and account stores write them.

use std::cmp::Reverse;

pub const MAX_LOCALE_BYTES: usize = 64;
/// The longest list that is read. Its first [`MAX_LOCALE_BYTES`] are kept.
pub const MAX_LIST_BYTES: usize = 1024;

/// The tags of a list such as `en;q=0.7, de_AT.UTF-8`, best first. What is no tag, or has `q=0`, is left out.
pub fn ranked(list: &str) -> Vec<String> {
    let list = crate::typed::plain(&list[..list.floor_char_boundary(MAX_LIST_BYTES)]);
    let mut entries: Vec<(String, u16)> = list.split(',').filter_map(entry).collect();
    entries.sort_by_key(|(_, weight)| Reverse(*weight));
    let mut tags: Vec<String> = Vec::new();
    for (tag, weight) in entries {
        if weight > 0 && !tags.iter().any(|known| known.eq_ignore_ascii_case(&tag)) {
            tags.push(tag);
        }
    }
    tags
}

/// A tag, and its weight in thousandths.
fn entry(text: &str) -> Option<(String, u16)> {
    let mut parts = text.split(';');
    let tag = parts.next()?.split(['.', '@']).next()?.trim().replace('_', "-");
    let is_subtag =
        |part: &str| (1..=8).contains(&part.len()) && part.bytes().all(|b| b.is_ascii_alphanumeric());
    let language = tag.split('-').next()?;
    let is_tag = language.len() > 1
        && language.bytes().all(|b| b.is_ascii_alphabetic())
        && tag.split('-').all(is_subtag);
    let weight =
        parts.filter_map(|part| part.split_once('=')).find(|(name, _)| name.trim().eq_ignore_ascii_case("q"));
    let weight = weight.and_then(|(_, value)| value.trim().parse::<f32>().ok()).unwrap_or(1.0);
    is_tag.then_some((tag, (weight.clamp(0.0, 1.0) * 1000.0).round() as u16))
}

/// The best of the [`ranked`] tags, with commas, as records hold them.
pub fn tidy(list: &str) -> Option<String> {
    let mut room = MAX_LOCALE_BYTES + 1;
    let mut tags = ranked(list);
    tags.retain(|tag| room.checked_sub(tag.len() + 1).map(|left| room = left).is_some());
    (!tags.is_empty()).then(|| tags.join(","))
}

/// One list after another.
pub fn chain(first: Option<&str>, then: Option<&str>) -> Option<String> {
    Some(first.into_iter().chain(then).collect::<Vec<_>>().join(",")).filter(|list| !list.is_empty())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn weights_decide_and_the_order_breaks_ties() {
        for (list, expected) in [
            ("en;q=0.7, de;q=0.9", Some("de,en")),
            ("fr; Q = 0 , *;q=0.9, ja;q=.5, es, it", Some("es,it,ja")),
            ("pt_BR.UTF-8, de_DE@euro, PT-br, C", Some("pt-BR,de-DE")),
            ("\u{200f}he,,app=shop,x-private", Some("he")),
            ("*", None),
        ] {
            assert_eq!(tidy(list).as_deref(), expected, "{list}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(19), failure_persistence: None, cases: 300, ..ProptestConfig::default() })]

        #[test]
        fn what_is_kept_is_short_holds_only_tags_and_stays_so(list in r"([a-z]{2,3}|-[A-Z]{2}|[,;=_. é]|q=0\.[0-9]|q=NaN|app=){0,80}") {
            if let Some(kept) = tidy(&list) {
                prop_assert!(kept.len() <= MAX_LOCALE_BYTES && kept.bytes().all(|b| b.is_ascii_alphanumeric() || b"-,".contains(&b)));
                prop_assert_eq!(tidy(&kept), Some(kept));
            }
        }
    }
}
