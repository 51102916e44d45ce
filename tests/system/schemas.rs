//! `/openapi.json` and the files in `schemas/`, held against a running resetd by others' tools.

use resetd_shared::log::Topic;
use resetd_tests::directory::TOTP_CODE;
use resetd_tests::process::{finish, finish_with_input};
use resetd_tests::rig::{Backend, PASSWORD, Rig, Setup};
use resetd_tests::{file, http, provided};
use serde_json::{Value, json};
use tokio::process::Command;

use crate::redeeming::{CHANGED, INVALID};
use crate::step_up::enrol;

fn python() -> Command {
    let mut command = Command::new(provided("TEST_PYTHON"));
    command.env("PYTHONDONTWRITEBYTECODE", "1");
    command
}

async fn report_value(rig: &Rig, correlation_id: &str) -> String {
    let mail = rig.mailbox.reset_mail(correlation_id).await;
    mail.report_link().split_once("report=").unwrap().1.to_owned()
}

#[tokio::test(flavor = "multi_thread")]
async fn schemathesis_finds_no_fault_in_any_route() {
    // The built-in directory and Ed25519 are what give every route something to say.
    let setup =
        Setup::new(Backend::Embedded).set("directory.url", Value::Null).set("token.algorithm", "ed25519");
    let setup =
        setup.set("detect.enabled", false).set("logging.level", "info").set("apps.mobile.method", "code");
    let limits = ["ip.per_hour", "subnet.per_hour", "redeem.per_minute"];
    let rig =
        limits.iter().fold(setup, |setup, key| setup.set(&format!("limits.{key}"), 100_000)).start().await;
    let accounts =
        "user_id,email\nada,ada@example.com\nbob,bob@example.com\ncy,cy@example.com\ndi,di@example.com\n";
    std::fs::write(rig.path("accounts.csv"), accounts).unwrap();
    rig.cli(&["accounts", "import", rig.path("accounts.csv").to_str().unwrap()]).await.success();
    let add = ["callers", "add", "fuzzer", "--scope", "request", "--scope", "redeem", "--scope", "bounces"];
    let key = rig.cli(&add).await.success();
    let asking = rig.anonymous("/v1/resets").json(&json!({"email": "di@example.com", "app": "mobile"}));
    let verifier = http::send(asking).await.json["code_verifier"].clone();
    let values = json!({
        "guess": {"email": "di@example.com", "code_verifier": verifier, "code": rig.mailbox.nth_secret(0).await},
        "live": rig.link_for("ada").await.1,
        "to_spend": rig.link_for("bob").await.1,
        "report": report_value(&rig, &rig.link_for("cy").await.0).await,
    });

    let mut run = python();
    run.args(["-m", "schemathesis.cli", "--no-color", "--config-file"])
        .arg(file("servers/schemathesis.toml"));
    run.args(["run", &rig.url("/openapi.json"), "-H", &format!("Authorization: Bearer {}", key.trim())]);
    run.env("SCHEMATHESIS_HOOKS", file("servers/schemathesis_hooks.py")).env("LINKS", values.to_string());
    let output = finish(run.env("NO_PROXY", "127.0.0.1").current_dir(rig.dir.path())).await.success();
    println!("{output}");

    // A run that met only refusals would pass too.
    let document = http::send(rig.client.get(rig.url("/openapi.json"))).await.json;
    let paths = document["paths"].as_object().unwrap();
    let manual = std::fs::read_to_string(file("../docs/api.md")).unwrap();
    for path in paths.keys() {
        assert!(manual.contains(&format!(" {path}`")), "docs/api.md lacks {path}");
        // A live link that needs no factor and no fresh link has nothing else to be told.
        let status = if path.ends_with("challenge") || path.ends_with("fresh-link") { "409" } else { "20" };
        let series = format!("resetd_http_request_seconds_count{{route=\"{path}\",status=\"{status}");
        assert!(rig.replicas[0].metric(&series).await > 0.0, "{path} never answered {status}");
    }
    assert_eq!(paths.len(), 13);
}

/// Requests, and whether resetd takes each.
fn requests() -> Vec<(Value, bool)> {
    let with = |field: &str, value: Value| json!({"email": "nobody@example.com", field: value});
    let address = |text: &str| json!({"email": text});
    let domain = |last: usize| format!("{0}.{0}.{1}", "d".repeat(63), "d".repeat(last));
    let mut accepted = vec![
        json!({"email": "nobody@example.com", "ip": "198.51.100.23", "user_agent": "a\r\nb", "device": " d\n",
            "locale": "de", "request_id": "r 1", "correlation_id": "aZ09-_.:/+="}),
        json!({"user_id": "007", "email": " ", "ip": "2001:db8::1", "device": null, "team": {"email": 1}}),
        with("user_id", json!("")),
        with("ip", json!("")),
        address("\u{feff} O'Neil+x@Bücher.example\t"),
        address(&format!("{}@{}", "a".repeat(64), domain(61))),
        json!({"user_id": "u".repeat(255)}),
    ];
    let mut refused = vec![
        json!({}),
        json!([]),
        json!({"email": null, "user_id": " "}),
        json!({"email": ["a@example.com", "b@example.net"]}),
        json!({"user_id": 7}),
        json!({"user_id": "u".repeat(256)}),
        with("user_id", json!("7")),
        with("ip", json!("198.51.100.23:80")),
        with("ip", json!("198.51.100.1, 198.51.100.2")),
        with("device", json!("a\nb")),
        with("correlation_id", json!("a b")),
        address(&format!("{}@example.com", "a".repeat(65))),
        address(&format!("{}@{}", "a".repeat(64), domain(62))),
        address(&format!("a@{}.example", "d".repeat(64))),
    ];
    let not_addresses = [
        "example.com",
        "a@b@example.com",
        "a..b@example.com",
        "a@example..com",
        "a@exa/mple.com",
        "a@example.com\n",
    ];
    refused.extend(not_addresses.into_iter().chain(["Ada <a@example.com>", "a@example.com,b"]).map(address));
    for (field, limit) in [("device", 1024), ("locale", 1024), ("request_id", 128), ("correlation_id", 128)] {
        accepted.push(with(field, "x".repeat(limit).into()));
        refused.push(with(field, "x".repeat(limit + 1).into()));
    }
    let fields = ["ip", "user_agent", "device", "locale", "request_id", "correlation_id"];
    refused.extend(fields.map(|field| with(field, json!(7))));
    accepted
        .into_iter()
        .map(|body| (body, true))
        .chain(refused.into_iter().map(|body| (body, false)))
        .collect()
}

/// Leaves many kinds of record in the trail.
async fn a_busy_day(rig: &Rig) {
    enrol(rig, "ada", &["totp"]);
    let id = rig.request(json!({"user_id": "ada", "ip": "2001:db8::1", "user_agent": "Firefox"})).await;
    let (token, (other, _)) = (rig.mailbox.reset_mail(&id).await.token(), rig.link_for("ada").await);
    for (code, outcome) in [("000000", (403, "step_up_required")), (TOTP_CODE, CHANGED), (TOTP_CODE, INVALID)]
    {
        let body = json!({"token": token, "new_password": PASSWORD, "totp": code});
        assert_eq!(rig.post("/v1/tokens/redeem", body).await.outcome(), outcome);
    }
    let (reported, _) = rig.link_for("bob").await;
    rig.post("/v1/tokens/report", json!({"report": report_value(rig, &reported).await})).await;
    let bounce = json!({"notificationType": "Bounce",
        "mail": {"commonHeaders": {"messageId": rig.mailbox.reset_mail(&reported).await.headers["message-id"]}},
        "bounce": {"bounceType": "Permanent", "bouncedRecipients": [{"emailAddress": "bob@example.com"}]}});
    let key = rig.cli(&["callers", "add", "relay", "--scope", "bounces"]).await.success();
    for key in [key.trim(), "wrong"] {
        http::send(rig.anonymous("/v1/mail/reports").bearer_auth(key).json(&bounce)).await;
    }
    for (id, event) in [
        (&id, "notice.sent"),
        (&id, "sessions.revoked"),
        (&other, "token.revoked"),
        (&reported, "alert.raised"),
        (&reported, "address.suppressed"),
    ] {
        rig.trail.event(id, event).await;
    }
    for command in [&["incident", "pause"][..], &["incident", "resume"], &["keys", "rotate", "token"]] {
        rig.cli(command).await.success();
    }
    for event in ["key.rotated", "incident.paused", "incident.resumed", "requests.throttled"] {
        rig.trail.wait_for(event, |record| record["event"] == event).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_json_schemas_agree_with_real_requests_and_a_real_trail() {
    let rig = Setup::new(Backend::Embedded).set("detect.enabled", false).start().await;
    let requests = requests();
    for (body, is_accepted) in &requests {
        assert_eq!(
            rig.post("/v1/resets", body.clone()).await.status,
            if *is_accepted { 202 } else { 400 },
            "{body}"
        );
    }
    let relayed = rig.read(Topic::Requested);
    for (body, _) in &requests {
        rig.publish(body.to_string(), vec![]).await;
    }
    // The topic keeps its order, so these have all been judged by the time that the next link is mailed.
    a_busy_day(&rig).await;
    let refused = requests.iter().filter(|(_, is_accepted)| !is_accepted).count();
    assert_eq!(rig.read(Topic::DeadLetters).len(), refused);

    let export = rig.cli(&["audit", "export"]).await.success();
    let evidence = json!({
        "requests": requests,
        "relayed": relayed,
        "openapi": http::send(rig.client.get(rig.url("/openapi.json"))).await.json,
        "trail": export.lines().map(|line| serde_json::from_str(line).unwrap()).collect::<Vec<Value>>(),
    });
    let mut check = python();
    check.arg(file("servers/check_schemas.py")).arg(file("../schemas"));
    println!("{}", finish_with_input(&mut check, evidence.to_string().as_bytes()).await.success());
}
