//! Signing in to the console through a real Keycloak, in Chromium.

use reqwest::Method;
use resetd_tests::browser::Browser;
use resetd_tests::keycloak::{CLIENT_SECRET, Keycloak};
use resetd_tests::rig::{Backend, Setup};
use resetd_tests::{eventually, free_port, http};
use serde_json::json;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "run tests/peers"]
async fn a_group_gives_a_role_and_the_trail_names_the_person() {
    let (keycloak, port) = (Keycloak::start().await, free_port());
    let url = format!("http://127.0.0.1:{port}");
    let mapper = json!({"name": "groups", "protocol": "openid-connect", "protocolMapper": "oidc-group-membership-mapper",
        "config": {"claim.name": "groups", "id.token.claim": "true", "full.path": "true"}});
    let client = json!({"clientId": "console", "secret": CLIENT_SECRET, "redirectUris": [format!("{url}/oidc/callback")],
        "protocolMappers": [mapper], "attributes": {"pkce.code.challenge.method": "S256"}});
    keycloak.admin(Method::POST, "clients", client).await;
    for (name, group) in [("sam", "helpdesk"), ("eve", "sales")] {
        keycloak.admin(Method::POST, "groups", json!({"name": group})).await;
        let user = json!({"username": name, "email": format!("{name}@example.com"), "enabled": true, "firstName": "A",
            "lastName": "B", "groups": [group], "credentials": [{"type": "password", "value": resetd_tests::stores::OLD}]});
        keycloak.admin(Method::POST, "users", user).await;
    }
    let setup = Setup::new(Backend::Embedded)
        .set("console.url", url.as_str())
        .set("console.oidc.issuer", format!("{}/realms/shop", keycloak.url))
        .set("console.oidc.client_id", "console")
        .set("console.oidc.client_secret", CLIENT_SECRET)
        .set("console.oidc.support_groups", "helpdesk")
        .set("console.oidc.admin_groups", "security");
    let mut rig = setup.prepare().await;
    let replica = rig.add_replica("all", &[("RESETD_ADMIN__LISTEN", &format!("127.0.0.1:{port}"))]);
    replica.admin_port = port;
    replica.ready().await;
    assert!(rig.cli(&["doctor"]).await.stdout.contains("the issuer answers"));

    let browser = Browser::open(rig.dir.path()).await;
    let sign_in = async |name: &str| {
        browser.devtools("Network.clearBrowserCookies", json!({})).await;
        browser.go(&format!("{url}/dashboard")).await;
        browser.click("Sign in with your company account").await;
        let page = eventually("Keycloak's page", async || {
            Some(browser.text().await).filter(|text| !text.is_empty() && !text.contains("with a key"))
        })
        .await;
        assert!(page.contains("Username"), "{page}");
        browser.run(&format!("document.getElementById('username').value = '{name}'")).await;
        browser.fill("Password", &format!("{}\n", resetd_tests::stores::OLD)).await;
    };
    sign_in("eve").await;
    browser.wait_for_text("none of your groups has a role").await;
    browser.audit("console-oidc").await;
    browser.go(&format!("{url}/oidc/callback?code=stolen&state=guessed")).await;
    browser.wait_for_text("began elsewhere").await;
    sign_in("sam").await;
    browser.wait_for_text("oidc:sam (support)").await;
    browser.post("refresh", json!({})).await;
    browser.click("People").await;
    browser.fill("Address, user id or user name", "ada@example.com\n").await;
    browser.click("Send a link").await;
    browser.click("Confirm").await;
    for event in ["console.signed_in", "person.looked_up", "link.ordered"] {
        assert_eq!(
            rig.trail.wait_for(event, |record| record["event"] == event).await["operator"],
            "oidc:sam"
        );
    }

    let cookies = browser.post("goog/cdp/execute", json!({"cmd": "Network.getCookies", "params": {}})).await;
    let cookie = cookies["cookies"]
        .as_array()
        .unwrap()
        .iter()
        .find(|cookie| cookie["name"] == "resetd-console")
        .unwrap();
    assert_eq!(cookie["httpOnly"], true);
    let value = cookie["value"].as_str().unwrap();
    for (value, header, action, status) in [
        (value, "x-resetd-console", json!({"action": "revoke-account", "user_id": "bob"}), 200),
        (value, "x-resetd-console", json!({"action": "pause"}), 403),
        (value, "x-as-another-site-sends-it", json!({"action": "revoke-account", "user_id": "bob"}), 401),
        (
            &value[..value.len() - 4],
            "x-resetd-console",
            json!({"action": "revoke-account", "user_id": "bob"}),
            401,
        ),
    ] {
        let request =
            rig.client.post(format!("{url}/v1/actions")).header("cookie", format!("resetd-console={value}"));
        assert_eq!(http::send(request.header(header, "1").json(&action)).await.status, status);
    }
    browser.click("Sign out").await;
    browser.wait_for_text("Sign in with a key").await;
}
