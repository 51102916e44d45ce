//! Keycloak's own reset-credentials flow, in a realm with its defaults.

use std::io;
use std::time::Duration;

use resetd_tests::http;
use serde_json::json;

use super::ACCOUNTS;
use crate::load::Visitor;
use crate::script::Server;
use crate::traffic::{Subject, Traffic};
use crate::wire::{Connection, FORM};
use crate::{accounts, report};

const REALM_PATH: &str = "/realms/bench/";
const WARM_UP_SLICE: u64 = 10;

pub struct Keycloak {
    server: Server,
    port: u16,
    traffic: Traffic,
}

impl Keycloak {
    pub async fn start() -> Self {
        let (server, traffic) = (Server::keycloak().await, Traffic::new(ACCOUNTS, Duration::ZERO));
        let (client, url) = (http::client(), &server.address);
        let login = [
            ("grant_type", "password"),
            ("client_id", "admin-cli"),
            ("username", "admin"),
            ("password", "admin"),
        ];
        let logging_in = client.post(format!("{url}/realms/master/protocol/openid-connect/token"));
        let session = http::send(http::form(logging_in, &login)).await;
        let user = |account| json!({"username": format!("user{account}"), "email": accounts::email(account), "enabled": true});
        let realm = json!({
            "realm": "bench",
            "enabled": true,
            "resetPasswordAllowed": true,
            "smtpServer": {"host": "127.0.0.1", "port": traffic.sink.port.to_string(), "from": "no-reply@example.com"},
            "users": (0..ACCOUNTS).map(user).collect::<Vec<_>>(),
        });
        let token = session.json["access_token"].as_str().expect(&session.text);
        let created =
            http::send(client.post(format!("{url}/admin/realms")).bearer_auth(token).json(&realm)).await;
        assert_eq!(created.status, 201, "{}", created.text);
        Self { port: url::Url::parse(url).unwrap().port().unwrap(), server, traffic }
    }

    /// Returns a note of its rates, which shows whether the compiler had finished.
    pub async fn warm_up(&self, seconds: u64) -> String {
        let rates =
            self.rates(seconds.div_ceil(WARM_UP_SLICE) as u32, Duration::from_secs(WARM_UP_SLICE)).await;
        format!(
            "Keycloak's resets a second in each {WARM_UP_SLICE} s of its warm-up: {}.",
            report::numbers(&rates)
        )
    }
}

impl Subject for Keycloak {
    const CONNECTIONS: usize = 8;

    fn traffic(&self) -> &Traffic {
        &self.traffic
    }

    fn visitor(&self) -> impl Visitor {
        Browser(Connection::new(self.port))
    }

    fn processes(&self) -> Vec<(String, u32)> {
        vec![("java".to_owned(), self.server.pid)]
    }
}

/// A form is good for one submission, so each reset loads its own. It fetches no styles or scripts.
struct Browser(Connection);

impl Visitor for Browser {
    async fn visit(&mut self, account: usize) -> io::Result<()> {
        let page =
            self.0.get(&format!("{REALM_PATH}login-actions/reset-credentials")).await?.expect(&[200])?;
        let action = page.attribute(r#" action=""#)?;
        let path = &action[action.find(REALM_PATH).ok_or_else(|| page.unexpected())?..];
        let cookies = format!("Cookie: {}", page.cookies.join("; "));
        let body = format!("username={}", accounts::email(account));
        self.0.post(path, &cookies, FORM, &body).await?.expect(&[200]).map(drop)
    }
}
