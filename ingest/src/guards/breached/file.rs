//! A corpus of tens of gigabytes, searched where it lies. It is opened for each search, so it can be replaced.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, ensure};

use super::line::{self, Entry, Hash};

/// Read at once. No line may be longer.
const WINDOW: u64 = 4096;
/// A file of up to this many windows is checked whole at the start, and a larger one at as many places.
const SAMPLES: u64 = 1024;
const UNSORTED: &str = "it is not sorted by hash; use the edition that is, or `LC_ALL=C sort -f`";

struct Corpus {
    file: File,
    size: u64,
}

impl Corpus {
    fn open(path: &Path) -> anyhow::Result<Self> {
        let file = File::open(path)?;
        ensure!(file.metadata()?.is_file(), "it is not a file");
        Ok(Self { size: file.metadata()?.len(), file })
    }

    /// The lines that start in the window with this number.
    fn window(&self, number: u64) -> anyhow::Result<Vec<Entry>> {
        // From one byte early, to see whether a line starts at its very beginning.
        let (start, end) = ((number * WINDOW).saturating_sub(1), (number + 1) * WINDOW);
        let mut bytes = vec![0; usize::try_from((end + WINDOW).min(self.size) - start)?];
        self.file.read_exact_at(&mut bytes, start)?;
        let (mut entries, mut at) = (Vec::new(), start);
        for (place, text) in bytes.split(line::is_line_end).enumerate() {
            ensure!(
                (text.len() as u64) < WINDOW,
                "it has a line of over {WINDOW} bytes; is it still compressed?"
            );
            if at < end && (place > 0 || number == 0) {
                entries.extend(line::read(text, "").with_context(|| format!("at byte {at}"))?);
            }
            at += text.len() as u64 + 1;
        }
        ensure!(entries.is_sorted_by_key(|entry| entry.hash), UNSORTED);
        Ok(entries)
    }

    fn windows(&self) -> u64 {
        self.size.div_ceil(WINDOW)
    }
}

pub fn examine(path: &Path) -> anyhow::Result<()> {
    let (corpus, mut last) = (Corpus::open(path)?, None);
    let samples = corpus.windows().min(SAMPLES);
    for sample in 0..samples {
        let entries = corpus.window(sample * (corpus.windows() - 1) / (samples - 1).max(1))?;
        ensure!(entries.first().is_none_or(|first| last <= Some(first.hash)), UNSORTED);
        last = entries.last().map(|entry| entry.hash).or(last);
    }
    ensure!(last.is_some(), "it has no hashes");
    Ok(())
}

pub fn has(path: &Path, hash: &Hash) -> anyhow::Result<bool> {
    let corpus = Corpus::open(path)?;
    ensure!(corpus.size > 0, "it is empty");
    let (mut windows, mut bounds) = (0..corpus.windows(), [0; 20]..=[u8::MAX; 20]);
    while !windows.is_empty() {
        let middle = windows.start.midpoint(windows.end);
        // A window may hold only comments, or the end of the last line.
        let (mut number, mut entries) = (middle, corpus.window(middle)?);
        while entries.is_empty() && number + 1 < windows.end {
            number += 1;
            entries = corpus.window(number)?;
        }
        let Some((first, last)) = entries.first().zip(entries.last()) else {
            windows.end = middle;
            continue;
        };
        ensure!(bounds.contains(&first.hash) && bounds.contains(&last.hash), UNSORTED);
        if *hash < first.hash {
            (windows.end, bounds) = (middle, *bounds.start()..=first.hash);
        } else if *hash > last.hash {
            (windows.start, bounds) = (number + 1, last.hash..=*bounds.end());
        } else {
            return Ok(entries.iter().any(|entry| entry.hash == *hash && entry.is_breached));
        }
    }
    Ok(false)
}

#[cfg(test)]
mod tests {
    use openssl::sha::sha1;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn hash(number: usize) -> Hash {
        sha1(&number.to_le_bytes())
    }

    fn sorted_lines(count: usize) -> Vec<String> {
        let mut lines: Vec<String> =
            (0..count).map(|n| format!("{}:{}", hex::encode_upper(hash(n)), n % 7 * n)).collect();
        lines.sort();
        lines
    }

    fn written(bytes: impl AsRef<[u8]>) -> tempfile::NamedTempFile {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        file
    }

    #[test]
    fn a_file_that_would_pass_breached_passwords_is_refused_with_the_cause() {
        let lines = sorted_lines(500);
        let two_lists = [&lines[250..], &lines[..250]].concat().join("\n");
        for (content, cause) in [
            (two_lists.as_str(), "not sorted"),
            ("\n# nothing\n", "no hashes"),
            ("8846F7EAEE8FB117AD06BDD830B7586C:3\n", "NTLM"),
            ("hunter2\n", "not a SHA-1"),
            (&"7z".repeat(5000), "compressed"),
        ] {
            let error = format!("{:#}", examine(written(content).path()).unwrap_err());
            assert!(error.contains(cause) && !error.contains("hunter2"), "{error}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(19), failure_persistence: None, cases: 12, ..ProptestConfig::default() })]

        #[test]
        fn every_hash_is_found_and_no_other_in_any_spelling_of_the_file(
            count in 1usize..300,
            start in "(|\u{feff}|# a comment\n)",
            line_end in "(\n|\r\n|\r|\n\n| \n)",
            end in "(|\n|\r\n\r\n)",
            is_lower: bool,
            is_utf16: bool,
        ) {
            let text = format!("{start}{}{end}", sorted_lines(count).join(&line_end));
            let text = if is_lower { text.to_lowercase() } else { text };
            let file = written(if is_utf16 { text.encode_utf16().flat_map(u16::to_le_bytes).collect() } else { text.into_bytes() });
            examine(file.path()).unwrap();
            for number in 0..count + 10 {
                prop_assert_eq!(has(file.path(), &hash(number)).unwrap(), number < count && number % 7 != 0);
            }
        }
    }
}
