//! Asking by user name.

use resetd_tests::http::{self, form};
use resetd_tests::rig::{Rig, Setup};
use serde_json::json;

use super::site;

async fn with_a_name(setup: Setup) -> Rig {
    let rig = setup.start().await;
    rig.directory.change("ada", |account| drop(account.extra.insert("username".into(), "countess".into())));
    rig.directory.records().named.push("ada".into());
    rig
}

#[tokio::test(flavor = "multi_thread")]
async fn a_name_works_on_the_topic_and_with_a_key_and_stays_out_of_the_trail() {
    let rig = with_a_name(site()).await;
    rig.publish(json!({"username": "countess", "correlation_id": "named"}).to_string(), Vec::new()).await;
    assert_eq!(rig.mailbox.reset_mail("named").await.recipients, ["ada@example.com"]);
    assert_eq!(rig.outcome_of(json!({"username": "duchess"})).await, "unknown_account");
    assert!(rig.trail.select(|record| record.to_string().contains("countess") || record.to_string().contains("duchess")).is_empty());

    let keyless = http::send(rig.anonymous("/v1/resets").json(&json!({"username": "countess"}))).await;
    assert!(keyless.status == 400 && keyless.text.contains("needs an API key"));
    for field in ["email", "username"] {
        assert_eq!(http::send(form(rig.anonymous("/forgot"), &[(field, "countess")])).await.status, 400);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn by_a_setting_the_form_takes_a_name_and_answers_alike_for_any() {
    let rig = with_a_name(site().set("requests.usernames_on_form", true)).await;
    assert!(http::send(rig.client.get(rig.url("/forgot"))).await.text.contains("Email address or user name"));
    let ask = async |text: &str| {
        let page = http::send(form(rig.anonymous("/forgot"), &[("email", text)])).await;
        (page.status, page.text.replace(text, ""))
    };
    assert_eq!(ask("countess").await, ask("duchess").await);
    assert_eq!(rig.mailbox.wait_for("the mail", |_| true).await.recipients, ["ada@example.com"]);
    assert_eq!(ask("ada@").await.0, 400);
    assert_eq!(
        http::send(rig.anonymous("/v1/resets").json(&json!({"username": "duchess"}))).await.status,
        202
    );
}
