//! The places where Kafka's transactions and rebalances could lose or repeat a record.

use rdkafka::ClientConfig;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use resetd_shared::log::{Change, Mark, Member, Outgoing, Partitions, Topic};
use resetd_shared::wake::Wake;
use resetd_tests::rig::{Backend, Setup};
use resetd_tests::{PATIENCE, eventually, provided};
use serde_json::json;

use crate::log_conformance::{append, join, open, past, read, record, take, values};
use crate::redeeming::{CHANGED, INVALID};

/// Another owner's transaction, left open.
fn open_transaction(topic: &str, partition: i32, value: &str) -> BaseProducer {
    let mut config = ClientConfig::new();
    config
        .set("bootstrap.servers", provided("TEST_KAFKA"))
        .set("transactional.id", topic)
        .set("transaction.timeout.ms", "300000");
    let producer: BaseProducer = config.create().unwrap();
    producer.init_transactions(PATIENCE).unwrap();
    producer.begin_transaction().unwrap();
    producer.send(BaseRecord::to(topic).partition(partition).key("key").payload(value)).unwrap();
    producer.flush(PATIENCE).unwrap();
    producer
}

/// The last owner died while committing "this token is spent". Whether it was is not yet known.
#[tokio::test(flavor = "multi_thread")]
async fn a_restore_waits_for_an_open_transaction_instead_of_stopping_short() {
    for (is_committed, outcome) in [(true, INVALID), (false, CHANGED)] {
        let mut rig = Setup::new(Backend::Kafka).start().await;
        let (id, token) = rig.link_for("ada").await;
        let issued = rig.trail.event(&id, "token.issued").await;
        rig.replica("token-worker").daemon.terminate().await;
        let spent = json!({"v": 1, "id": "e", "correlation_id": id, "at": resetd_shared::time::Timestamp::now(), "user_id": "ada",
            "event": "password.changed", "jti": issued["jti"], "sessions": "pending", "notice": "queued", "settled": false});
        let partition = i32::try_from(issued["partition"].as_i64().unwrap()).unwrap();
        let transaction = open_transaction(&rig.topic("events"), partition, &spent.to_string());

        let worker = rig.replica("token-worker");
        worker.revive();
        eventually("the restore to wait", async || {
            worker.daemon.log().contains("still restoring").then_some(())
        })
        .await;
        assert_eq!(worker.admin("/readyz").await.unwrap().text, "waiting for: accounts\n");
        assert!(worker.metric("resetd_restore_remaining{stage=\"accounts\"}").await >= 1.0);
        assert_eq!(
            worker.metric("resetd_stage_partitions{stage=\"accounts\"}").await,
            2.0,
            "the other partitions are served"
        );

        if is_committed {
            transaction.commit_transaction(PATIENCE)
        } else {
            transaction.abort_transaction(PATIENCE)
        }
        .unwrap();
        worker.ready().await;
        assert_eq!(rig.redeem(&token).await.outcome(), outcome);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn open_and_aborted_records_are_never_read() {
    let setup = Setup::new(Backend::Kafka);
    let (log, config) = (open(&setup).await, setup.install().await);
    append(&log, Topic::Events, &["before"]).await;
    let transaction = open_transaction(&Topic::Events.name(&config.kafka.topic_prefix), 0, "aborted");
    append(&log, Topic::Events, &["after"]).await;
    let offset = |mark| log.offsets(Topic::Events, &[0].into(), mark).unwrap()[&0];
    assert_eq!([offset(Mark::Committed), offset(Mark::Written)], [1, 3]);
    assert_eq!(values(&read(&log, Topic::Events)), ["before"]);
    transaction.abort_transaction(PATIENCE).unwrap();
    eventually("the abort", async || (offset(Mark::Committed) == 4).then_some(())).await;
    assert_eq!(values(&read(&log, Topic::Events)), ["before", "after"]);
}

/// Serves both members until each has partitions, which `owned` follows.
async fn rebalance(
    members: &mut [Box<dyn Member>; 2],
    owned: &mut [Partitions; 2],
    mut on_revoke: impl FnMut(&mut Box<dyn Member>, &Partitions),
) {
    eventually("both members to have partitions", async || {
        for (member, owned) in members.iter_mut().zip(owned.iter_mut()) {
            match member.change().unwrap() {
                Some(Change::Assigned(partitions)) => owned.extend(partitions),
                Some(Change::Revoking(partitions)) => {
                    on_revoke(member, &partitions);
                    owned.retain(|partition| !partitions.contains(partition));
                    member.release().unwrap();
                }
                None => {}
            }
        }
        owned.iter().all(|owned| !owned.is_empty()).then_some(())
    })
    .await;
}

/// Each partition's first record is in hand or prefetched when a second member joins.
#[tokio::test(flavor = "multi_thread")]
async fn a_rebalance_mid_batch_neither_skips_nor_repeats() {
    for is_in_hand in [true, false] {
        let setup = Setup::new(Backend::Kafka);
        let log = open(&setup).await;
        for (partition, value) in (0..3).flat_map(|partition| [(partition, "first"), (partition, "second")]) {
            log.append(Outgoing::new(Topic::Commands, "k", value.into()).in_partition(partition))
                .wait()
                .await
                .unwrap();
        }
        let (mut first, mut seen) = (join(&log, "one").await, Vec::new());
        // One fetch brings all partitions, so once one has a record the others are prefetched.
        for partition in if is_in_hand { 0..3 } else { 1..2 } {
            seen.push(
                eventually("a record", async || first.poll(&[partition].into(), 1).unwrap().pop()).await,
            );
        }
        let mut members = [first, log.join("stage", "two", Topic::Commands, &Wake::default()).unwrap()];
        let mut owned = [(0..3).collect(), Partitions::new()];
        rebalance(&mut members, &mut owned, |member, leaving| {
            for held in seen.iter().filter(|held| leaving.contains(&held.partition)) {
                member.commit(&[record(Topic::Events, "finished while handing over")], &past(held)).unwrap();
            }
        })
        .await;
        eventually("the rest", async || {
            for (member, owned) in members.iter_mut().zip(&owned) {
                member.change().unwrap();
                seen.extend(member.poll(owned, 9).unwrap());
            }
            (seen.len() >= 6).then_some(())
        })
        .await;
        seen.sort_by_key(|record| record.partition);
        assert_eq!(values(&seen), ["first", "second"].repeat(3));
    }
}

/// It has its own transactional id, so only the group can fence it.
#[tokio::test(flavor = "multi_thread")]
async fn a_member_that_stopped_polling_cannot_commit_after_its_partitions_have_moved() {
    let setup = Setup::new(Backend::Kafka)
        .set("kafka.properties.session.timeout.ms", 6000)
        .set("kafka.properties.max.poll.interval.ms", 6000);
    let log = open(&setup).await;
    append(&log, Topic::Commands, &["a"]).await;
    let mut stalled = join(&log, "one").await;
    let input = take(&mut stalled, 1).await;
    let mut successor = join(&log, "two").await;
    assert!(stalled.commit(&[record(Topic::Events, "stale")], &past(&input[0])).is_err());
    assert!(stalled.commit(&[record(Topic::Events, "stale timer")], &Default::default()).is_err());

    let input = take(&mut successor, 1).await;
    successor.commit(&[record(Topic::Events, "fresh")], &past(&input[0])).unwrap();
    let events = eventually("the output", async || {
        Some(read(&log, Topic::Events)).filter(|events| !events.is_empty())
    })
    .await;
    assert_eq!(values(&events), ["fresh"]);
}
