//! What people type and paste, without what their keyboards, mail clients and clipboards add to it.

use std::borrow::Cow;

use icu_properties::props::{Dash, DefaultIgnorableCodePoint, GeneralCategory};
use icu_properties::{CodePointMapData, CodePointSetData};

/// What a Japanese keyboard gives for the hyphen key. Unicode counts them as letters.
const LONG_VOWEL_MARKS: [char; 2] = ['ー', 'ｰ'];
/// In base64url: of an HMAC, and of an Ed25519 signature.
const SIGNATURE_LENGTHS: [usize; 2] = [43, 86];

fn is_invisible(c: char) -> bool {
    !c.is_ascii() && CodePointSetData::new::<DefaultIgnorableCodePoint>().contains(c)
}

fn is_dash(c: char) -> bool {
    CodePointSetData::new::<Dash>().contains(c) || LONG_VOWEL_MARKS.contains(&c)
}

/// Without direction marks, soft hyphens and the like. A joiner stays between the letters of a script
/// that spells with it, such as Persian.
pub fn visible(text: &str) -> Cow<'_, str> {
    if !text.contains(is_invisible) {
        return text.into();
    }
    let chars: Vec<char> = text.chars().collect();
    let is_letter = |at: usize| {
        chars.get(at).is_some_and(|c| !narrow(*c).is_ascii() && !c.is_whitespace() && !is_invisible(*c))
    };
    let joins = |at: usize| {
        matches!(chars[at], '\u{200c}' | '\u{200d}') && is_letter(at.wrapping_sub(1)) && is_letter(at + 1)
    };
    (0..chars.len()).filter(|at| !is_invisible(chars[*at]) || joins(*at)).map(|at| chars[at]).collect()
}

fn narrow(c: char) -> char {
    match c {
        '！'..='～' => char::from_u32(u32::from(c) - u32::from('！') + u32::from('!')).unwrap_or(c),
        '。' | '｡' => '.',
        '\u{3000}' => ' ',
        _ => c,
    }
}

/// [`visible`], with full-width letters as ASCII. So are dashes, in text that is otherwise all ASCII.
pub fn plain(text: &str) -> Cow<'_, str> {
    if text.is_ascii() {
        return text.into();
    }
    let text: String = visible(text).chars().map(narrow).collect();
    if text.chars().all(|c| c.is_ascii() || is_dash(c)) {
        text.replace(is_dash, "-").into()
    } else {
        text.into()
    }
}

/// An address out of what it was copied with: `Ada <ada@example.com>`, `mailto:`, quotes or a full stop.
/// For a person's form. A program that sends such a thing has a fault, and is told so.
pub fn unwrapped(text: &str) -> &str {
    let is_padding = |c: char| c.is_whitespace() || is_invisible(c);
    let bare = text.trim_end_matches(|c: char| is_padding(c) || ".,;。、".contains(c));
    let inside = |open: char, close: char| {
        let (before, inside) = bare.strip_suffix(close)?.rsplit_once(open)?;
        let names_another = before.contains('@') && before.trim_matches([' ', '"']) != inside;
        (!names_another).then_some(inside)
    };
    let bare = [('<', '>'), ('"', '"'), ('“', '”')]
        .into_iter()
        .find_map(|(open, close)| inside(open, close))
        .unwrap_or(bare);
    let trimmed = bare.trim_start_matches(is_padding);
    match trimmed.split_at_checked("mailto:".len()) {
        Some((scheme, address)) if scheme.eq_ignore_ascii_case("mailto:") => address,
        _ => bare,
    }
}

/// The digits of a code, from any script, without the spaces and dashes that group them or a full stop. None if there is
/// anything else.
pub fn digits(text: &str) -> Option<String> {
    ungrouped(text).trim_end_matches('.').chars().map(|c| char::from_digit(digit(c)?, 10)).collect()
}

/// [`plain`], without spaces and dashes.
pub fn ungrouped(text: &str) -> String {
    text.chars().filter(|c| !(c.is_whitespace() || is_invisible(*c) || is_dash(*c))).map(narrow).collect()
}

/// Unicode keeps each script's digits in a run from zero to nine.
fn digit(c: char) -> Option<u32> {
    let is_digit =
        |c: &u32| CodePointMapData::<GeneralCategory>::new().get32(*c) == GeneralCategory::DecimalNumber;
    let zero = (0..=u32::from(c)).rev().take_while(is_digit).last()?;
    Some((u32::from(c) - zero) % 10)
}

/// The signed value in what is left of a mailed link: `PREFIX.claims.signature`. A link may have been wrapped
/// over lines, or copied with brackets, a full stop or a tracker's parameters. Other text is only trimmed.
pub fn signed_value(text: &str, prefix: &str) -> String {
    let (text, start) = (visible(text), format!("{prefix}."));
    let is_part = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    // Quoted-printable leaves `3D` of the `=` before it.
    let is_start = |at: &usize| !text[..*at].ends_with(is_part) || text[..*at].ends_with("3D");
    let Some(at) = text.rmatch_indices(&start).map(|(at, _)| at).find(is_start) else {
        return text.trim().to_owned();
    };
    let (mut value, mut rest) = (String::new(), text[at..].chars().peekable());
    while let Some(c) = rest.next() {
        let is_break =
            c.is_whitespace() || (c == '=' && rest.peek().is_some_and(|next| next.is_whitespace()));
        match c {
            '.' if value.matches('.').count() == 2 => break,
            _ if is_part(c) => value.push(c),
            _ if is_break && !is_whole(&value) => {}
            _ => break,
        }
    }
    // No signature ends in one of these.
    value.trim_end_matches(['-', '_']).to_owned()
}

/// Whether it has all three parts, and a signature of full length.
pub fn is_whole(signed_value: &str) -> bool {
    signed_value.split('.').nth(2).is_some_and(|signature| SIGNATURE_LENGTHS.contains(&signature.len()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn marks_and_widths_go_but_a_script_s_own_spelling_stays() {
        for (typed, expected) in [
            ("\u{200f}ada@example.com\u{200e}", "ada@example.com"),
            ("\u{202a}a\u{ad}d\u{200b}a\u{2060}@exa\u{200d}mple.com\u{202c}", "ada@example.com"),
            ("ａｄａーｌ＠ｅｘａｍｐｌｅ。ｃｏｍ", "ada-l@example.com"),
            ("ユーザー@example.jp", "ユーザー@example.jp"),
            ("\u{200c}می\u{200c}رود@example.ir", "می\u{200c}رود@example.ir"),
        ] {
            assert_eq!(plain(typed), expected);
        }
    }

    #[test]
    fn one_address_is_unwrapped_and_two_are_not() {
        for typed in
            ["<a@b.c>", "Ada L <a@b.c>;", "a@b.c <a@b.c>", "MAILTO:a@b.c", "\"a@b.c\"", "a@b.c.\u{200e} "]
        {
            assert_eq!(unwrapped(typed), "a@b.c", "{typed}");
        }
        for typed in ["x@y.z <a@b.c>", "a@b.c, x@y.z"] {
            assert_eq!(unwrapped(typed), typed);
        }
    }

    #[test]
    fn digits_of_any_script_are_read_and_nothing_else_is() {
        for typed in [
            "２４６８１０",
            "246 810",
            "\u{200e}246‑810\n",
            "２４６ー８１０",
            "٢٤٦٨١٠",
            "۲۴۶۸۱۰",
            "२४६८१०",
            "𝟸𝟺𝟼𝟾𝟷𝟶",
        ] {
            assert_eq!(digits(typed).as_deref(), Some("246810"), "{typed}");
        }
        assert_eq!(["24681O", "24681²", "246.810"].map(digits), [None, None, None]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(19), failure_persistence: None, cases: 300, ..ProptestConfig::default() })]

        #[test]
        fn a_token_is_found_however_its_link_was_copied(
            token in r"v1\.[A-Za-z0-9_-]{40,80}\.([A-Za-z0-9_-]{42}|[A-Za-z0-9_-]{85})[A-Za-z0-9]",
            before in r"(|<|3D| |\x{200f}|https://v1\.example\.com/reset\?token=)",
            after in r"(|\.|\.\.\.|\)\.|>|。|」|_|,|\?utm_source=mail|&amp;a=b| If you|\x{200b}\n)",
            wrap in r"(|\r\n| |=\r\n|\x{ad})",
            at in 3usize..80,
        ) {
            let copied = format!("{before}{}{wrap}{}{after}", &token[..at], &token[at..]);
            prop_assert_eq!(signed_value(&copied, "v1"), token);
        }

        #[test]
        fn any_text_is_cleaned_to_what_cleaning_leaves_alone(text in r"(\PC|[\x{200b}-\x{200f}<>\x22@. ]|v1\.){0,24}") {
            let cleaned = plain(&text);
            prop_assert_eq!(plain(&cleaned), cleaned.as_ref());
            prop_assert!(text.contains(unwrapped(&text)) && signed_value(&text, "v1").len() <= text.len());
            prop_assert!(digits(&text).is_none_or(|digits| digits.bytes().all(|byte| byte.is_ascii_digit())));
        }
    }
}
