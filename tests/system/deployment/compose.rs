//! resetd's services in `compose.yaml`, run with the real binaries.

use std::path::Path;

use resetd_shared::id::random_id;
use resetd_tests::mailbox::Mailbox;
use resetd_tests::process::finish;
use resetd_tests::provided;
use resetd_tests::rig::STAGES;
use serde_json::Value;

use super::container::{Container, Peers};
use super::{complete_a_reset, items, render, text};

fn container(service: &Value, volumes: &Path) -> Container {
    let mut container =
        Container::new(items(&service["command"]).map(text).collect(), text(&service["working_dir"]));
    let variables = service["environment"].as_object().unwrap();
    container.variables.extend(variables.iter().map(|(name, value)| (name.clone(), text(value))));
    for mount in items(&service["volumes"]) {
        // A bind mount's source is absolute, and so replaces the folder.
        let source = volumes.join(text(&mount["source"]));
        if mount["type"] == "volume" {
            std::fs::create_dir_all(&source).unwrap();
        }
        container.mount_shared(&text(&mount["target"]), &source);
    }
    container
}

#[tokio::test(flavor = "multi_thread")]
async fn the_compose_services_set_themselves_up_and_complete_a_reset() {
    let (project, volumes) = (render("compose.yaml", "").await, tempfile::tempdir().unwrap());
    let services = &project["services"];
    for port in services.as_object().unwrap().values().flat_map(|service| items(&service["ports"])) {
        assert_eq!(port["host_ip"], "127.0.0.1", "a trial is not for the network");
    }
    let mut mailbox = Mailbox::default();
    mailbox.start().await;
    let peers = Peers { brokers: provided("TEST_KAFKA"), directory: String::new(), smtp_port: mailbox.port };
    let prefix = format!("t{}", &random_id()[..8]);
    let connected = |name: &str| {
        let mut container = container(&services[name], volumes.path());
        container.connect(&peers);
        container.set("KAFKA__TOPIC_PREFIX", &prefix);
        container
    };

    // Each `up` runs it again.
    let setup = connected("setup");
    for _ in 0..2 {
        finish(&mut setup.process(&setup.command)).await.success();
    }
    let mut stages = STAGES.map(connected);
    stages.iter_mut().for_each(Container::start);
    for stage in &mut stages {
        stage.ready().await;
    }
    complete_a_reset(stages[0].http_port, &mailbox, "ada@example.com").await;
    for stage in &mut stages {
        stage.stop().await;
    }
}
