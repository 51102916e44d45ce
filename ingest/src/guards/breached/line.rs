//! One line of a breach corpus: `HASH:count`.

use anyhow::{bail, ensure};

pub type Hash = [u8; 20];

#[derive(Debug, PartialEq, Eq)]
pub struct Entry {
    pub hash: Hash,
    /// A count of 0 is padding.
    pub is_breached: bool,
}

pub fn is_line_end(byte: &u8) -> bool {
    matches!(byte, b'\r' | b'\n')
}

/// None for a blank line or a comment. `prefix` is what a range service leaves off each hash.
///
/// A corpus is all ASCII, so dropping byte-order marks and zero bytes reads UTF-16 too, from any offset.
/// No error repeats the line, since the wrong file may hold passwords.
pub fn read(line: &[u8], prefix: &str) -> anyhow::Result<Option<Entry>> {
    let is_kept = |byte: &&u8| !b"\0\xef\xbb\xbf\xfe\xff\x1a".contains(byte);
    let text: String = line.iter().filter(is_kept).map(|byte| char::from(*byte)).collect();
    let text = text.trim();
    if text.is_empty() || text.starts_with('#') {
        return Ok(None);
    }
    let (digits, count) =
        text.split_once(':').map_or((text, "1"), |(digits, count)| (digits.trim(), count.trim()));
    let mut hash = Hash::default();
    let whole = if digits.len() == 40 { digits.to_owned() } else { format!("{prefix}{digits}") };
    if hex::decode_to_slice(&whole, &mut hash).is_err() {
        ensure!(whole.len() != 32, "it has hashes of 32 digits, such as NTLM's; use the SHA-1 edition");
        bail!("a line is not a SHA-1 hash in hex, with or without `:count`");
    }
    ensure!(
        !count.is_empty() && count.bytes().all(|byte| byte.is_ascii_digit()),
        "a line's count is not a number"
    );
    Ok(Some(Entry { hash, is_breached: count.bytes().any(|byte| byte != b'0') }))
}
