//! What support and security do about one person, by command and in the console.

mod console;
mod erase;
mod explain;
mod roles;
mod search;

use resetd_tests::rig::Rig;
use resetd_tests::{eventually, http};
use serde_json::{Value, json};

use crate::audit::json_lines;
use crate::incidents::new_key;

/// Newest first.
async fn explain(rig: &Rig, who: &str) -> Vec<Value> {
    json_lines(&rig.cli(&["explain", who, "--json"]).await.success())
}

/// The request's line, once one of its members has this value.
async fn explained(rig: &Rig, who: &str, id: &str, (member, value): (&str, &str)) -> Value {
    eventually(&format!("{who}'s request to be {value}"), async || {
        explain(rig, who).await.into_iter().find(|line| line["correlation_id"] == id && line[member] == value)
    })
    .await
}

/// Built-in accounts `ada` and `bob`.
async fn import(rig: &Rig) {
    std::fs::write(
        rig.path("accounts.csv"),
        "user_id,email\nada-4711,ada@example.com\nbob,bob@example.com\n",
    )
    .unwrap();
    rig.cli(&["accounts", "import", rig.path("accounts.csv").to_str().unwrap()]).await.success();
}

/// The provider says that this request's mail has bounced for good.
async fn bounce(rig: &Rig, id: &str) {
    let (mail, key) = (rig.mailbox.reset_mail(id).await, new_key(rig, "provider", "bounces").await);
    let recipient =
        json!({"emailAddress": mail.recipients[0], "diagnosticCode": "smtp; 550 5.1.1 mailbox closed"});
    let report = json!({
        "notificationType": "Bounce", "bounce": {"bounceType": "Permanent", "bouncedRecipients": [recipient]},
        "mail": {"commonHeaders": {"messageId": mail.headers["message-id"]}},
    });
    rig.trail.event(id, "email.sent").await;
    http::send(rig.anonymous("/v1/mail/reports").bearer_auth(key).json(&report)).await;
    rig.trail.event(id, "address.suppressed").await;
}
