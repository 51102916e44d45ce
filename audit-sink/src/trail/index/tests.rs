use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use resetd_base::config::Config;
use resetd_log::Log;
use resetd_model::time::Timestamp;
use resetd_model::topic::{Outgoing, Topic};
use serde_json::json;

use super::*;
use crate::trail::fields::Fields;

fn line(number: i64, salt: &str) -> String {
    json!({
        "event": "reset.requested", "timestamp": Timestamp(number * 1000).to_string(), "seq": number,
        "user_id": format!("{salt}{}", number % 1000), "ip": format!("10.{}.{}.0/24", number / 256, number % 256),
    })
    .to_string()
}

async fn append(log: &dyn Log, lines: impl IntoIterator<Item = String>) {
    let acknowledgements: Vec<_> =
        lines.into_iter().map(|it| log.append(Outgoing::new(Topic::Audit, "k", it.into()))).collect();
    for acknowledgement in acknowledgements {
        acknowledgement.wait().await.unwrap();
    }
}

async fn log_in(dir: &Path, salt: &str) -> Arc<dyn Log> {
    let log = resetd_log::open(&Config { data_dir: dir.into(), ..Config::default() }).unwrap();
    append(&*log, (0..3000).map(|number| line(number, salt))).await;
    log
}

fn index(log: &Arc<dyn Log>, dir: &Path) {
    catch_up(log, dir).unwrap();
}

/// The `seq` of each record with the mark, and how many records were read.
fn find(log: &dyn Log, dir: &Path, wanted: &Wanted, mark: &str) -> (Vec<i64>, usize) {
    let (mut found, mut read) = (Vec::new(), 0);
    let visit = |line: &[u8]| {
        read += 1;
        if str::from_utf8(line)?.contains(mark) {
            found.push(Fields::read(line).map_or(-1, |fields| fields.0["seq"].as_i64().unwrap()));
        }
        Ok(())
    };
    Finder::open(log, Some(dir)).unwrap().lines(wanted, visit).unwrap();
    (found, read)
}

#[tokio::test]
async fn a_search_reads_a_few_blocks_and_what_came_after_the_index() {
    let dir = tempfile::tempdir().unwrap();
    let (dir, log) = (dir.path(), log_in(dir.path(), "u").await);
    let account = Wanted::any([Term::Pseudonym.of("u7")]);
    assert_eq!(find(&*log, dir, &account, "\"u7\""), (vec![7, 1007, 2007], 3000));
    index(&log, dir);
    append(&*log, [line(3007, "u"), "junk \"u7\"".into()]).await;
    let expected = (vec![7, 1007, 2007, 3007, -1], 3 * 128 + 2);
    assert_eq!(find(&*log, dir, &account, "\"u7\""), expected);
    index(&log, dir);
    assert_eq!(find(&*log, dir, &account, "\"u7\""), expected);

    let network = Wanted { terms: Term::within("10.4.0.0/22".parse().unwrap()), ..Wanted::default() };
    assert_eq!(find(&*log, dir, &network, "10.4.3."), (vec![1027], 128 + 2));
    let minute =
        Wanted { since: Some(Timestamp(600_000)), until: Some(Timestamp(630_000)), ..Wanted::default() };
    assert_eq!(find(&*log, dir, &minute, "\"u610\""), (vec![610], 128 + 2));
}

#[tokio::test]
async fn an_index_of_another_log_or_a_damaged_one_is_not_believed_and_is_made_again() {
    let (one, other) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    index(&log_in(one.path(), "u").await, one.path());
    let (log, account) = (log_in(other.path(), "v").await, Wanted::any([Term::Pseudonym.of("v7")]));
    let search = || find(&*log, one.path(), &account, "\"v7\"");
    assert_eq!(search(), (vec![7, 1007, 2007], 3000));
    index(&log, one.path());
    assert_eq!(search(), (vec![7, 1007, 2007], 3 * 128));
    std::fs::write(path(one.path()), [7; 8192]).unwrap();
    assert_eq!(search(), (vec![7, 1007, 2007], 3000));
    assert!(catch_up(&log, one.path()).is_err());
    index(&log, one.path());
    assert_eq!(search().1, 3 * 128);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(20), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_record_is_found_under_its_account_or_as_an_odd_one(name in ".{0,8}", at in 0..150usize, byte: u8) {
        let mut bytes = line(5, &name).into_bytes();
        bytes.get_mut(at).into_iter().for_each(|old| *old = byte);
        let mut found = Vec::new();
        terms::read(&bytes, &mut found);
        let own = Fields::read(&bytes).map(|fields| fields.text("user_id").map(|id| Term::Pseudonym.of(id)));
        prop_assert!(found.contains(&Term::Odd.of("")) || own.is_some_and(|own| own.is_none_or(|own| found.contains(&own))));
    }
}
