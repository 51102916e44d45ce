//! Finding things in the trail: search, reveal, trace and OCSF.

use std::collections::BTreeSet;

use resetd_shared::log::{Outgoing, Topic};
use resetd_tests::eventually;
use resetd_tests::rig::{Rig, Setup};
use serde_json::{Value, json};

use crate::audit::json_lines;

on_both_logs!(security_finds_an_account_across_rotation_and_a_reveal_is_audited_first);

/// The correlation ids of what is found.
async fn search(rig: &Rig, conditions: &[&str]) -> BTreeSet<String> {
    let found = rig.cli(&[&["audit", "search", "--json"], conditions].concat()).await.success();
    json_lines(&found).iter().map(|record| record["correlation_id"].as_str().unwrap().to_owned()).collect()
}

async fn sent(rig: &Rig, request: Value) -> (String, Value) {
    let id = rig.request(request).await;
    rig.trail.event(&id, "email.sent").await;
    let requested = rig.trail.event(&id, "reset.requested").await;
    (id, requested)
}

async fn security_finds_an_account_across_rotation_and_a_reveal_is_audited_first(setup: Setup) {
    let mut rig = setup.set("limits.account.max", 1000).with_users(1).start().await;
    let request =
        json!({"email": "ada@example.com", "ip": "198.51.100.23", "user_agent": "Firefox \u{202e}"});
    let (first, requested) = sent(&rig, request).await;
    let (bobs, bobs_record) = sent(&rig, json!({"user_id": "bob", "ip": "2001:db8:1::7"})).await;
    let probe = async || sent(&rig, json!({"user_id": "user0"})).await.1["user_id"].clone();
    let before = probe().await;
    rig.cli(&["keys", "rotate", "pseudonym", "--after", "0s"]).await.success();
    eventually("the new pseudonyms", async || (probe().await != before).then_some(())).await;
    let (second, later) = sent(&rig, json!({"user_id": "ada"})).await;
    assert_ne!(later["user_id"], requested["user_id"]);
    let alert = json!({"v": 1, "id": "a1", "correlation_id": "alert", "at": 1_700_000_000_123i64, "event": "alert.raised",
        "reason": "network_burst", "severity": "critical", "network": "203.0.0.0/16", "baseline": 12});
    rig.log.append(Outgoing::new(Topic::Events, "k", alert.to_string().into())).wait().await.unwrap();
    rig.trail.event("alert", "alert.raised").await;

    let (pseudonym, time) = (later["user_id"].as_str().unwrap(), later["timestamp"].as_str().unwrap());
    for (conditions, expected) in [
        (&["--account", "ada"][..], &[first.as_str(), &second][..]),
        (&["--pseudonym", pseudonym], &[second.as_str()]),
        (&["--account", "ada", "--since", time], &[second.as_str()]),
        (&["--account", "ada", "--until", time, "--since", "1h"], &[first.as_str()]),
        (&["--until", "2024-01-01"], &["alert"]),
        (&["--network", "198.51.100.99"], &[first.as_str()]),
        (&["--network", "2001:db8::/32", "--caller", "app"], &[bobs.as_str()]),
        (&["--network", "203.0.113.0/24"], &["alert"]),
        (&["--account", "bob", "--caller", "other"], &[]),
    ] {
        let expected: BTreeSet<_> = expected.iter().map(|id| id.to_string()).collect();
        assert_eq!(search(&rig, conditions).await, expected, "{conditions:?}");
    }
    let text =
        rig.cli(&["audit", "search", "--account", "ada", "--event", "reset.requested"]).await.success();
    assert!(text.lines().count() == 2 && text.contains(&first) && !text.contains('\u{202e}'), "{text}");
    let traced = json_lines(&rig.cli(&["trace", &first, "--json"]).await.success());
    assert_eq!(traced, rig.trail.select(|record| record["correlation_id"] == first));
    is_ocsf(&rig, &requested).await;

    let reveal = async |rig: &Rig, id: &str, more: &[&str]| {
        rig.cli(&[&["audit", "reveal", id, "--reason", "ticket 7"], more].concat()).await
    };
    let other_key = rig.path("keys/mail.key").display().to_string();
    reveal(&rig, &first, &["--key", &other_key]).await.fails_with("the key does not open");
    reveal(&rig, "nonsense", &[]).await.fails_with("no record with personal data");
    let opened = json_lines(&reveal(&rig, &first, &["--json"]).await.success());
    assert_eq!(
        opened[0]["personal"],
        json!({"user_id": "ada", "email": "ada@example.com", "ip": "198.51.100.23"})
    );
    // With no wait: it was there before anything was shown.
    let looks =
        rig.cli(&["audit", "search", "--account", "ada", "--event", "audit.revealed", "--json"]).await;
    let [look] = &json_lines(&looks.success())[..] else { panic!("the reveal was not audited once") };
    assert!(
        look["subject"] == first && look["detail"] == "ticket 7" && look["count"] == opened.len(),
        "{look}"
    );
    let text = reveal(&rig, bobs_record["id"].as_str().unwrap(), &[]).await.success();
    assert!(text.lines().count() == 1 && text.contains("ip=2001:db8:1::7 user_id=bob"), "{text}");

    rig.replica("audit-sink").daemon.terminate().await;
    let refused = reveal(&rig, &first, &["--wait", "200ms"]).await;
    refused.fails_with("nothing is shown unless the trail records it first");
    assert_eq!(refused.stdout, "");
}

async fn is_ocsf(rig: &Rig, requested: &Value) {
    let events = json_lines(&rig.cli(&["audit", "export", "--format", "ocsf"]).await.success());
    assert_eq!(events.len(), rig.trail.select(|record| record["event"] != "audit.checkpoint").len());
    let find = |id: &Value| events.iter().find(|event| event["metadata"]["uid"] == *id).unwrap();
    let added = rig.trail.wait_for("the caller", |record| record["event"] == "caller.added").await;
    for (id, expected) in [
        (
            &requested["id"],
            json!({"/class_uid": 3001, "/category_uid": 3, "/activity_id": 4, "/type_uid": 300_104, "/severity_id": 1,
                "/metadata/version": "1.8.0", "/metadata/product/name": "resetd", "/user/uid": requested["user_id"],
                "/src_endpoint/ip": "198.51.100.0", "/actor": {"app_name": "app"}, "/unmapped/seq": requested["seq"]}),
        ),
        (
            &json!("a1"),
            json!({"/type_uid": 200_401, "/severity_id": 5, "/time": 1_700_000_000_123i64,
                "/finding_info/title": "network_burst", "/unmapped/baseline": 12}),
        ),
        (&added["id"], json!({"/type_uid": 99, "/activity_name": "caller.added", "/severity_id": 3})),
    ] {
        for (pointer, value) in expected.as_object().unwrap() {
            assert_eq!(find(id).pointer(pointer), Some(value), "{pointer} in {}", find(id));
        }
    }
}
