//! What ingest refuses, and why.

use resetd_tests::http;
use resetd_tests::rig::{Rig, Setup};
use serde_json::json;

on_both_logs!(
    a_bad_body_is_refused_by_name_and_sends_nothing,
    keys_and_scopes_are_enforced,
    guessed_tokens_are_limited_and_a_good_link_still_works,
    an_untrusted_peer_is_one_bucket_whatever_it_claims,
    a_trusted_proxy_s_clients_are_told_apart,
);

async fn a_bad_body_is_refused_by_name_and_sends_nothing(setup: Setup) {
    let rig = setup.start().await;
    let huge = json!({"email": "ada@example.com", "padding": "x".repeat(16 * 1024)}).to_string();
    let deep = format!("{{\"email\":\"ada@example.com\",\"a\":{}", "[".repeat(5000));
    for (body, status, named) in [
        (r#"{"email": ["ada@example.com", "eve@example.net"]}"#, 400, "`email`"),
        (
            r#"{"email": "ada@example.com", "email": "eve@example.net"}"#,
            400,
            "`email` is given more than once",
        ),
        (r#"{"email": "ada@example.com,eve@example.net"}"#, 400, "`email`"),
        (r#"{"email": "ada@example.com", "user_id": "bob"}"#, 400, "`user_id`"),
        (r#"{"email": "ada@example.com\r\nBcc: eve@example.net"}"#, 400, "`email` holds a line break"),
        (
            r#"{"email": "ada@example.com", "correlation_id": "a\r\nBcc: eve@example.net"}"#,
            400,
            "`correlation_id`",
        ),
        (r#"{"email": "ada@example.com", "ip": "here"}"#, 400, "`ip`"),
        (r#"["ada@example.com"]"#, 400, "one JSON object"),
        ("email=ada@example.com", 400, "not valid JSON"),
        ("", 400, "empty"),
        (&deep, 400, "127 levels"),
        (&huge, 413, "16384 bytes"),
    ] {
        let answer =
            http::send(rig.anonymous("/v1/resets").bearer_auth(&rig.key).body(body.to_owned())).await;
        assert_eq!(
            (answer.status, answer.header("content-type")),
            (status, "application/problem+json"),
            "{}",
            answer.text
        );
        assert!(answer.json["detail"].as_str().unwrap().contains(named), "{}", answer.text);
    }
    let twice =
        http::send(rig.anonymous("/forgot").body("email=ada%40example.com&email=eve%40example.net")).await;
    assert!(twice.status == 400 && twice.text.contains("Enter one email address"), "{}", twice.text);
    assert_eq!(
        http::send(rig.client.get(rig.url("/v1/resets"))).await.outcome(),
        (405, "method_not_allowed")
    );
    assert_eq!(rig.post("/v1/nothing", json!({})).await.outcome(), (404, "not_found"));

    assert_eq!(rig.outcome_of(json!({"email": "ada@example.com"})).await, "sent");
    assert_eq!(
        (rig.trail.select(|record| record["event"] == "reset.requested").len(), rig.mailbox.all().len()),
        (1, 1)
    );
}

async fn keys_and_scopes_are_enforced(setup: Setup) {
    let rig = setup.set("limits.caller.per_second", 5).start().await;
    let add = async |name: &str| {
        rig.cli(&["callers", "add", name, "--scope", name]).await.success().trim().to_owned()
    };
    let call = async |key: &str, path: &str| {
        http::send(rig.anonymous(path).bearer_auth(key).json(&json!({"user_id": "nobody", "token": "t"})))
            .await
    };
    let (requester, redeemer) = (add("request").await, add("redeem").await);
    assert_eq!(call(&redeemer, "/v1/tokens/redeem").await.outcome(), (400, "invalid_token"));
    assert_eq!(call(&redeemer, "/v1/resets").await.outcome(), (403, "forbidden"));
    assert_eq!(call(&requester, "/v1/resets").await.status, 202);
    for path in ["/v1/tokens/redeem", "/v1/tokens/check", "/v1/resets/complete"] {
        assert_eq!(call(&requester, path).await.outcome(), (403, "forbidden"));
        assert_eq!(call("rsk_wrong", path).await.outcome(), (401, "unauthorized"));
    }
    assert_eq!(call("", "/v1/resets").await.status, 401);
    assert_eq!(
        http::send(rig.anonymous("/v1/resets").json(&json!({"user_id": "ada"}))).await.json["field"],
        "user_id"
    );
    rig.cli(&["callers", "add", "app"]).await.fails_with("exists already");
    assert_eq!(
        rig.trail
            .wait_for("the new caller", |record| record["caller"] == "redeem"
                && record["event"] == "caller.added")
            .await["scopes"],
        json!(["redeem"])
    );

    let flood = (0..200).map(|_| {
        http::send(rig.anonymous("/v1/resets").bearer_auth(&requester).json(&json!({"user_id": "nobody"})))
    });
    let answers = flood.collect::<tokio::task::JoinSet<_>>().join_all().await;
    assert!(answers.iter().any(|answer| answer.outcome() == (429, "rate_limited")));
    assert_eq!(call(&rig.key, "/v1/resets").await.status, 202);
}

async fn guessed_tokens_are_limited_and_a_good_link_still_works(setup: Setup) {
    let rig = setup.set("limits.redeem.per_minute", 1).start().await;
    let (_, token) = rig.link_for("ada").await;
    let answers = [rig.redeem("a guess").await, rig.redeem("another").await, rig.redeem(&token).await];
    assert_eq!(answers.map(|answer| answer.status), [400, 429, 200]);
}

async fn forwarded(rig: &Rig, header: &str) -> http::Answer {
    let body = json!({"email": "nobody@example.com", "ip": header, "user_agent": "made up"});
    http::send(
        rig.anonymous("/v1/resets")
            .header("x-forwarded-for", header)
            .header("user-agent", "real")
            .json(&body),
    )
    .await
}

async fn an_untrusted_peer_is_one_bucket_whatever_it_claims(setup: Setup) {
    let mut rig = setup.start().await;
    for n in 0..30 {
        let answer = forwarded(&rig, &format!("203.0.{n}.1")).await;
        assert_eq!(
            (answer.status, answer.header("retry-after").parse::<u32>().is_ok()),
            if n < 20 { (202, false) } else { (429, true) }
        );
    }
    let requests =
        rig.trail.wait_for_count("the requests", 20, |record| record["event"] == "reset.requested").await;
    assert!(requests.iter().all(|record| record["ip"] == "127.0.0.0/24" && record["ua"] == "real"));
    let counted = || {
        rig.trail
            .select(|record| record["reason"] == "ip_limit")
            .iter()
            .map(|record| record["count"].as_u64().unwrap())
            .sum::<u64>()
    };
    resetd_tests::eventually("the refusals' count", async || (counted() == 10).then_some(())).await;
    assert_eq!(rig.replica("ingest").metric("resetd_throttled_total{limit=\"ip_limit\"}").await, 10.0);
}

async fn a_trusted_proxy_s_clients_are_told_apart(setup: Setup) {
    let rig =
        setup.set("http.trusted_proxies", json!(["127.0.0.0/8"])).set("limits.ip.per_hour", 1).start().await;
    for (header, status) in [("198.51.100.1", 202), ("198.51.100.2", 202), ("203.0.113.1, 198.51.100.2", 429)]
    {
        assert_eq!(forwarded(&rig, header).await.status, status, "{header}");
    }
}
