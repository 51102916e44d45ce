//! The formats and timestamps that platform teams publish. `tests/heavy/serializers.rs` has the real serializers.

use std::time::Instant;

use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use resetd_shared::log::{Outgoing, Topic};
use resetd_shared::time::Timestamp;
use resetd_tests::gateway::{ForwardProxy, TlsFront};
use resetd_tests::rig::{Backend, Rig, Setup};
use resetd_tests::schema_registry::{PASSWORD, SchemaRegistry, TOKEN, USERNAME};
use resetd_tests::{PATIENCE, eventually, file};
use serde_json::{Value, json};

use crate::public_topic::signed;

const WAITING: &str = "resetd_schema_registry_waiting";

fn setup(backend: Backend) -> Setup {
    Setup::new(backend).set("limits.account.max", 100)
}

fn with_registry(setup: Setup, registry: &SchemaRegistry) -> Setup {
    std::fs::write(setup.path("registry-password"), PASSWORD).unwrap();
    setup
        .set("kafka.schema_registry.url", registry.url.clone())
        .set("kafka.schema_registry.username", USERNAME)
        .set("kafka.schema_registry.password_file", "registry-password")
}

fn request(id: &str) -> Value {
    json!({"user_id": "ada", "correlation_id": id})
}

fn framed(schema: u32, body: impl AsRef<[u8]>) -> Vec<u8> {
    [&[0][..], &schema.to_be_bytes(), body.as_ref()].concat()
}

/// The same request in `schemas/request.avsc`: each field is a null, or a string after its doubled length.
fn avro(id: &str) -> Vec<u8> {
    [b"\0\x02\x06ada\0\0\0\0\0\x02", &[u8::try_from(id.len() * 2).unwrap()][..], id.as_bytes(), b"\0\0\0"]
        .concat()
}

fn our_schema() -> Value {
    json!({"schema": std::fs::read_to_string(file("../schemas/request.avsc")).unwrap()})
}

fn event(id: &str, data: Value) -> String {
    json!({"specversion": "1.0", "type": "reset", "source": "/shop", "id": id, "data": data}).to_string()
}

fn event_headers(id: &str) -> Vec<(String, String)> {
    let headers = [("ce_specversion", "1.0"), ("ce_type", "reset"), ("ce_source", "/shop"), ("ce_id", id)];
    headers.map(|(name, value)| (name.to_owned(), value.to_owned())).into()
}

/// For what `Rig::publish` cannot set.
fn produce(rig: &Rig, value: &[u8], timestamp: Option<i64>, headers: &[(&str, &[u8])]) {
    let producer: BaseProducer =
        rdkafka::ClientConfig::new().set("bootstrap.servers", rig.brokers()).create().unwrap();
    let add =
        |all: OwnedHeaders, (key, value): &(&str, &[u8])| all.insert(Header { key, value: Some(*value) });
    let (topic, headers) = (rig.topic("requested"), headers.iter().fold(OwnedHeaders::new(), add));
    let record = BaseRecord::<(), _>::to(&topic).payload(value).headers(headers);
    producer.send(BaseRecord { timestamp, ..record }).unwrap();
    producer.flush(PATIENCE).unwrap();
}

async fn dead_letters(rig: &Rig, count: usize) -> Vec<String> {
    let read = async || Some(rig.read(Topic::DeadLetters)).filter(|letters| letters.len() >= count);
    let letters = eventually("dead letters", read).await;
    letters.iter().map(|letter| letter["reason"].as_str().unwrap().to_owned()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn wrapped_requests_are_mailed_with_no_configuration_and_an_event_counts_once() {
    let rig = setup(Backend::Kafka).start().await;
    let plain = |id: &str| request(id).to_string().into_bytes();
    let own_id = |id: &str| json!({"user_id": "ada", "correlation_id": id, "request_id": "ticket-1"});
    let long = |end: &str| "x".repeat(2000) + end;
    let connect = json!({"schema": {"type": "struct"}, "payload": request("connect")}).to_string();
    let sign = |id: &str, body: &str| signed("app", &rig.key, id, Timestamp::now().seconds(), body);
    let (signed_event, signed_data) = (event("e4", request("signed")), request("signed-data").to_string());
    for (id, value, headers, outcome) in [
        ("framed", framed(7, plain("framed")), vec![], "sent"),
        ("connect", connect.into(), vec![], "sent"),
        ("outbox", json!(request("outbox").to_string()).to_string().into(), vec![], "sent"),
        ("structured", event("e1", request("structured")).into(), vec![], "sent"),
        ("other-mode", plain("other-mode"), event_headers("e1"), "duplicate"),
        ("long-1", plain("long-1"), event_headers(&long("1")), "sent"),
        ("long-2", plain("long-2"), event_headers(&long("2")), "sent"),
        ("long-again", event(&long("2"), request("long-again")).into(), vec![], "duplicate"),
        ("own-id", event("e2", own_id("own-id")).into(), vec![], "sent"),
        ("own-id-again", event("e3", own_id("own-id-again")).into(), vec![], "duplicate"),
        ("signed", signed_event.clone().into(), sign("m1", &signed_event), "sent"),
        (
            "inner",
            event("e5", request("inner")).into(),
            sign("m2", &request("inner").to_string()),
            "bad_signature",
        ),
        (
            "signed-data",
            signed_data.clone().into(),
            [sign("m3", &signed_data), event_headers("e6")].concat(),
            "sent",
        ),
    ] {
        rig.publish(value, headers).await;
        assert_eq!(rig.trail.outcome(id).await, outcome, "{id}");
    }
    assert_eq!(rig.trail.event("signed", "reset.requested").await["caller"], "app");
    // No signature covers these headers, so changing them makes no new request.
    rig.publish(signed_data.clone(), [sign("m3", &signed_data), event_headers("e7")].concat()).await;
    assert_eq!(rig.trail.event("signed-data", "reset.failed").await["reason"], "duplicate");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_trail_has_our_own_times_whatever_a_publisher_s_clock_says() {
    let rig = setup(Backend::Kafka).start().await;
    let now = Timestamp::now();
    let cases = [
        ("seconds", now.seconds(), "sent", ""),
        ("earlier", now.0 - 600_000, "sent", ""),
        ("ahead", now.0 + 600_000, "sent", ""),
        ("old-seconds", now.seconds() - 7200, "stale", "read as seconds"),
        ("old", now.0 - 7_200_000, "stale", "it is 2h"),
        ("uptime", 12_345, "stale", "Kafka timestamp (12345, read as milliseconds: 1970"),
    ];
    for (id, timestamp, ..) in cases {
        produce(&rig, request(id).to_string().as_bytes(), Some(timestamp), &[]);
    }
    let signatures = [
        ("signed-millis", now.0, "sent", ""),
        ("signed-old", now.seconds() - 7200, "stale", "webhook-timestamp header"),
        ("signed-ahead", now.0 + 3_600_000, "bad_signature", "5 minutes ahead"),
    ];
    for (id, timestamp, ..) in signatures {
        let body = request(id).to_string();
        rig.publish(body.clone(), signed("app", &rig.key, id, timestamp, &body)).await;
    }
    for (id, _, outcome, cause) in cases.into_iter().chain(signatures) {
        // The mails are to one account, so a later link may revoke one that has not left.
        let decided = ["token.issued", "reset.failed"];
        let is_decision = |record: &Value| {
            record["correlation_id"] == id && decided.iter().any(|name| record["event"] == *name)
        };
        let decision = rig.trail.wait_for(id, is_decision).await;
        assert_eq!(decision["reason"].as_str().unwrap_or("sent"), outcome, "{id}");
        assert!(decision["detail"].as_str().unwrap_or_default().contains(cause), "{decision}");
    }
    let since = Timestamp::from_seconds(now.seconds()).to_string();
    let found =
        rig.cli(&["audit", "search", "--event", "reset.requested", "--since", &since]).await.success();
    assert_eq!(found.lines().count(), 8, "{found}");
}

#[tokio::test(flavor = "multi_thread")]
async fn avro_waits_out_every_outage_and_is_fetched_once() {
    let registry = SchemaRegistry::start();
    let schema = registry.contents().register("requests", our_schema());
    let mut rig = with_registry(setup(Backend::Embedded), &registry).start().await;
    let doctor = async |rig: &Rig| rig.cli(&["doctor", "--stage", "token-worker"]).await;
    std::fs::write(rig.path("registry-password"), "an old one").unwrap();

    let path = format!("/schemas/ids/{schema}");
    registry.contents().faults.insert("*".into(), (503, "no healthy upstream"));
    let ids: Vec<String> = (0..20).map(|number| format!("avro-{number}")).collect();
    for id in &ids {
        rig.publish(framed(schema, avro(id)), vec![]).await;
    }
    let worker = rig.replica("token-worker");
    eventually("all to wait", async || (worker.metric(WAITING).await == 20.0).then_some(())).await;
    for (fault, advice) in [
        ((404, r#"{"error_code":404,"message":"HTTP 404 Not Found"}"#), "check `kafka.schema_registry.url`"),
        ((200, "<html>Sign in</html>"), "not a schema"),
        ((403, r#"{"error_code":40301,"message":"User is denied operation"}"#), "User is denied operation"),
    ] {
        registry.contents().faults.insert("*".into(), fault);
        let before = registry.contents().count(&path);
        let report = doctor(&rig).await;
        assert!(report.code == Some(1) && report.stdout.contains(advice), "{}", report.stdout);
        eventually("another try", async || (registry.contents().count(&path) > before).then_some(())).await;
    }
    // The registry is back, but the password has changed.
    registry.contents().faults.clear();
    let before = registry.contents().count(&path);
    assert!(doctor(&rig).await.stdout.contains("answered 401"));
    eventually("a refused login", async || (registry.contents().count(&path) > before).then_some(())).await;
    assert!(
        rig.replica("token-worker").daemon.log().contains("requests are waiting for the schema registry")
    );
    assert!(rig.read(Topic::DeadLetters).is_empty());

    std::fs::write(rig.path("registry-password"), PASSWORD).unwrap();
    assert!(doctor(&rig).await.success().contains("`kafka.schema_registry.url` answered"));
    for id in &ids {
        rig.trail.event(id, "token.issued").await;
    }
    let worker = rig.replica("token-worker");
    assert_eq!(worker.metric("resetd_schema_registry_calls_total{result=\"found\"}").await, 1.0);
    assert_eq!(worker.metric(WAITING).await, 0.0);
    registry.contents().faults.insert("*".into(), (503, ""));
    rig.publish(framed(schema, avro("cached")), vec![]).await;
    assert_eq!(rig.trail.outcome("cached").await, "sent");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_schema_that_cannot_be_used_is_named_and_junk_ids_are_paced() {
    let registry = SchemaRegistry::start();
    let naming = |subject: &str| json!([{"name": "x", "subject": subject, "version": 1}]);
    let register = |subject: &str, schema: Value| registry.contents().register(subject, schema);
    register("shared/types", our_schema());
    let forbidden = register("private", our_schema());
    registry.contents().faults.insert(format!("/schemas/ids/{forbidden}"), (403, r#"{"message":"Denied"}"#));
    let by_name = json!({"schema": "\"resetd.ResetRequest\"", "references": naming("shared/types")});
    let cases = [
        (register("proto", json!({"schemaType": "PROTOBUF", "schema": ""})), "is Protobuf"),
        (register("json", json!({"schemaType": "JSON", "schema": "{}"})), "inside Schema Registry framing"),
        (register("huge", json!({"schema": " ".repeat(300_000)})), "limit of 262144 bytes"),
        (register("other", json!({"schema": "\"long\""})), "does not fit"),
        (
            register("ring", json!({"schema": "\"x\"", "references": naming("ring")})),
            "not a valid Avro schema",
        ),
        (
            register("orphan", json!({"schema": "\"x\"", "references": naming("gone")})),
            "that it names is unknown",
        ),
        (forbidden, "while it answers for others: it answered 403 (Denied)"),
        (u32::MAX, "so large"),
    ];
    let by_name = register("by-name", by_name);
    let rig = with_registry(setup(Backend::Embedded), &registry).start().await;
    let stranger = signed("stranger", &rig.key, "m", Timestamp::now().seconds(), "");
    let (started, junk) = (Instant::now(), (0..200).map(|number| 1000 + number % 25));
    let values = cases.iter().map(|(id, _)| *id).chain(junk).map(|id| framed(id, avro("bad")));
    let sent: Vec<_> =
        values.map(|value| rig.log.append(Outgoing::new(Topic::Requested, "k", value))).collect();
    for acknowledgement in sent {
        acknowledgement.wait().await.unwrap();
    }
    rig.publish(framed(999, avro("stranger")), stranger).await;
    rig.publish(framed(by_name, avro("good")), vec![]).await;
    assert_eq!(rig.trail.outcome("good").await, "sent");

    let reasons = dead_letters(&rig, cases.len() + 201).await;
    let expected =
        cases.iter().map(|(_, why)| *why).chain(["unknown to the registry"; 200]).chain(["bad_signature"]);
    for (reason, expected) in reasons.iter().zip(expected) {
        assert!(reason.contains(expected), "{expected}: {reason}");
    }
    let (contents, seconds) = (registry.contents(), started.elapsed().as_secs_f64());
    // A denial is asked for twice, and remembered for 10 seconds.
    assert!(contents.count("/schemas/ids/1000") as f64 <= 2.0 + seconds / 5.0);
    assert!(contents.calls.len() as f64 <= 21.0 + 20.0 * seconds);
    assert_eq!(contents.count("/schemas/ids/999"), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replay_keeps_binary_values_and_headers() {
    let registry = SchemaRegistry::start();
    let schema = registry.contents().register("requests", our_schema());
    let mut rig = setup(Backend::Kafka).start().await;
    let guid = b"\x01\xff\x00\xfe\x00\x00\x00\x40\x00\x80\x00\x00\x00\x00\x00\x00\x01";
    produce(&rig, &avro("in-header"), None, &[("__value_schema_id", guid)]);
    for id in ["first", "second"] {
        rig.publish(framed(schema, avro(id)), event_headers("same")).await;
    }
    rig.log.append(Outgoing::tombstone(Topic::Requested, "any")).wait().await.unwrap();
    let count =
        |reasons: &[String], text: &str| reasons.iter().filter(|reason| reason.contains(text)).count();
    assert_eq!(count(&dead_letters(&rig, 4).await, "set `kafka.schema_registry.url`"), 3);

    rig.replica("token-worker").daemon.terminate().await;
    let variables = [
        ("RESETD_KAFKA__SCHEMA_REGISTRY__URL", registry.url.as_str()),
        ("RESETD_KAFKA__SCHEMA_REGISTRY__USERNAME", USERNAME),
        ("RESETD_KAFKA__SCHEMA_REGISTRY__PASSWORD", PASSWORD),
    ];
    rig.add_replica("token-worker", &variables).ready().await;
    assert!(rig.cli(&["dlq", "replay"]).await.success().contains("replayed 4"));
    rig.trail.event("in-header", "token.issued").await;
    let repeat = rig.trail.wait_for("the same event twice", |record| record["reason"] == "duplicate").await;
    rig.trail
        .event(if repeat["correlation_id"] == "first" { "second" } else { "first" }, "token.issued")
        .await;
    assert_eq!(count(&dead_letters(&rig, 5).await, "tombstone"), 2);

    // Another schema could make the same signed bytes name another account.
    let value = String::from_utf8(avro("signed")).unwrap();
    let headers = signed("app", &rig.key, "m", Timestamp::now().seconds(), &value);
    let mut headers: Vec<(&str, &[u8])> =
        headers.iter().map(|(name, value)| (&**name, value.as_bytes())).collect();
    headers.push(("__value_schema_id", guid));
    produce(&rig, value.as_bytes(), None, &headers);
    assert_eq!(rig.trail.outcome("signed").await, "bad_signature");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_registry_takes_a_token_and_a_ca_that_is_renewed_a_client_certificate_and_a_proxy() {
    let (registry, setup) = (SchemaRegistry::start(), setup(Backend::Embedded));
    let schema = registry.contents().register("requests", our_schema());
    let front = TlsFront::start(setup.dir.path(), "registry", &registry.url).await;
    let proxy = ForwardProxy::start(setup.dir.path()).await;
    std::fs::copy(&front.client.certificate, setup.path("ca.pem")).unwrap();
    let settings = [
        ("url", front.url.as_str()),
        ("token", TOKEN),
        ("ca_file", "ca.pem"),
        ("cert_file", front.client.certificate.as_str()),
        ("key_file", front.client.key.as_str()),
        ("proxy", proxy.url.as_str()),
    ];
    let set = |setup: Setup, (key, value)| setup.set(&format!("kafka.schema_registry.{key}"), value);
    let mut rig = settings.into_iter().fold(setup, set).start().await;
    rig.publish(framed(schema, avro("tls")), vec![]).await;
    let worker = rig.replica("token-worker");
    let has_warned =
        async || worker.daemon.log().contains("set `kafka.schema_registry.ca_file`").then_some(());
    eventually("a warning that names the CA", has_warned).await;
    std::fs::copy(&front.server.certificate, rig.path("ca.pem")).unwrap();
    assert_eq!(rig.trail.outcome("tls").await, "sent");
    assert!(proxy.has_tunnelled_to(front.port));
}
