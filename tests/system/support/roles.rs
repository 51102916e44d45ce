//! Which key may use which route and action, against the description and the manual.

use std::collections::BTreeSet;

use clap::ValueEnum;
use resetd_shared::control::Scope;
use resetd_tests::rig::{Backend, Setup};
use resetd_tests::{file, http};
use serde_json::{Value, json};

use crate::incidents::{admin_url, new_key};

const ROLES: [&str; 3] = ["viewer", "support", "admin"];
const ROUTES: [(&str, &str); 10] = [
    ("/v1/session", "viewer"),
    ("/v1/overview", "viewer"),
    ("/v1/standing", "viewer"),
    ("/v1/quarantine", "viewer"),
    ("/v1/trace/{correlation_id}", "viewer"),
    ("/v1/requests/{correlation_id}", "viewer"),
    ("/v1/mail", "viewer"),
    ("/v1/settings", "viewer"),
    ("/v1/explain", "support"),
    ("/v1/actions", "support"),
];
const FOR_SUPPORT: [&str; 7] =
    ["revoke-account", "send-link", "unsuppress", "waive", "unwaive", "suspend", "end-sessions"];

fn rank(role: &str) -> Option<usize> {
    ROLES.iter().position(|known| *known == role)
}

#[tokio::test(flavor = "multi_thread")]
async fn every_route_and_action_has_its_least_role() {
    let mut rig = Setup::new(Backend::Embedded).start().await;
    let (url, mut keys) = (admin_url(&mut rig), Vec::new());
    for scope in Scope::value_variants().iter().map(|scope| scope.name()) {
        keys.push((scope, new_key(&rig, scope, scope).await));
    }
    rig.cli(&["honey", "add", "decoy@example.com"]).await.success();
    let id = rig.link_for("ada").await.0;
    let document = http::send(rig.client.get(format!("{url}/openapi.json"))).await.json;
    let manual = std::fs::read_to_string(file("../docs/console.md")).unwrap();
    let paths = document["paths"].as_object().unwrap();
    assert_eq!(BTreeSet::from_iter(paths.keys().map(String::as_str)), ROUTES.map(|(path, _)| path).into());
    for (path, least) in ROUTES {
        let (method, operation) = paths[path].as_object().unwrap().iter().next().unwrap();
        assert_eq!(operation["x-least-role"], least);
        let row =
            format!("| `{} {}` | {least} |", method.to_uppercase(), path.replace("{correlation_id}", "ID"));
        assert!(manual.contains(&row), "{row}");
        let body = if path == "/v1/explain" {
            json!({"who": "ada"})
        } else {
            json!({"action": "revoke-account", "user_id": "bob"})
        };
        let target = format!("{url}{}", path.replace("{correlation_id}", &id));
        let request =
            || if method == "get" { rig.client.get(&target) } else { rig.client.post(&target).json(&body) };
        assert_eq!(http::send(request()).await.status, 401);
        for (scope, key) in &keys {
            let answer = http::send(request().bearer_auth(key)).await;
            let is_allowed = rank(scope) >= rank(least) || (path, *scope) == ("/v1/actions", "redeem");
            assert_eq!(
                answer.status,
                if is_allowed { 200 } else { 403 },
                "{scope} on {path}: {}",
                answer.text
            );
            assert_eq!(
                answer.text.contains("decoy@"),
                *scope == "admin" && ["/v1/overview", "/v1/standing"].contains(&path)
            );
            let required =
                &operation["responses"]["200"]["content"]["application/json"]["schema"]["required"];
            for member in required.as_array().into_iter().flatten().filter(|_| is_allowed) {
                assert!(answer.json.get(member.as_str().unwrap()).is_some(), "{path} lacks {member}");
            }
        }
    }

    let actions =
        &paths["/v1/actions"]["post"]["requestBody"]["content"]["application/json"]["schema"]["oneOf"];
    for schema in actions.as_array().unwrap() {
        let name = schema["title"].as_str().unwrap();
        let least = if FOR_SUPPORT.contains(&name) { "support" } else { "admin" };
        assert_eq!(schema["x-least-role"], least);
        assert!(
            manual
                .lines()
                .any(|line| line.contains(&format!("`{name}`")) && line.contains(&format!("| {least} |"))),
            "{name}"
        );
        let value = |field: &str| match field {
            "action" => json!(name),
            "per_minute" => json!(5),
            "duration" | "from" | "to" => json!("1m"),
            _ => json!("nobody"),
        };
        let fields = schema["required"].as_array().unwrap().iter().map(|field| field.as_str().unwrap());
        let body = Value::Object(fields.map(|field| (field.to_owned(), value(field))).collect());
        for (scope, key) in &keys {
            let answer =
                http::send(rig.client.post(format!("{url}/v1/actions")).bearer_auth(key).json(&body)).await;
            let is_allowed = rank(scope) >= rank(least) || (name, *scope) == ("revoke-account", "redeem");
            let is_as_expected =
                if is_allowed { [200, 400].contains(&answer.status) } else { answer.status == 403 };
            assert!(
                is_as_expected && !answer.text.contains(" field `"),
                "{scope} and {name}: {}",
                answer.text
            );
        }
    }

    // What was just seen of each scope is in its row.
    let api = std::fs::read_to_string(file("../docs/api.md")).unwrap();
    for (scope, _) in &keys {
        let row = api.lines().find(|line| line.starts_with(&format!("| `{scope}`"))).unwrap();
        assert_eq!(row.contains("console.md"), rank(scope).is_some() || *scope == "redeem", "{row}");
        assert_eq!(row.contains("revok"), *scope == "redeem", "{row}");
    }
}
