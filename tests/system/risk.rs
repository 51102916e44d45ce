//! Reputation lists, the risk score, and what a stranger can learn.

use std::sync::Arc;

use axum::Router;
use axum::routing::get;
use parking_lot::Mutex;
use resetd_tests::eventually;
use resetd_tests::http::{self, form};
use resetd_tests::rig::{Backend, PASSWORD, Setup};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::redeeming::CHANGED;

on_both_logs!(known_and_unknown_addresses_get_the_same_answers_with_mail_up_or_down);

#[tokio::test(flavor = "multi_thread")]
async fn lists_refresh_while_running_and_a_bad_refresh_keeps_the_last_good_one() {
    let (published, stop) = (Arc::new(Mutex::new("192.0.2.0/24 ; SBL1\n")), CancellationToken::new());
    let listener = resetd_shared::server::bind(([127, 0, 0, 1], 0).into(), "the list").unwrap();
    let (url, served) = (format!("http://{}/drop.txt", listener.local_addr().unwrap()), published.clone());
    let routes = Router::new().route("/drop.txt", get(async move || *served.lock()));
    tokio::spawn(resetd_shared::server::serve(listener, routes, stop));
    let setup = Setup::new(Backend::Embedded).with_users(3).set("reputation.lists", json!([url, "ours.txt"]));
    std::fs::write(setup.path("ours.txt"), "# ours\n2001:db8::/32\n").unwrap();
    let setup = setup.set("reputation.refresh", "1s").set("http.trusted_proxies", "127.0.0.1");
    let rig = setup.set("limits.listed.per_hour", 2).start().await;
    let is_listed = async |user_id: &str, ip: &str| {
        let id = rig.request(json!({"user_id": user_id, "ip": ip, "device": "d"})).await;
        rig.trail.event(&id, "token.issued").await["signals"] == json!(["listed_network"])
    };
    let reaches = async |series: &str, value: f64| {
        eventually(series, async || (rig.replicas[0].metric(series).await >= value).then_some(())).await;
    };
    assert!(is_listed("ada", "2001:db8::7").await && !is_listed("bob", "203.0.113.9").await);

    *published.lock() = "192.0.2.0/24\n203.0.113.0/24\n";
    reaches("resetd_reputation_ranges{list=\"0\"}", 2.0).await;
    *published.lock() = "<html>Too many downloads</html>";
    std::fs::write(rig.path("ours.txt"), "").unwrap();
    reaches("resetd_reputation_failures_total{list=\"0\"}", 1.0).await;
    reaches("resetd_reputation_failures_total{list=\"1\"}", 1.0).await;
    assert!(is_listed("user0", "203.0.113.9").await && is_listed("user1", "2001:db8:1::7").await);

    for (host, status) in [(1, 202), (2, 202), (3, 403)] {
        let asking = rig.anonymous("/v1/resets").header("x-forwarded-for", format!("192.0.2.{host}"));
        assert_eq!(http::send(asking.json(&json!({"email": "nobody@example.com"}))).await.status, status);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_provider_s_ranges_a_geofeed_and_a_list_with_counts_are_listed() {
    let lists = [
        (
            "azure.json",
            r#"{"values": [{"name": "AzureCloud", "properties": {"addressPrefixes": ["2001:db8:0::/48"]}}]}"#,
        ),
        (
            "oracle.json",
            r#"{"regions": [{"region": "r", "cidrs": [{"cidr": "2001:db8:1::/48", "tags": ["OCI"]}]}]}"#,
        ),
        ("github.json", r#"{"ssh_keys": ["ssh-ed25519 AAAA"], "actions": ["2001:db8:2::/48"]}"#),
        ("fastly.json", r#"{"addresses": ["192.0.2.0/24"], "ipv6_addresses": ["2001:db8:3::/48"]}"#),
        ("geofeed.csv", "2001:db8:4::/48,US,US-WA,Seattle,\r\n"),
        ("counts.txt", "# IP\tlists\n2001:db8:5::7\t3\n"),
    ];
    let setup = Setup::new(Backend::Embedded).with_users(lists.len() + 1);
    lists.iter().for_each(|(name, text)| std::fs::write(setup.path(name), text).unwrap());
    let rig = setup.set("reputation.lists", json!(lists.map(|(name, _)| name))).start().await;
    for n in 0..=lists.len() {
        let request = json!({"user_id": format!("user{n}"), "ip": format!("2001:db8:{n}::7"), "device": "d"});
        let issued = rig.trail.event(&rig.request(request).await, "token.issued").await;
        assert_eq!(issued["signals"] == json!(["listed_network"]), n < lists.len(), "{n}: {issued}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_signals_add_up_in_the_audit_record_and_high_risk_needs_device_and_network() {
    let setup = Setup::new(Backend::Embedded).set("risk.network_per_hour", 1);
    let rig = setup.set("risk.weights.network_velocity", 50).start().await;
    let mut id = rig.request(json!({"user_id": "bob"})).await;
    let scored = async |id: &str| {
        let issued = rig.trail.event(id, "token.issued").await;
        json!([issued["risk_score"], issued["signals"].as_array().cloned().unwrap_or_default()])
    };
    assert_eq!(scored(&id).await, json!([10, ["missing_context"]]));
    for expected in [json!([0, []]), json!([65, ["network_velocity", "account_velocity"]])] {
        id = rig.request(json!({"user_id": "ada", "ip": "198.51.100.23", "device": "laptop"})).await;
        assert_eq!(scored(&id).await, expected);
    }
    let token = rig.mailbox.reset_mail(&id).await.token();
    for (ip, device, expected) in [
        ("198.51.100.23", "phone", (403, "context_mismatch")),
        ("203.0.113.9", "laptop", (403, "context_mismatch")),
        ("198.51.100.24", "laptop", CHANGED),
    ] {
        let body = json!({"token": token, "ip": ip, "device": device, "new_password": PASSWORD});
        assert_eq!(rig.post("/v1/tokens/redeem", body).await.outcome(), expected);
    }
}

async fn known_and_unknown_addresses_get_the_same_answers_with_mail_up_or_down(setup: Setup) {
    let mut rig = setup.set("limits.account.cooldown", "60s").start().await;
    let mut answers = Vec::new();
    for known in ["ada@example.com", "bob@example.com"] {
        for email in [known, known, "eve@example.com", "eve@example.com"] {
            let api = rig.anonymous("/v1/resets").json(&json!({"email": email, "correlation_id": "c"}));
            let page = form(rig.anonymous("/forgot"), &[("email", email)])
                .header("cookie", format!("resetd-device={}", "0".repeat(32)));
            answers.push([http::send(api).await, http::send(page).await].map(|mut answer| {
                answer.headers.remove("date");
                // The page repeats what was typed, and so does a cookie, sealed anew each time.
                let cookies: Vec<usize> =
                    answer.headers.get_all("set-cookie").iter().map(|it| it.len()).collect();
                answer.headers.remove("set-cookie");
                (answer.status, answer.headers, cookies, answer.text.replace(email, "ADDRESS"))
            }));
        }
        rig.mailbox.wait_for("the first mail", |_| true).await;
        if known.starts_with("ada") {
            rig.mailbox.stop().await;
            // An answer that waited for the directory could be timed. These come while it hangs.
            rig.directory.fail("lookup", resetd_tests::directory::Fault::Hang);
        }
    }
    assert_eq!([answers[0][0].0, answers[0][1].0], [202, 200]);
    assert!(answers.iter().all(|pair| *pair == answers[0]), "{answers:#?}");
}
