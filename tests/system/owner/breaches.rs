//! The check against breached passwords.

use std::sync::Arc;

use axum::extract::Path;
use axum::http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use resetd_tests::rig::{PASSWORD, Rig};
use resetd_tests::visitor::Visitor;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::{choosing, site};

/// By `sha1sum`.
const OF_PASSWORD: &str = "ABF7AAD6438836DBE526AA231ABDE2D0EEF74D42";
const OF_123456: &str = "7C4A8D09CA3762AF61E59520943DC26494F8941B";
const OTHER: &str = "plum kettle orbit";

async fn choose(rig: &Rig, token: &str, password: &str) -> u16 {
    rig.post("/v1/tokens/redeem", json!({"token": token, "new_password": password})).await.status
}

#[tokio::test(flavor = "multi_thread")]
async fn a_password_in_the_file_is_refused_and_the_link_is_not_spent() {
    let setup = site().set("password.breached.file", "corpus.txt");
    std::fs::write(setup.path("corpus.txt"), format!("\u{feff}{OF_123456}:9\r\n{OF_PASSWORD}:391\r\n"))
        .unwrap();
    let (rig, visitor) = (setup.start().await, Visitor::default());
    assert!(rig.cli(&["doctor"]).await.success().contains("has the commonest password"));
    let (_, token) = rig.link_for("ada").await;
    let page = visitor.get(&rig.url(&format!("/reset?token={token}"))).await;
    assert_eq!(visitor.send(&choosing(&page, PASSWORD)).await.says("data breach").status, 422);

    std::fs::write(rig.path("corpus.txt"), format!("{OF_PASSWORD}:391\n{OF_123456}:9\n")).unwrap();
    assert_eq!(choose(&rig, &token, OTHER).await, 503);
    assert!(rig.cli(&["doctor"]).await.stdout.contains("not sorted"));
    std::fs::write(rig.path("corpus.txt"), OF_123456).unwrap();
    assert_eq!(choose(&rig, &token, PASSWORD).await, 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_range_service_learns_only_a_prefix_and_its_outage_is_handled_as_the_setting_says() {
    let (reply, asked) =
        (Arc::new(Mutex::new((StatusCode::OK, String::new()))), Arc::new(Mutex::new(Vec::new())));
    let (given, noted) = (reply.clone(), asked.clone());
    let answer = async move |Path(prefix): Path<String>, headers: HeaderMap| {
        noted.lock().push((prefix, headers["add-padding"] == "true"));
        given.lock().clone()
    };
    let (listener, stop) = (
        resetd_shared::server::bind(([127, 0, 0, 1], 0).into(), "ranges").unwrap(),
        CancellationToken::new(),
    );
    let url = format!("http://{}/range/", listener.local_addr().unwrap());
    tokio::spawn(resetd_shared::server::serve(
        listener,
        axum::Router::new().route("/range/{prefix}", axum::routing::get(answer)),
        stop.clone(),
    ));

    let suffix = &OF_PASSWORD[5..];
    for (choice, in_an_outage) in [("refuse", 503), ("allow", 200)] {
        let rig = site()
            .set("password.breached.url", url.as_str())
            .set("password.breached.on_outage", choice)
            .start()
            .await;
        for (status, body, expected) in [
            (200, format!("{}:1\r\n{suffix}:391", "0".repeat(35)), 422),
            (200, format!("{suffix}:0\r\n"), 200),
            (200, "<html>Checking your browser</html>".into(), in_an_outage),
            (429, String::new(), in_an_outage),
        ] {
            *reply.lock() = (StatusCode::from_u16(status).unwrap(), body);
            assert_eq!(
                choose(&rig, &rig.link_for("ada").await.1, PASSWORD).await,
                expected,
                "{choice} {status}"
            );
        }
        assert_eq!(rig.replicas[0].metric("resetd_breach_checks_total{result=\"unavailable\"}").await, 2.0);
        assert!(
            rig.replicas[0].daemon.log().contains("answered 429")
                && !rig.replicas[0].daemon.log().contains(&OF_PASSWORD[..5])
        );
    }
    assert_eq!(*asked.lock(), vec![(OF_PASSWORD[..5].to_owned(), true); 8]);
    stop.cancel();
}
