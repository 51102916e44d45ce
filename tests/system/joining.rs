//! A stage gets into its Kafka group, whatever went wrong on the way there.

use rdkafka::ClientConfig;
use rdkafka::consumer::{BaseConsumer, Consumer};
use resetd_shared::log::{Change, Topic};
use resetd_shared::wake::Wake;
use resetd_tests::cluster::{Cluster, PROXIED_LISTENER};
use resetd_tests::proxy::Proxy;
use resetd_tests::rig::{Backend, Setup};
use resetd_tests::{PATIENCE, eventually};

/// librdkafka asks about the topic once, and joins only when some answer about it arrives.
#[tokio::test(flavor = "multi_thread")]
async fn a_member_joins_though_its_question_about_the_topic_was_lost() {
    let cluster = Cluster::create(1, PROXIED_LISTENER).await;
    let proxy = Proxy::start(cluster.spare_port(1), ([127, 0, 0, 2], cluster.spare_port(1)).into());
    let config = Setup::new(Backend::Kafka).set("kafka.brokers", proxy.address.to_string()).install().await;
    let log = resetd_shared::log::open(&config).unwrap();

    let cut = proxy.cut_at(Topic::Commands.name(&config.kafka.topic_prefix));
    let mut member = log.join("stage", "only", Topic::Commands, &Wake::default()).unwrap();
    cut.await;
    proxy.mend();
    let change = eventually("an assignment", async || member.change().unwrap()).await;
    assert!(matches!(change, Change::Assigned(partitions) if partitions == [0, 1, 2].into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stage_that_is_kept_out_of_its_group_says_so_and_tries_again() {
    let mut rig = Setup::new(Backend::Kafka).prepare().await;
    let group = format!("{}.audit", rig.config.kafka.topic_prefix);
    // It never takes up its assignment, so no later rebalance can end while it is a member.
    let stuck: BaseConsumer = ClientConfig::new()
        .set("bootstrap.servers", rig.brokers())
        .set("group.id", &group)
        .set("partition.assignment.strategy", "cooperative-sticky")
        .create()
        .unwrap();
    stuck.subscribe(&[&rig.topic("events")]).unwrap();
    eventually("the group to form", async || {
        let list = stuck.fetch_group_list(Some(&group), PATIENCE).ok()?;
        list.groups().iter().any(|group| group.state() == "Stable").then_some(())
    })
    .await;

    let sink = rig.add_replica("audit-sink", &[]);
    eventually("the complaint", async || sink.daemon.log().contains("did not let it join").then_some(()))
        .await;
    drop(stuck);
    sink.ready().await;
}
