use resetd_base::config::Config;
use resetd_base::keys::KeyRing;
use resetd_model::key::Key;
use resetd_model::time::DAY;

use super::*;
use crate::trail::record::Entry;

fn signer(id: &str) -> CheckpointKey {
    CheckpointKey::new(&Key::new(id.into(), [1; 32]))
}

/// A new owner of the partition.
fn owner(dir: &std::path::Path, retention: Option<Duration>) -> Sink {
    let resources = Resources {
        log: resetd_log::open(&Config { data_dir: dir.into(), ..Config::default() }).unwrap(),
        redactor: Redactor {
            pseudonyms: KeyRing::generate().into(),
            personal: Sealer(KeyRing::generate().into()),
            control: Default::default(),
        },
        signer: KeyRing::new(Key::new("k".into(), [1; 32]), vec![]).into(),
        public_keys: KeyRing::new(signer("k").public(), vec![]).into(),
        dead_letters: DeadLetters::new(&Sink::SPEC, &Config::default()),
        pacer: Pacer::per_second("audit", std::num::NonZeroU32::MAX),
        store_path: String::new(),
        settings: Audit { retention, ..Audit::default() },
    };
    let mut sink = Sink::new(Arc::new(resources), Store::open(dir, Trust::IfItOpens).unwrap());
    sink.adopt(&Journal { partition: 0, partitions: 1, log: "log", offsets: 0..99 }).unwrap();
    sink
}

/// The head at which a new owner would go on.
fn restored(lines: &[String]) -> anyhow::Result<Head> {
    let dir = tempfile::tempdir()?;
    restore(&mut owner(dir.path(), None), lines)
}

fn restore(sink: &mut Sink, lines: &[String]) -> anyhow::Result<Head> {
    for (line, offset) in lines.iter().zip(0..) {
        let value = Some(line.clone().into_bytes());
        sink.restore(&[Record {
            partition: 0,
            offset,
            timestamp: Timestamp(0),
            key: vec![],
            value,
            headers: vec![],
        }])?;
    }
    Ok(sink.chains[&0].head.clone())
}

fn event(chain: &mut Chain, name: &str) -> String {
    chain
        .append(&Entry {
            event: name.into(),
            timestamp: Timestamp(0),
            correlation_id: "c".into(),
            fields: Default::default(),
        })
        .unwrap()
}

#[test]
fn a_new_owner_goes_on_from_our_last_checkpoint_whatever_else_is_in_the_topic() {
    let mut chain = Chain { partition: 0, head: Head::default() };
    let first = chain.checkpoint(1, &signer("k"), Timestamp(0)).unwrap();
    let forged_between = event(&mut chain.clone(), "forged");
    let (ours, second) =
        (event(&mut chain, "ours"), chain.checkpoint(1, &signer("k"), Timestamp(0)).unwrap());
    let forged_after = event(&mut chain.clone(), "forged");
    let lines = [first.clone(), forged_between, "junk".into(), ours, second, first, forged_after];
    assert_eq!(restored(&lines).unwrap(), chain.head);
}

#[test]
fn a_sink_with_the_wrong_keys_stops_rather_than_forking_the_chain() {
    let theirs =
        Chain { partition: 0, head: Head::default() }.checkpoint(1, &signer("other"), Timestamp(0)).unwrap();
    assert!(restored(&[theirs]).unwrap_err().is::<Fatal>());
}

/// What a step with no input writes.
fn idle(sink: &mut Sink, now: Timestamp) -> Vec<String> {
    let outputs = sink.step(Vec::new(), &[0].into(), now).unwrap().outputs;
    sink.committed(&Receipt::new()).unwrap();
    outputs.into_iter().map(|output| String::from_utf8(output.value.unwrap()).unwrap()).collect()
}

fn stored(dir: &std::path::Path) -> Vec<i64> {
    let mut seqs = Vec::new();
    store::read(&store::path(dir), |line| {
        seqs.push(Link::read(line)?.seq);
        Ok(())
    })
    .unwrap();
    seqs
}

#[test]
fn an_idle_chain_is_signed_once_an_interval_across_restarts_and_when_its_retention_changes() {
    let dir = tempfile::tempdir().unwrap();
    let at = |minutes| Timestamp(0) + Duration::from_mins(minutes);
    let mut sink = owner(dir.path(), None);
    assert_eq!([0, 59, 60, 61].map(|minutes| idle(&mut sink, at(minutes)).len()), [1, 0, 1, 0]);
    assert!(idle(&mut owner(dir.path(), None), at(62)).is_empty());
    let link = Link::read(idle(&mut owner(dir.path(), Some(DAY)), at(63))[0].as_bytes()).unwrap();
    assert_eq!(link.retention(), Some(DAY));
    let previous = link.previous.unwrap();
    assert_eq!((previous.seq, previous.timestamp), (2, at(60).to_string()));
}

#[test]
fn the_store_is_pruned_and_one_that_retention_has_left_behind_catches_up_without_a_gap() {
    let [ours, stale] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let mut sink = owner(ours.path(), Some(DAY * 2));
    let mut lines = Vec::new();
    for day in 0..6 {
        sink.next_prune = Instant::now();
        lines.extend(idle(&mut sink, Timestamp(0) + DAY * day));
    }
    assert_eq!(stored(ours.path()), [4, 5, 6]);

    restore(&mut owner(stale.path(), Some(DAY * 2)), &lines[..2]).unwrap();
    assert_eq!(stored(stale.path()), [1, 2]);
    restore(&mut owner(stale.path(), Some(DAY * 2)), &lines[3..]).unwrap();
    assert_eq!(stored(stale.path()), [4, 5, 6]);
}

#[test]
fn a_new_owner_follows_the_largest_step_without_a_break() {
    let dir = tempfile::tempdir().unwrap();
    let mut sink = owner(dir.path(), None);
    let value = br#"{"v":1,"id":"i","correlation_id":"c","at":1,"event":"email.sent"}"#.to_vec();
    let input = (0..).take(sink.room()).map(|offset| Record {
        partition: 0,
        offset,
        timestamp: Timestamp(0),
        key: vec![],
        value: Some(value.clone()),
        headers: vec![],
    });
    let step = sink.step(input.collect(), &[0].into(), Timestamp(0)).unwrap();
    let lines: Vec<String> =
        step.outputs.into_iter().map(|output| String::from_utf8(output.value.unwrap()).unwrap()).collect();
    let other = tempfile::tempdir().unwrap();
    assert_eq!(restore(&mut owner(other.path(), None), &lines).unwrap(), sink.chains[&0].head);
    let mut kept = 0;
    store::read(&store::path(other.path()), |_| {
        kept += 1;
        Ok(())
    })
    .unwrap();
    assert_eq!((kept, lines.len()), (1503, 1503));
}
