//! The owner's way back in: what they type, the pages that they see, and the ways past a lost factor.

mod apps;
mod breaches;
mod codes;
mod languages;
mod lost_factor;
mod pages;
mod tour;
mod typing;

use resetd_tests::rig::{Backend, Rig, Setup};
use resetd_tests::visitor::{Form, Page, Visitor};
use serde_json::Value;

const DONE: &str = "Your password has been changed";
const DEAD: &str = "This link no longer works";

fn site() -> Setup {
    Setup::new(Backend::Embedded).set("limits.account.max", 20)
}

/// With the built-in directory, which gets these rows.
async fn built_in(setup: Setup, csv: &str) -> Rig {
    let rig = setup.set("directory.url", Value::Null).start().await;
    std::fs::write(rig.path("accounts.csv"), csv).unwrap();
    rig.cli(&["accounts", "import", rig.path("accounts.csv").to_str().unwrap()]).await.success();
    rig
}

/// Returns the page after the form.
async fn ask(visitor: &Visitor, url: &str, typed: &str) -> Page {
    let page = visitor.get(url).await;
    let button = page.html.split_once("<button>").unwrap().1.split('<').next().unwrap();
    visitor.send(&page.form(button, &[("email", typed)])).await
}

fn choosing(page: &Page, password: &str) -> Form {
    page.form("Change the password", &[("new_password", password), ("confirm_password", password)])
}

fn count(rig: &Rig, event: &str) -> usize {
    rig.read(resetd_shared::log::Topic::Events).iter().filter(|record| record["event"] == event).count()
}

/// For events that are written after the answer is given.
async fn count_once_at(rig: &Rig, event: &str, least: usize) -> usize {
    resetd_tests::eventually(event, async || Some(count(rig, event)).filter(|count| *count >= least)).await
}
