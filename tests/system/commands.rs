//! The programs' command lines, start-up and probes.

use std::os::unix::fs::PermissionsExt;

use resetd_shared::config::DAY;
use resetd_shared::control::{List, Listing, Setting};
use resetd_shared::log;
use resetd_shared::records::event::{Event, Fact};
use resetd_shared::time::Timestamp;
use resetd_tests::process::{Finished, finish, finish_with_input, program};
use resetd_tests::rig::{Backend, STAGES, Setup};
use resetd_tests::{eventually, occupy_port, provided};
use serde_json::{Value, json};
use tokio::process::Command;

on_both_logs!(every_stage_answers_probes_counts_its_work_and_stops_cleanly);

#[tokio::test]
async fn all_five_programs_have_help_a_version_and_a_clear_failure() {
    for name in STAGES.iter().map(|stage| format!("resetd-{stage}")).chain(["resetd".to_owned()]) {
        assert!(finish(program(&name).arg("--help")).await.success().contains("--config"));
        assert_eq!(
            finish(program(&name).arg("--version")).await.success(),
            format!("{name} {}\n", env!("CARGO_PKG_VERSION"))
        );
        let run = (name == "resetd").then_some("run");
        finish(program(&name).args(run).args(["--config", "missing.toml"]))
            .await
            .fails_with("cannot read missing.toml");
        finish(program(&name).args(run).env("RESETD_SMTP__ULR", "x"))
            .await
            .fails_with("`smtp.ulr`: unknown key");
    }
}

#[tokio::test]
async fn init_makes_private_keys_of_its_own_and_overwrites_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let init =
        async |name: &str| finish(program("resetd").arg("init").arg(dir.path().join(name))).await.success();
    let read = |path: &str| std::fs::read_to_string(dir.path().join(path)).unwrap();
    init("a").await;
    init("b").await;
    let key = read("a/keys/token.key");
    assert_ne!(key, read("b/keys/token.key"));
    assert_eq!(dir.path().join("a/keys/token.key").metadata().unwrap().permissions().mode() & 0o077, 0);

    std::fs::write(dir.path().join("a/resetd.toml"), "# mine").unwrap();
    assert!(!init("a").await.contains("wrote"));
    assert_eq!((read("a/resetd.toml"), read("a/keys/token.key")), ("# mine".to_owned(), key));
    finish(program("resetd").args(["audit", "export"]).current_dir(&dir))
        .await
        .fails_with("there is no resetd here");
}

#[tokio::test]
async fn completions_make_bash_offer_commands_and_their_flags() {
    let script = finish(program("resetd").args(["completions", "bash"])).await.success();
    let offered = async |words: &str| {
        let ask = format!(
            "{script}\nCOMP_WORDS=(resetd {words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))\n\
             _resetd resetd \"${{COMP_WORDS[-1]}}\" \"${{COMP_WORDS[-2]}}\"; echo \"${{COMPREPLY[*]}}\""
        );
        finish_with_input(&mut Command::new("bash"), ask.as_bytes()).await.success()
    };
    assert_eq!([offered("doct").await, offered("accounts import --enc").await], ["doctor\n", "--encoding\n"]);
    assert!(
        finish(program("resetd").args(["completions", "zsh"])).await.success().starts_with("#compdef resetd")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn reports_come_as_json_and_a_progress_bar_only_on_a_terminal() {
    let setup = Setup::new(Backend::Embedded).set("directory.url", Value::Null);
    let log = log::open(&setup.install().await).unwrap();
    let lines = async |args: &[&str]| -> Vec<Value> {
        let Finished { code, stdout, stderr } =
            finish(setup.command("resetd", args).arg("--json").env("TERM", "xterm").current_dir(&setup.dir))
                .await;
        assert_eq!((code, stderr.as_str()), (Some(0), ""), "{args:?}");
        stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    };
    std::fs::write(setup.path("a.csv"), b"User ID;E-Mail\r\n007;j\xf6rg@example.org\r\n").unwrap();
    let import = ["accounts", "import", "a.csv", "--encoding", "windows-1252"];
    assert_eq!(lines(&import).await, [json!({"imported": 1})]);
    assert_eq!(lines(&["backup", "copy"]).await[0]["manifest"]["v"], 1);

    setup.cli(&["keys", "rotate", "token"]).await.success();
    let keys = lines(&["keys", "list"]).await;
    let token_keys = keys.iter().filter(|key| key["file"] == "token.key");
    let roles: Vec<_> =
        token_keys.map(|key| (key["role"].as_str().unwrap(), key["from"].is_string())).collect();
    assert_eq!(roles, [("current", false), ("next", true)]);

    for (list, command) in
        [(List::Flagged, ["accounts", "flagged"]), (List::Suppressed, ["mail", "suppressed"])]
    {
        let (member, now) = (format!("member of {}", command[1]), Timestamp::now());
        let listing = Listing { list, member: member.clone(), until: now + DAY, cause: "c".into() };
        log.append(Setting::Listing(listing).outgoing(now)).wait().await.unwrap();
        assert!(json!(lines(&command).await).to_string().contains(&member));
    }

    for (args, label) in [(&import[..], "importing"), (&["rebuild"], "tokens.sqlite")] {
        log.append(
            Event::new("c", None, Timestamp::now(), Fact::Resumed { operator: "o".into() }).outgoing(),
        )
        .wait()
        .await
        .unwrap();
        let mut terminal = Command::new(provided("TEST_PYTHON"));
        terminal.args(["-c", "import pty, sys; sys.exit(pty.spawn(sys.argv[1:]) != 0)"]);
        terminal.arg(program("resetd").as_std().get_program()).args(args);
        let screen = finish(terminal.env("TERM", "xterm").current_dir(&setup.dir)).await.success();
        assert!(screen.contains(&format!("{label} ")) && screen.contains("left"), "{screen}");
    }
}

#[tokio::test]
async fn a_busy_port_is_named_with_the_way_to_change_it() {
    let (_taken, port) = occupy_port();
    let setup = Setup::new(Backend::Embedded)
        .set("http.listen", format!("127.0.0.1:{port}"))
        .set("admin.listen", "127.0.0.1:0");
    setup.install().await;
    let message = |setting: &str| {
        format!(
            "port {port} on 127.0.0.1 is already in use; stop the program that has it, or choose another with {setting}"
        )
    };
    setup.cli(&["run"]).await.fails_with(&message("`http.listen`"));
    let flags = ["--port", "--inbox-port", "--admin-port"];
    for busy in flags {
        let args = flags.map(|flag| format!("{flag}={}", if flag == busy { port } else { 0 }));
        finish(program("resetd").arg("dev").args(args).current_dir(&setup.dir))
            .await
            .fails_with(&message(busy));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn topics_create_is_safe_to_repeat_and_a_wrong_layout_stops_a_stage() {
    let setup = Setup::new(Backend::Kafka).set("admin.listen", "127.0.0.1:0");
    setup.install().await;
    assert!(
        setup.cli(&["topics", "create"]).await.success().lines().all(|line| line.starts_with("checked "))
    );
    let listed = setup.cli(&["topics", "create", "--json"]).await.success();
    let first: Value = serde_json::from_str(listed.lines().next().unwrap()).unwrap();
    assert!(first["topic"].as_str().unwrap().ends_with(".requested") && first["created"] == false, "{first}");
    let run = async |name: &str, args: &[&str], variable: &str, value: &str| {
        finish(setup.command(name, args).env(variable, value)).await
    };
    run("resetd", &["topics", "create"], "RESETD_KAFKA__PARTITIONS", "4")
        .await
        .fails_with("has 3 partitions, but 4 are expected");
    run("resetd-token-worker", &[], "RESETD_KAFKA__PARTITIONS", "4")
        .await
        .fails_with("has 3 partitions, but 4 are expected");
    run("resetd-audit-sink", &[], "RESETD_KAFKA__TOPIC_PREFIX", "absent")
        .await
        .fails_with("run `resetd topics create`");
    run("resetd-mailer-worker", &[], "RESETD_KAFKA__PROPERTIES__ACKS", "0")
        .await
        .fails_with("cannot set acks");
    let refused = run("resetd-mailer-worker", &[], "RESETD_KAFKA__PROPERTIES__SASL_PASWORD", "hunter2").await;
    refused.fails_with("sasl.pasword");
    assert!(!refused.stderr.contains("hunter2"));
}

#[tokio::test(flavor = "multi_thread")]
async fn each_binary_needs_only_its_own_keys_and_they_can_share_the_embedded_log() {
    let mut rig = Setup::new(Backend::Embedded).prepare().await;
    for (stage, keys) in [
        ("ingest", &["token.key", "relay.key", "report.key", "captcha.key", "state.key"][..]),
        ("token-worker", &["token.key", "relay.key", "callers.key", "mail.key"]),
        ("mailer-worker", &["mail.key", "report.key"]),
        (
            "audit-sink",
            &["pseudonym.key", "audit-personal.key", "audit-checkpoint.key", "audit-checkpoint.pub"],
        ),
    ] {
        std::fs::create_dir(rig.path(stage)).unwrap();
        for key in keys {
            std::fs::copy(rig.path("keys").join(key), rig.path(stage).join(key)).unwrap();
        }
        rig.add_replica(stage, &[("RESETD_KEYS_DIR", stage), ("RESETD_DATA_DIR", "data")]);
    }
    rig.ready().await;
    let (id, token) = rig.link_for("ada").await;
    assert_eq!(rig.redeem(&token).await.status, 200);
    rig.trail.event(&id, "notice.sent").await;
    finish(rig.command("resetd-audit-sink", &[]).env("RESETD_ADMIN__LISTEN", "127.0.0.1:0"))
        .await
        .fails_with("its own `data_dir`");
}

async fn every_stage_answers_probes_counts_its_work_and_stops_cleanly(setup: Setup) {
    let mut rig = setup
        .set("limits.mint.per_second", 1)
        .set("limits.mail.per_second", 1)
        .set("limits.audit.per_second", 2)
        .start()
        .await;
    for user_id in ["ada", "ada", "bob", "bob"] {
        rig.request(json!({"user_id": user_id})).await;
    }
    rig.trail
        .wait_for_count("all four, late but not dropped", 4, |record| record["event"] == "email.sent")
        .await;
    for (stage, series, at_least) in [
        ("ingest", "resetd_http_request_seconds_count{route=\"/v1/resets\",status=\"202\"}", 4.0),
        ("token-worker", "resetd_account_events_total{event=\"token.issued\"", 4.0),
        ("token-worker", "resetd_throttled_total{limit=\"mint\"}", 1.0),
        ("mailer-worker", "resetd_mails_total{kind=\"reset\",outcome=\"sent\"}", 4.0),
        ("audit-sink", "resetd_audit_records_total{kind=\"event\"}", 12.0),
        ("audit-sink", "resetd_throttled_total{limit=\"audit\"}", 1.0),
    ] {
        let replica = rig.replica(stage);
        eventually(series, async || (replica.metric(series).await >= at_least).then_some(())).await;
    }
    for replica in &mut rig.replicas {
        assert_eq!(replica.admin("/healthz").await.unwrap().status, 200);
        replica.daemon.terminate().await;
    }
}
