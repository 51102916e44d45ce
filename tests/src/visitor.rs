//! A browser without a script: it keeps cookies, follows redirects and sends forms with their hidden fields.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use reqwest::RequestBuilder;
use url::Url;

use crate::http::{self, Answer};

#[derive(Clone)]
pub struct Visitor {
    client: reqwest::Client,
    pub headers: Vec<(&'static str, String)>,
    /// None if they are blocked.
    pub cookies: Option<Arc<Mutex<BTreeMap<String, String>>>>,
}

#[derive(Debug)]
pub struct Page {
    pub url: Url,
    pub status: u16,
    pub html: String,
}

#[derive(Clone, Debug)]
pub struct Form {
    action: Url,
    pub fields: BTreeMap<String, String>,
}

impl Default for Visitor {
    fn default() -> Self {
        Self {
            client: http::client(),
            headers: vec![("accept", "text/html".into())],
            cookies: Some(Arc::default()),
        }
    }
}

impl Visitor {
    pub fn with(mut self, header: &'static str, value: &str) -> Self {
        self.headers.push((header, value.to_owned()));
        self
    }

    pub fn without_cookies(self) -> Self {
        Self { cookies: None, ..self }
    }

    pub async fn get(&self, url: &str) -> Page {
        self.load(Url::parse(url).unwrap(), self.client.get(url)).await
    }

    pub async fn send(&self, form: &Form) -> Page {
        let fields: Vec<(&str, &str)> = form.fields.iter().map(|(name, value)| (&**name, &**value)).collect();
        self.load(form.action.clone(), http::form(self.client.post(form.action.clone()), &fields)).await
    }

    async fn load(&self, mut url: Url, mut request: RequestBuilder) -> Page {
        for _ in 0..5 {
            let answer = self.exchange(request).await;
            if answer.header("location").is_empty() {
                return Page { url, status: answer.status, html: answer.text };
            }
            url = url.join(answer.header("location")).unwrap();
            request = self.client.get(url.clone());
        }
        panic!("{url} keeps redirecting");
    }

    async fn exchange(&self, request: RequestBuilder) -> Answer {
        let request =
            self.headers.iter().fold(request, |request, (name, value)| request.header(*name, value));
        let Some(cookies) = &self.cookies else { return http::send(request).await };
        let kept: Vec<String> =
            cookies.lock().iter().map(|(name, value)| format!("{name}={value}")).collect();
        let answer = http::send(request.header("cookie", kept.join("; "))).await;
        for line in answer.headers.get_all("set-cookie") {
            let (name, value) = line.to_str().unwrap().split(';').next().unwrap().split_once('=').unwrap();
            cookies.lock().insert(name.to_owned(), value.to_owned());
        }
        answer
    }
}

fn attribute(tag: &str, name: &str) -> Option<String> {
    let value = tag.split('>').next()?.split_once(&format!(" {name}=\""))?.1.split('"').next()?;
    Some(
        value
            .replace("&quot;", "\"")
            .replace("&#39;", "'")
            .replace("&lt;", "<")
            .replace("&gt;", ">")
            .replace("&amp;", "&"),
    )
}

impl Page {
    /// Without its tags.
    pub fn text(&self) -> String {
        self.html.split('<').filter_map(|piece| Some(piece.split_once('>')?.1)).collect()
    }

    #[track_caller]
    pub fn says(&self, words: &str) -> &Self {
        assert!(self.text().contains(words), "no {words:?} in {} {}", self.status, self.html);
        self
    }

    /// The one with this button, filled in.
    #[track_caller]
    pub fn form(&self, button: &str, typed: &[(&str, &str)]) -> Form {
        let label = format!(">{button}<");
        let form = self
            .html
            .split("<form")
            .skip(1)
            .filter_map(|rest| rest.split("</form>").next())
            .find(|form| form.contains(&label));
        let form = form.unwrap_or_else(|| panic!("no button {button:?} in {}", self.html));
        let tags = form
            .split("<input")
            .skip(1)
            .chain(form.split("<button").skip(1).filter(|tag| tag.contains(&label)));
        let given = tags
            .filter_map(|tag| Some((attribute(tag, "name")?, attribute(tag, "value").unwrap_or_default())));
        let typed = typed.iter().map(|(name, value)| ((*name).to_owned(), (*value).to_owned()));
        Form {
            action: self.url.join(&attribute(form, "action").unwrap()).unwrap(),
            fields: given.chain(typed).collect(),
        }
    }

    /// Where the link with these words leads.
    pub fn link(&self, words: &str) -> Option<String> {
        let tag = self.html.split("<a").skip(1).find(|tag| tag.contains(&format!(">{words}</a>")))?;
        Some(self.url.join(&attribute(tag, "href")?).unwrap().into())
    }
}
