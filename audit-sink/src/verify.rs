//! Checks a trail with nothing but the public keys.

use std::collections::BTreeMap;

use resetd_shared::keys::KeyRing;

use crate::record::{Head, Link};

/// The first thing wrong with a trail.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct Break {
    place: String,
    problem: String,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub records: u64,
    pub checkpoints: u64,
    pub partitions: usize,
}

#[derive(Default)]
struct Progress {
    head: Head,
    signed_to: i64,
}

/// Partitions may be interleaved, but each one's records must come in their order.
pub struct Verifier<'a> {
    public_keys: &'a KeyRing,
    chains: BTreeMap<i32, Progress>,
    /// How many chains the checkpoints say there are.
    partitions: u32,
    expected: BTreeMap<i32, Head>,
    summary: Summary,
}

impl<'a> Verifier<'a> {
    pub fn new(public_keys: &'a KeyRing) -> Self {
        Self {
            public_keys,
            chains: BTreeMap::new(),
            partitions: 0,
            expected: BTreeMap::new(),
            summary: Summary::default(),
        }
    }

    /// Demands records known from elsewhere, which is the only way to notice a chain cut off
    /// cleanly at a checkpoint.
    pub fn expecting(self, heads: impl IntoIterator<Item = (i32, Head)>) -> Self {
        Self { expected: heads.into_iter().collect(), ..self }
    }

    pub fn push(&mut self, line: &[u8]) -> Result<(), Break> {
        self.summary.records += 1;
        let number = self.summary.records;
        let link = Link::read(line)
            .map_err(|flaw| Break { place: format!("record {number}"), problem: flaw.to_string() })?;
        let broken = |problem: String| Break {
            place: format!("record {number} (partition {}, seq {})", link.partition, link.seq),
            problem,
        };
        link.check(line, self.public_keys).map_err(|flaw| broken(flaw.to_string()))?;
        let chain = self.chains.entry(link.partition).or_default();
        if link.seq != chain.head.seq + 1 {
            return Err(broken(format!(
                "seq {} belongs here, so records were removed, repeated or reordered",
                chain.head.seq + 1
            )));
        }
        if !link.follows(&chain.head) {
            return Err(broken("it does not link to the record before it, so that one was rewritten".into()));
        }
        chain.head = link.head();
        if self
            .expected
            .get(&link.partition)
            .is_some_and(|known| known.seq == link.seq && *known != chain.head)
        {
            return Err(broken("it differs from the copy kept elsewhere, so history was rewritten".into()));
        }
        if link.is_checkpoint() {
            chain.signed_to = link.seq;
            self.summary.checkpoints += 1;
            self.partitions = self.partitions.max(link.partitions.unwrap_or_default());
        }
        Ok(())
    }

    /// For a copy that need not hold every partition, as one replica's store does not.
    pub fn finish_part(self) -> Result<Summary, Break> {
        let broken = |partition: i32, seq: i64, problem: &str| {
            Err(Break { place: format!("partition {partition}, seq {seq}"), problem: problem.to_owned() })
        };
        for (&partition, chain) in &self.chains {
            if chain.signed_to < chain.head.seq {
                return broken(
                    partition,
                    chain.signed_to + 1,
                    "no checkpoint covers it, so it was added or the end was cut off",
                );
            }
        }
        for (&partition, known) in &self.expected {
            let reached = self.chains.get(&partition).map_or(0, |chain| chain.head.seq);
            if reached < known.seq {
                return broken(
                    partition,
                    reached + 1,
                    "it is missing, though a copy kept elsewhere goes further",
                );
            }
        }
        Ok(Summary { partitions: self.chains.len(), ..self.summary })
    }

    pub fn finish(self) -> Result<Summary, Break> {
        let count = i32::try_from(self.partitions.max(1)).unwrap_or(i32::MAX);
        let absent = (0..count).find(|partition| !self.chains.contains_key(partition));
        let summary = self.finish_part()?;
        match absent {
            None => Ok(summary),
            Some(partition) => Err(Break {
                place: format!("partition {partition}, seq 1"),
                problem: "the whole chain is missing, or no audit sink has run yet".into(),
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use resetd_shared::keys::Key;
    use resetd_shared::time::Timestamp;
    use serde_json::Map;

    use super::*;
    use crate::record::{Chain, CheckpointKey, Entry};

    fn key(byte: u8) -> CheckpointKey {
        CheckpointKey::new(&Key::new("k".into(), [byte; 32]))
    }

    /// Two batches, each of two events and a checkpoint.
    fn chain(partition: i32, partitions: usize, ua: &str, key: &CheckpointKey) -> Vec<String> {
        let mut chain = Chain { partition, head: Head::default() };
        let fields = Map::from_iter([("ua".to_owned(), ua.into())]);
        let entry = Entry {
            event: "reset.requested".into(),
            timestamp: Timestamp(1),
            correlation_id: "c".into(),
            fields,
        };
        let line = |n| {
            if n % 3 == 2 { chain.checkpoint(partitions, key, Timestamp(2)) } else { chain.append(&entry) }
        };
        (0..6).map(line).collect::<Result<_, _>>().unwrap()
    }

    fn verify_against(lines: &[impl AsRef<[u8]>], known: Option<(i32, Head)>) -> Result<Summary, String> {
        let keys = KeyRing::new(key(1).public(), vec![]);
        let mut verifier = Verifier::new(&keys).expecting(known);
        lines
            .iter()
            .try_for_each(|line| verifier.push(line.as_ref()))
            .and_then(|()| verifier.finish())
            .map_err(|error| error.to_string())
    }

    fn verify(lines: &[impl AsRef<[u8]>]) -> Result<Summary, String> {
        verify_against(lines, None)
    }

    #[test]
    fn interleaved_chains_verify_but_a_missing_chain_does_not() {
        let (first, second) = (chain(0, 2, "a", &key(1)), chain(1, 2, "b", &key(1)));
        let mixed: Vec<_> = first.iter().zip(&second).flat_map(|(a, b)| [a, b]).collect();
        assert_eq!(verify(&mixed), Ok(Summary { records: 12, checkpoints: 4, partitions: 2 }));
        assert!(verify(&first).unwrap_err().starts_with("partition 1, seq 1"));
        assert!(verify(&first[..0]).is_err());
    }

    #[test]
    fn removing_repeating_or_swapping_any_record_is_caught() {
        let intact = chain(0, 1, "a", &key(1));
        for at in 0..intact.len() {
            let mut removed = intact.clone();
            let line = removed.remove(at);
            assert!(verify(&removed).is_err(), "removed {at}");
            let mut repeated = intact.clone();
            repeated.insert(at, line);
            assert!(verify(&repeated).unwrap_err().starts_with(&format!("record {}", at + 2)));
            for other in 0..at {
                let mut swapped = intact.clone();
                swapped.swap(at, other);
                assert!(verify(&swapped).unwrap_err().starts_with(&format!("record {}", other + 1)));
            }
        }
    }

    #[test]
    fn a_chain_rebuilt_without_the_key_fails_at_its_first_checkpoint() {
        let error = verify(&chain(0, 1, "rewritten", &key(2))).unwrap_err();
        assert!(error.starts_with("record 3 (partition 0, seq 3): its signature is not valid"), "{error}");
    }

    #[test]
    fn a_copy_kept_elsewhere_exposes_a_clean_cut_and_a_rewrite_by_the_key_holder() {
        let intact = chain(0, 1, "a", &key(1));
        let known = Some((0, Link::read(intact[5].as_bytes()).unwrap().head()));
        assert!(verify_against(&intact, known.clone()).is_ok());
        assert!(verify_against(&intact[..3], known.clone()).unwrap_err().contains("seq 4: it is missing"));
        assert!(
            verify_against(&chain(0, 1, "rewritten", &key(1)), known)
                .unwrap_err()
                .contains("history was rewritten")
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..Default::default() })]

        #[test]
        fn any_text_stays_text(ua in r#"(?s)(.|,"hash":"|"\}|\n){0,20}"#) {
            let lines = chain(0, 1, &ua, &key(1));
            prop_assert!(verify(&lines).is_ok() && !lines[0].contains('\n'));
            prop_assert_eq!(&serde_json::from_str::<serde_json::Value>(&lines[0]).unwrap()["ua"], &ua);
        }

        #[test]
        fn any_change_of_bytes_is_caught_at_its_record(record in 0usize..6, at: prop::sample::Index, cut in 0usize..3, new in prop::collection::vec(any::<u8>(), 0..3)) {
            let mut lines: Vec<_> = chain(0, 1, "a", &key(1)).into_iter().map(String::into_bytes).collect();
            let (before, at) = (lines[record].clone(), at.index(lines[record].len()));
            lines[record].splice(at..(at + cut).min(before.len()), new);
            if lines[record] != before {
                let place = format!("record {}", record + 1);
                prop_assert!(verify(&lines).unwrap_err().starts_with(&place));
            }
        }
    }
}
