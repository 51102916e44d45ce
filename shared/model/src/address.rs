//! Mail addresses.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::typed;

const LONGEST: usize = 254;
const LONGEST_LOCAL_PART: usize = 64;

/// One plain `local@domain` address. It has no `Display`, so that it reaches no log by accident.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Address(String);

/// Why text is not an address. The message never repeats the text.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddressError {
    #[error("is empty")]
    Empty,
    #[error("is longer than {LONGEST} bytes, or has over {LONGEST_LOCAL_PART} before the @")]
    TooLong,
    #[error("holds a line break or another control character")]
    Control,
    #[error("must be one plain address, with no name, quotes, spaces or list separators")]
    NotPlain,
    #[error("must have the form name@domain")]
    Shape,
    #[error("has an invalid domain")]
    Domain,
}

impl Address {
    /// Drops spaces and a byte-order mark around the address; keeps its letter case.
    pub fn parse(text: &str) -> Result<Self, AddressError> {
        let text = text.trim_matches(|c: char| c == '\u{feff}' || (c.is_whitespace() && !is_line_break(c)));
        if text.is_empty() {
            return Err(AddressError::Empty);
        }
        if text.chars().any(|c| c.is_control() || is_line_break(c)) {
            return Err(AddressError::Control);
        }
        if text.chars().any(|c| {
            c.is_whitespace() || matches!(c, '"' | '(' | ')' | ',' | ':' | ';' | '<' | '>' | '[' | '\\' | ']')
        }) {
            return Err(AddressError::NotPlain);
        }
        let (local, domain) = text.split_once('@').ok_or(AddressError::Shape)?;
        if domain.contains('@') {
            return Err(AddressError::NotPlain);
        }
        if local.split('.').any(str::is_empty) || domain.is_empty() {
            return Err(AddressError::Shape);
        }
        if text.len() > LONGEST || local.len() > LONGEST_LOCAL_PART {
            return Err(AddressError::TooLong);
        }
        ascii_domain(domain).ok_or(AddressError::Domain)?;
        Ok(Self(text.to_owned()))
    }

    /// For what a person typed or pasted. It stays as it is if it can, since a store may hold it so;
    /// [`Address::spellings`] then has the cleaned one too.
    pub fn typed(text: &str) -> Result<Self, AddressError> {
        Self::parse(text).or_else(|_| Self::parse(&typed::plain(text)))
    }

    /// Without invisible marks and full-width letters.
    pub fn cleaned(&self) -> Self {
        Self::parse(&typed::plain(&self.0)).unwrap_or_else(|_| self.clone())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }

    /// The spelling that a directory is asked for.
    pub fn lowercase(&self) -> String {
        self.0.to_lowercase()
    }

    /// The local part as written and the domain in punycode, as SMTP wants them.
    pub fn smtp_parts(&self) -> (&str, String) {
        let (local, domain) = self.0.split_once('@').unwrap_or_default();
        (local, ascii_domain(domain).unwrap_or_default())
    }

    /// The same for all spellings of one mailbox.
    pub fn canonical(&self) -> String {
        let (local, domain) = self.smtp_parts();
        format!("{}@{domain}", local.to_lowercase())
    }

    /// The ways in which a store may hold this address: as typed, cleaned, in lower case, with its domain in either form,
    /// and with its accents composed. No two differ only in the case of ASCII letters, so most addresses have one.
    pub fn spellings(&self) -> Vec<Self> {
        let (cleaned, mut spellings) = (self.cleaned(), vec![self.clone()]);
        let (local, ascii) = cleaned.smtp_parts();
        if self.0.is_ascii() && !ascii.contains("xn--") {
            return spellings;
        }
        let (unicode, lower) = (idna::domain_to_unicode(&ascii).0, local.to_lowercase());
        for local in [local, &lower, &composed(&lower)] {
            for domain in [&ascii, &unicode] {
                let other = Self::parse(&format!("{local}@{domain}")).ok();
                let is_new =
                    |other: &Self| !spellings.iter().any(|known| known.0.eq_ignore_ascii_case(&other.0));
                let other = other.filter(is_new);
                spellings.extend(other);
            }
        }
        spellings
    }

    /// Whether what a store holds is a spelling of this address. A store's own comparison may ignore accents.
    pub fn is_spelt(&self, stored: &str) -> bool {
        self.0.eq_ignore_ascii_case(stored)
            || Self::parse(stored)
                .is_ok_and(|stored| composed(&stored.canonical()) == composed(&self.canonical()))
    }

    /// Names the mailbox in records that need not hold the address itself.
    pub fn digest(&self) -> String {
        crate::id::short_digest(self.canonical())
    }
}

/// In Unicode's form NFC, since keyboards differ in how they make an accent.
pub fn composed(text: &str) -> Cow<'_, str> {
    if text.is_ascii() { text.into() } else { icu_normalizer::ComposingNormalizer::new_nfc().normalize(text) }
}

fn is_line_break(c: char) -> bool {
    matches!(c, '\r' | '\n' | '\u{b}' | '\u{c}' | '\u{85}' | '\u{2028}' | '\u{2029}')
}

fn ascii_domain(domain: &str) -> Option<String> {
    let ascii = idna::domain_to_ascii(domain).ok()?;
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_')
    };
    ascii.split('.').all(is_label).then_some(ascii)
}

impl TryFrom<String> for Address {
    type Error = AddressError;

    fn try_from(text: String) -> Result<Self, AddressError> {
        Self::parse(&text)
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.0
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Address(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spaces_case_and_a_byte_order_mark_change_nothing() {
        for text in [" Ada@Example.COM ", "\u{feff}ada@example.com", "\tADA@example.com\u{a0}"] {
            assert_eq!(Address::parse(text).unwrap().lowercase(), "ada@example.com");
        }
    }

    #[test]
    fn both_spellings_of_an_international_domain_are_one_mailbox() {
        assert_eq!(Address::parse("A@Bücher.example").unwrap().canonical(), "a@xn--bcher-kva.example");
        assert_eq!(Address::parse("a@xn--bcher-kva.example").unwrap().canonical(), "a@xn--bcher-kva.example");
    }

    #[test]
    fn a_store_is_asked_for_each_spelling_once() {
        let spellings = |text: &str| {
            Address::parse(text)
                .unwrap()
                .spellings()
                .iter()
                .map(Address::expose)
                .collect::<Vec<_>>()
                .join(" ")
        };
        assert_eq!(spellings("Ada@Example.com"), "Ada@Example.com");
        assert_eq!(spellings("a@Bücher.example"), "a@Bücher.example a@xn--bcher-kva.example");
        assert_eq!(spellings("a@XN--bcher-kva.example"), "a@XN--bcher-kva.example a@bücher.example");
        assert_eq!(spellings("Ö@a.example"), "Ö@a.example ö@a.example");
        assert_eq!(spellings("o\u{308}@a.example"), "o\u{308}@a.example ö@a.example");
        let address = Address::parse("a@bücher.example").unwrap();
        assert!(address.is_spelt("A@xn--bcher-kva.example ") && !address.is_spelt("a@bucher.example"));
    }

    #[test]
    fn anything_but_one_plain_address_is_refused() {
        let long = format!("{}@example.com", "a".repeat(65));
        for (text, error) in [
            ("  ", AddressError::Empty),
            ("a@example.com\r\nBcc: b@example.net", AddressError::Control),
            ("a@example.com\r\n", AddressError::Control),
            ("a\0@example.com", AddressError::Control),
            ("a@example.com,b@example.net", AddressError::NotPlain),
            ("a@example.com b@example.net", AddressError::NotPlain),
            ("a@example.com|b@example.net", AddressError::NotPlain),
            ("Ada <a@example.com>", AddressError::NotPlain),
            ("\"a b\"@example.com", AddressError::NotPlain),
            ("example.com", AddressError::Shape),
            ("@example.com", AddressError::Shape),
            ("a..b@example.com", AddressError::Shape),
            ("a@example..com", AddressError::Domain),
            ("a@exa/mple.com", AddressError::Domain),
            (&long, AddressError::TooLong),
        ] {
            assert_eq!(Address::parse(text), Err(error), "{text:?}");
        }
    }
}
