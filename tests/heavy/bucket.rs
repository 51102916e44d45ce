//! Segments in a real MinIO with Object Lock.

use resetd_tests::process::{Daemon, finish};
use resetd_tests::rig::{Backend, Setup};
use resetd_tests::{eventually, file, free_port, http};
use serde_json::{Value, json};
use tokio::process::Command;

async fn path_from(script: &str) -> String {
    finish(&mut Command::new(file(script))).await.success().trim().to_owned()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "run tests/peers"]
async fn segments_are_locked_in_a_bucket_and_verify_from_there() {
    let (setup, port) = (Setup::new(Backend::Embedded), free_port());
    let (endpoint, python, log) =
        (format!("http://127.0.0.1:{port}"), path_from("servers/msk-python").await, setup.path("minio.log"));
    let mut command = Command::new(path_from("servers/minio").await);
    command
        .args(["server", "--address", &format!("127.0.0.1:{port}"), "--certs-dir"])
        .arg(setup.path("certs"))
        .arg(setup.path("minio"));
    command.envs([
        ("MINIO_ROOT_USER", "made-up"),
        ("MINIO_ROOT_PASSWORD", "made-up-secret"),
        ("MINIO_UPDATE", "off"),
        ("MINIO_BROWSER", "off"),
    ]);
    let mut minio = Daemon::start(&mut command, &log);
    eventually("MinIO", async || {
        http::try_send(http::client().get(format!("{endpoint}/minio/health/cluster")))
            .await
            .ok()
            .filter(|it| it.status == 200)
    })
    .await;
    let owner = async |step: &str| {
        let mut command = Command::new(&python);
        command.arg(file("servers/bucket.py")).args([&endpoint, step]);
        finish(command.envs([("NO_PROXY", "127.0.0.1"), ("AWS_EC2_METADATA_DISABLED", "true")]))
            .await
            .success()
    };
    owner("create").await;

    let settings = [
        ("url", "s3://locked/trail"),
        ("endpoint", &endpoint),
        ("access_key_id", "made-up"),
        ("secret_access_key", "made-up-secret"),
    ];
    let setup = settings
        .into_iter()
        .fold(setup, |setup, (key, value)| setup.set(&format!("audit.segments.s3.{key}"), value));
    let mut rig =
        setup.set("audit.segments.interval", "200ms").set("audit.checkpoint_interval", "1s").start().await;
    let archived = async |rig: &resetd_tests::rig::Rig, user_id: &str| {
        let id = rig.request(json!({"user_id": user_id})).await;
        let seq = rig.trail.event(&id, "email.sent").await["seq"].as_i64();
        move |report: &str| {
            serde_json::from_str::<Value>(report).unwrap()["chains"][0]["last_seq"].as_i64() > seq
        }
    };
    let verify = ["audit", "verify", "--json", "--file", "s3://locked/trail"];
    let has_ada = archived(&rig, "ada").await;
    eventually("a segment", async || has_ada(&rig.cli(&verify).await.stdout).then_some(())).await;
    assert!(rig.cli(&["doctor"]).await.stdout.contains("compliance mode, 1 days"));

    minio.kill().await;
    let has_bob = archived(&rig, "bob").await;
    let failed = r#"resetd_audit_segments_total{result="failed"}"#;
    eventually("a failure", async || (rig.replicas[0].metric(failed).await > 0.0).then_some(())).await;
    rig.replicas[0].daemon.kill().await;
    rig.replicas[0].revive();
    let _minio = Daemon::start(&mut command, &log);
    eventually("the rest", async || has_bob(&rig.cli(&verify).await.stdout).then_some(())).await;

    owner("tamper").await;
    assert!(has_bob(&rig.cli(&verify).await.success()));
    owner("plant").await;
    rig.cli(&verify).await.fails_with("not an audit record");
    let mut wrong = rig.command("resetd", &verify);
    finish(wrong.env("RESETD_AUDIT__SEGMENTS__S3__SECRET_ACCESS_KEY", "wrong"))
        .await
        .fails_with("SignatureDoesNotMatch");

    rig.replicas[0].daemon.terminate().await;
    let unlocked = rig.add_replica("all", &[("RESETD_AUDIT__SEGMENTS__S3__URL", "s3://plain")]);
    eventually("a refusal", async || {
        unlocked.daemon.log().contains("would not lock a segment").then_some(())
    })
    .await;
    assert_eq!(owner("count").await.trim(), "0");
}
