//! The manifests, the Compose file and the image, as far as they can be tried with no container engine.

mod compose;
mod container;
mod image;
mod kubernetes;
mod pod;

use resetd_tests::http::{client, send};
use resetd_tests::mailbox::Mailbox;
use resetd_tests::process::{finish, finish_with_input};
use resetd_tests::rig::PASSWORD;
use resetd_tests::{file, provided};
use serde_json::{Value, json};
use tokio::process::Command;

use crate::redeeming::CHANGED;

#[tokio::test]
async fn the_manifests_fit_their_schemas_and_agree_with_the_docs() {
    finish(Command::new(provided("TEST_PYTHON")).arg(file("deploy/test_manifests.py"))).await.success();
}

/// `source` is a path in the checkout, or `-` for `input`.
async fn render(source: &str, input: &str) -> Value {
    let mut command = Command::new(provided("TEST_PYTHON"));
    command.arg(file("deploy/render.py")).arg(source).current_dir(file(".."));
    serde_json::from_str(&finish_with_input(&mut command, input.as_bytes()).await.success()).unwrap()
}

/// None for a member that is absent.
fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// Returns the correlation id, once the notice has come.
async fn complete_a_reset(port: u16, mailbox: &Mailbox, email: &str) -> String {
    let post =
        |path: &str, body: Value| send(client().post(format!("http://127.0.0.1:{port}{path}")).json(&body));
    let asked = post("/v1/resets", json!({"email": email})).await;
    assert_eq!(asked.status, 202, "{}", asked.text);
    let id = text(&asked.json["correlation_id"]);
    let token = mailbox.reset_mail(&id).await.token();
    assert_eq!(
        post("/v1/tokens/redeem", json!({"token": token, "new_password": PASSWORD})).await.outcome(),
        CHANGED
    );
    mailbox.notice(&id).await;
    id
}
