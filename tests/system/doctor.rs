//! `resetd doctor`.

use resetd_shared::log::Topic;
use resetd_tests::free_port;
use resetd_tests::process::finish;
use resetd_tests::rig::{Backend, STAGES, Setup};
use serde_json::Value;

/// What it says to fix, as `subject: text`.
async fn to_fix(setup: &Setup, args: &[&str], variables: &[(&str, &str)]) -> Vec<String> {
    let mut command = setup.command("resetd", &["doctor", "--json"]);
    let finished = finish(command.args(args).envs(variables.iter().copied())).await;
    let report: Value = serde_json::from_str(&finished.stdout).expect(&finished.stderr);
    let faults = report["findings"].as_array().unwrap().iter().filter(|finding| finding["level"] == "fix");
    let faults: Vec<String> = faults
        .map(|fault| format!("{}: {}", fault["subject"].as_str().unwrap(), fault["text"].as_str().unwrap()))
        .collect();
    assert_eq!(
        (finished.code, report["ok"] == true),
        (Some(i32::from(!faults.is_empty())), faults.is_empty())
    );
    faults
}

#[track_caller]
fn assert_names(faults: &[String], expected: &[(&str, &str)]) {
    let is_met = |(fault, (subject, advice)): (&String, &(&str, &str))| {
        fault.starts_with(subject) && fault.contains(advice)
    };
    assert!(faults.len() == expected.len() && faults.iter().zip(expected).all(is_met), "{faults:#?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn it_names_every_fault_at_once_and_only_those_of_the_stage_asked_for() {
    let mut setup = Setup::new(Backend::Embedded);
    setup.install().await;
    setup.mailbox.start().await;
    let text = setup.cli(&["doctor"]).await.success();
    for subject in ["config", "files", "log", "keys", "directory", "SMTP"] {
        assert!(text.contains(&format!("ok    {subject} ")), "{text}");
    }
    assert!(!setup.path("data").exists() && setup.mailbox.all().is_empty());
    assert_names(
        &to_fix(&setup, &[], &[("RESETD_SMTP__ULR", "x")]).await,
        &[("config", "`smtp.ulr`: unknown key")],
    );

    let unreadable =
        [("RESETD_SIEM__SYSLOG__URL", "tls://127.0.0.1:6514"), ("RESETD_SIEM__CA_FILE", "absent.pem")];
    assert_names(&to_fix(&setup, &[], &unreadable).await, &[("SIEM", "cannot read `siem.ca_file`")]);

    setup.cli(&["incident", "pause"]).await.success();
    assert!(setup.cli(&["doctor"]).await.success().contains("`resetd incident resume`"));

    setup.mailbox.stop().await;
    std::fs::remove_file(setup.path("keys/state.key")).unwrap();
    let public = std::fs::read_to_string(setup.path("keys/token-ed25519.pub")).unwrap();
    std::fs::write(setup.path("keys/audit-checkpoint.pub"), public).unwrap();
    std::fs::write(setup.path("list.txt"), "192.0.2.1\n192.0.2\n").unwrap();
    let secret = format!("whsec_{}", "A".repeat(32));
    let wrong = [("RESETD_DIRECTORY__SECRET", secret.as_str()), ("RESETD_REPUTATION__LISTS", "list.txt")];
    let [state, pair, list, directory, smtp] = [
        ("keys", "state.key does not exist; `resetd init DIR`"),
        ("keys", "audit-checkpoint.pub does not match"),
        ("lists", "line 2 is not an address"),
        ("directory", "`directory.secret`"),
        ("SMTP", "`smtp.url`"),
    ];
    assert_names(&to_fix(&setup, &[], &wrong).await, &[state, pair, list, directory, smtp]);
    for (stage, expected) in
        STAGES.into_iter().zip([&[state, list, directory][..], &[list, directory], &[smtp], &[pair]])
    {
        assert_names(&to_fix(&setup, &["--stage", stage], &wrong).await, expected);
    }

    let (mailer, log) = (["--stage", "mailer-worker"], setup.path("data/log.sqlite"));
    std::fs::write(&log, [7; 5000]).unwrap();
    for journal in ["data/log.sqlite-wal", "data/log.sqlite-shm"] {
        let _ = std::fs::remove_file(setup.path(journal));
    }
    assert_names(&to_fix(&setup, &mailer, &[]).await, &[("log", "is damaged"), smtp]);
    std::fs::rename(&log, setup.path("data/audit.sqlite")).unwrap();
    assert_names(&to_fix(&setup, &mailer, &[]).await, &[("log", "`resetd restore`"), smtp]);
}

#[tokio::test(flavor = "multi_thread")]
async fn on_kafka_it_checks_the_brokers_and_each_topic() {
    let mut setup = Setup::new(Backend::Kafka);
    setup.install().await;
    setup.mailbox.start().await;
    let text = setup.cli(&["doctor"]).await.success();
    assert!(text.contains("ok    topics") && !text.contains("warn  topics"), "{text}");

    let absent = to_fix(&setup, &[], &[("RESETD_KAFKA__TOPIC_PREFIX", "absent")]).await;
    assert_names(&absent, &[("topics", "run `resetd topics create`"); Topic::ALL.len()]);
    let sink = ["--stage", "audit-sink"];
    let misfits = to_fix(&setup, &sink, &[("RESETD_KAFKA__PARTITIONS", "4")]).await;
    assert!(misfits.iter().any(|fault| fault.contains(".audit has 3 partitions")), "{misfits:?}");
    assert!(misfits.iter().all(|fault| !fault.contains(".replies")), "{misfits:?}");
    let nobody = format!("127.0.0.1:{}", free_port());
    assert_names(
        &to_fix(&setup, &sink, &[("RESETD_KAFKA__BROKERS", &nobody)]).await,
        &[("log", "`kafka.brokers`")],
    );
}
