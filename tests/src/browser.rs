//! Headless Chromium, driven over WebDriver.

use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use reqwest::Method;
use serde_json::{Value, json};
use tokio::process::Command;

use crate::process::{Daemon, finish};
use crate::{eventually, file, free_port, http};

const ELEMENT: &str = "element-6066-11e4-a52e-4f735466cecf";
const PAGE_FAULTS: &str = "
    const all = (selector) => [...document.querySelectorAll(selector)];
    return Object.entries({
        'is too wide': document.documentElement.scrollWidth > width,
        'lacks its one heading': all('h1').filter((heading) => heading.offsetParent).length != 1,
        'has a field with no label': all('input').some((field) => field.offsetParent && !field.labels.length),
        'has a small button': all('button').some((button) => button.offsetParent && button.offsetHeight < 44),
        'loads from elsewhere': performance.getEntriesByType('resource').some(({name}) => !name.startsWith(origin)),
    }).filter(([, isSo]) => isSo).map(([fault]) => fault)";

const AXE_FAULTS: &str = "
    return axe.run({rules: {'target-size': {enabled: true}}}).then(({violations, passes}) =>
        passes.length ? violations.map(({id, nodes}) => `${id}: ${nodes[0].html}`) : ['no rule ran'])";

pub struct Browser {
    driver: Daemon,
    session: String,
    client: reqwest::Client,
}

impl Browser {
    pub async fn open(dir: &Path) -> Self {
        let (port, client) = (free_port(), http::client());
        // In a group of its own, so that the browser can be ended with it.
        let mut command = Command::new("chromedriver");
        let driver = Daemon::start(
            command.arg(format!("--port={port}")).process_group(0),
            &dir.join(format!("chromedriver-{port}.log")),
        );
        let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                     --disable-component-update --disable-sync --disable-dev-shm-usage --window-size=1100,800";
        let mut args: Vec<String> = flags.split_whitespace().map(str::to_owned).collect();
        args.push(format!("--user-data-dir={}", dir.join(format!("chromium-{port}")).display()));
        // Nothing but loopback resolves, so the browser's own background traffic goes nowhere.
        args.push("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost".into());
        // Chromium refuses to run as root with its sandbox.
        if finish(Command::new("id").arg("-u")).await.success().trim() == "0" {
            args.push("--no-sandbox".into());
        }
        let url = format!("http://127.0.0.1:{port}/session");
        let wanted = json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": args}}}});
        let created =
            eventually("chromedriver", async || http::try_send(client.post(&url).json(&wanted)).await.ok())
                .await;
        let id = created.json["value"]["sessionId"].as_str().unwrap_or_else(|| panic!("{}", created.text));
        Self { driver, session: format!("{url}/{id}"), client }
    }

    async fn try_call(&self, method: Method, path: &str, body: Value) -> Result<Value, String> {
        let request = self.client.request(method, format!("{}/{path}", self.session));
        let answer = http::send(if body.is_null() { request } else { request.json(&body) }).await;
        if answer.status == 200 { Ok(answer.json["value"].clone()) } else { Err(answer.text) }
    }

    pub async fn post(&self, path: &str, body: Value) -> Value {
        self.try_call(Method::POST, path, body).await.unwrap()
    }

    pub async fn go(&self, url: &str) {
        self.post("url", json!({"url": url})).await;
    }

    async fn find(&self, using: &str, value: &str) -> String {
        let query = json!({"using": using, "value": value});
        let found =
            eventually(value, async || self.try_call(Method::POST, "element", query.clone()).await.ok())
                .await;
        format!("element/{}", found[ELEMENT].as_str().unwrap())
    }

    /// Types into the field that has this label.
    pub async fn fill(&self, label: &str, text: &str) {
        let field =
            self.find("xpath", &format!("//input[@id=//label[normalize-space()='{label}']/@for]")).await;
        self.post(&format!("{field}/value"), json!({"text": text})).await;
    }

    /// Clicks the first link or button with this text that is not hidden.
    pub async fn click(&self, text: &str) {
        let shown = "not(ancestor-or-self::*[@hidden] or ancestor::dialog[not(@open)])";
        let target = self
            .find("xpath", &format!("//*[self::a or self::button][normalize-space()='{text}'][{shown}]"))
            .await;
        self.post(&format!("{target}/click"), json!({})).await;
    }

    /// `scheme` is `light` or `dark`.
    pub async fn emulate(&self, width: u32, scheme: &str) {
        for (command, parameters) in [
            (
                "Emulation.setDeviceMetricsOverride",
                json!({"width": width, "height": 1000, "deviceScaleFactor": 1, "mobile": width < 500}),
            ),
            (
                "Emulation.setEmulatedMedia",
                json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}),
            ),
        ] {
            self.devtools(command, parameters).await;
        }
    }

    pub async fn devtools(&self, command: &str, parameters: Value) {
        self.post("goog/cdp/execute", json!({"cmd": command, "params": parameters})).await;
    }

    /// Checks what every page must get right, on a narrow phone and on a desktop.
    pub async fn inspect(&self, name: &str) {
        for (width, scheme) in [(320, "dark"), (1100, "light")] {
            self.emulate(width, scheme).await;
            self.screenshot(&format!("{name}-{width}")).await;
            let script = format!("const width = {width}; {PAGE_FAULTS}");
            assert_eq!(self.run(&script).await, json!([]), "{name} at {width}");
        }
    }

    /// As [`Browser::inspect`], in light and dark at both widths, and with axe-core. The page needs JavaScript on.
    pub async fn audit(&self, name: &str) {
        let axe = finish(&mut Command::new(file("servers/axe"))).await.success();
        self.run(&std::fs::read_to_string(axe.trim()).unwrap()).await;
        for (width, scheme) in [(320, "light"), (320, "dark"), (1100, "dark"), (1100, "light")] {
            self.emulate(width, scheme).await;
            self.screenshot(&format!("{name}-{width}-{scheme}")).await;
            assert_eq!(
                self.run(&format!("const width = {width}; {PAGE_FAULTS}")).await,
                json!([]),
                "{name} at {width}"
            );
            assert_eq!(self.run(AXE_FAULTS).await, json!([]), "{name} at {width}, {scheme}");
        }
    }

    pub async fn run(&self, script: &str) -> Value {
        self.post("execute/sync", json!({"script": script, "args": []})).await
    }

    pub async fn text(&self) -> String {
        let script = json!({"script": "return document.body.innerText", "args": []});
        self.try_call(Method::POST, "execute/sync", script)
            .await
            .unwrap_or_default()
            .as_str()
            .unwrap_or_default()
            .to_owned()
    }

    pub async fn wait_for_text(&self, expected: &str) {
        eventually(expected, async || self.text().await.contains(expected).then_some(())).await;
    }

    /// Reloads until the page has this text.
    pub async fn reload_until(&self, expected: &str) {
        eventually(expected, async || {
            self.post("refresh", json!({})).await;
            self.text().await.contains(expected).then_some(())
        })
        .await;
    }

    /// Saves the page as `NAME.png` in the folder that `TEST_SCREENSHOTS` names, if it is set.
    pub async fn screenshot(&self, name: &str) {
        if let Ok(dir) = std::env::var("TEST_SCREENSHOTS") {
            let png = self.try_call(Method::GET, "screenshot", Value::Null).await.unwrap();
            std::fs::write(
                Path::new(&dir).join(format!("{name}.png")),
                BASE64_STANDARD.decode(png.as_str().unwrap()).unwrap(),
            )
            .unwrap();
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if let Some(group) = self.driver.pid() {
            let _ =
                std::process::Command::new("kill").args(["-s", "KILL", "--", &format!("-{group}")]).status();
        }
    }
}
