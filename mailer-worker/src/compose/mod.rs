//! From an order to the bytes of a message. The same order always gives the same Message-ID and links.

mod dkim;
mod extra_headers;
mod headers;
mod render_cache;
mod sender;
pub mod templates;

use std::collections::BTreeMap;

use lettre::message::header::{ContentTransferEncoding, ContentType};
use lettre::message::{Body, MultiPart, SinglePart};
use resetd_base::config::Config;
use resetd_base::keys::Purpose;
use resetd_model::feedback::{MailRef, ReportClaims};
use resetd_model::records::Envelope;
use resetd_model::records::incident::Period;
use resetd_model::records::mail::{Content, Mail};
use resetd_model::records::pacing::LinkTerms;
use resetd_model::wishes::Look;
use resetd_runtime::app::App;
use resetd_runtime::feedback::Feedback;
use resetd_runtime::keys::{Keys, Sealer};

pub use self::dkim::DkimKey;
pub use self::headers::Headers;
use self::headers::Heading;
use self::render_cache::RenderCache;
pub use self::sender::{Sender, for_smtp};
use self::templates::{Templates, Values};
use crate::smtp::Letter;

pub struct Composer {
    sealer: Sealer,
    feedback: Feedback,
    /// By app. That of requests which name none has the empty name.
    stationery: BTreeMap<String, Stationery>,
}

/// All that differs from one app's mail to another's.
struct Stationery {
    sender: Sender,
    config: Config,
    cache: RenderCache,
    headers: Headers,
    dkim: Vec<DkimKey>,
}

impl Stationery {
    fn new(config: &Config, app: Option<&str>) -> anyhow::Result<Self> {
        Ok(Self {
            sender: Sender::new(&config.mail)?,
            config: config.clone(),
            cache: RenderCache::new(Templates::load_for(config, app)?),
            headers: Headers::new(&config.mail)?,
            dkim: DkimKey::load_all(&config.mail.dkim)?,
        })
    }
}

impl Composer {
    pub fn new(app: &App) -> anyhow::Result<Self> {
        app.config.public_base()?;
        Ok(Self {
            stationery: app.config.each_app(Stationery::new)?,
            sealer: Sealer(Keys::follow(app, Purpose::Mail)?),
            feedback: Feedback(Keys::follow(app, Purpose::Report)?),
        })
    }

    /// That of `mail.from`.
    pub fn domain(&self) -> &str {
        self.stationery[""].sender.domain()
    }

    /// An app that has left the configuration still gets its mail, in the common look.
    fn stationery(&self, look: &Look) -> &Stationery {
        self.stationery.get(look.app.as_deref().unwrap_or_default()).unwrap_or_else(|| {
            tracing::warn!(app = look.app, "a mail is for an app that is not in this mailer's `apps`");
            &self.stationery[""]
        })
    }

    /// For the record of a mail that has ended. It may have left before its key was retired.
    #[expect(clippy::disallowed_methods, reason = "this id is only recorded, never sent")]
    pub fn message_id(&self, order: &Envelope<impl AsRef<Mail>>) -> String {
        let mail = order.body.as_ref();
        let sender = &self.stationery(&Look::unpack(mail.locale.as_deref())).sender;
        self.feedback.message_id(&reference(order), &mail.to, sender.domain())
    }

    pub fn compose(
        &self,
        order: &Envelope<impl AsRef<Mail>>,
        terms: Option<&LinkTerms>,
    ) -> anyhow::Result<Letter> {
        let (mail, needs_support) = (order.body.as_ref(), terms.is_some_and(|terms| terms.needs_support));
        let look = Look::unpack(mail.locale.as_deref());
        let Stationery { sender, config, cache, headers, dkim } = self.stationery(&look);
        let open = |sealed: &str| -> anyhow::Result<String> {
            Ok(String::from_utf8(self.sealer.open(sealed, &Mail::sealing_context(&mail.jti, &mail.to))?)?)
        };
        let link_to = |sealed: &str| open(sealed).map(|token| templates::reset_link(config, &token));
        let lifetime = Period { from: order.at, to: mail.expires_at };
        let (name, period, link) = match &mail.content {
            _ if needs_support => ("help", lifetime, String::new()),
            Content::Reset { sealed_token } => ("reset", lifetime, link_to(sealed_token)?),
            Content::Campaign { sealed_token } => ("campaign", lifetime, link_to(sealed_token)?),
            Content::Code { sealed_code } => ("code", lifetime, open(sealed_code)?),
            Content::PasswordChanged => ("changed", lifetime, String::new()),
            Content::FactorAdded => ("enrolled", lifetime, String::new()),
            Content::FactorsCleared => ("cleared", lifetime, String::new()),
            Content::Incident(period) => ("incident", *period, String::new()),
            // The mail gives whole minutes, and must not name one before the start.
            Content::Waiver(period) => (
                "waiver",
                Period { from: period.from + std::time::Duration::from_millis(59_999), ..*period },
                String::new(),
            ),
        };
        let claims = ReportClaims { sub: order.key().to_owned(), mail: reference(order) };
        let report_link = templates::report_link(config, &self.feedback.try_report_value(&claims, &look)?);
        let language = cache.templates.catalog.choose(mail.locale.as_deref());
        let values =
            Values { language, link, report_link, ordered_at: order.at, expires_at: mail.expires_at };
        let words = cache.encode(name, period, &values)?;

        let (from, to) = (sender.return_path.clone(), for_smtp(&mail.to));
        let mut text = headers.write(&Heading {
            from: &sender.from,
            to: &to,
            subject: &words.subject,
            date: order.at,
            message_id: &self.feedback.try_message_id(&reference(order), &mail.to, sender.domain())?,
            correlation_id: &order.correlation_id,
            language,
            follows_another: terms.is_some_and(|terms| terms.follows_another),
        })?;
        let parts = MultiPart::alternative().singlepart(part(ContentType::TEXT_PLAIN, words.text));
        text.push_str(str::from_utf8(
            &parts.singlepart(part(ContentType::TEXT_HTML, words.html)).formatted(),
        )?);
        let signatures = dkim.iter().map(|key| key.header_for(text.as_bytes()));
        let signatures = signatures.collect::<anyhow::Result<String>>()?;
        text.insert_str(0, &signatures);
        Ok(Letter { from, to, text })
    }
}

fn reference(order: &Envelope<impl AsRef<Mail>>) -> MailRef {
    let mail = order.body.as_ref();
    MailRef {
        kind: mail.kind(),
        jti: mail.jti.clone(),
        correlation_id: order.correlation_id.clone(),
        iat: order.at.seconds(),
    }
}

fn part(kind: ContentType, encoded: Vec<u8>) -> SinglePart {
    let body = Body::dangerous_pre_encoded(encoded, ContentTransferEncoding::QuotedPrintable);
    SinglePart::builder().header(kind).body(body)
}

#[cfg(test)]
#[allow(clippy::disallowed_methods, reason = "these keys are never retired")]
mod tests {
    use std::path::Path;

    use mail_parser::MessageParser;
    use resetd_base::config;
    use resetd_base::keys::KeyRing;
    use resetd_model::address::Address;
    use resetd_model::claims::Context;
    use resetd_model::id::random_id;
    use resetd_model::time::Timestamp;
    use resetd_runtime::tokens::Tokens;
    use secrecy::ExposeSecret;

    use super::*;

    type Job = Envelope<Box<Mail>>;

    fn composer(from: &str) -> Composer {
        let toml = format!("public_url = 'https://id.example.com'\nmail.from = {from:?}");
        Composer {
            sealer: Sealer(KeyRing::generate().into()),
            feedback: Feedback(KeyRing::generate().into()),
            stationery: Config::parse(&toml, [], Path::new("")).unwrap().each_app(Stationery::new).unwrap(),
        }
    }

    fn job(composer: &Composer, to: &str, correlation_id: &str) -> Job {
        let (jti, to) = (random_id(), Address::parse(to).unwrap());
        let content = Content::Reset {
            sealed_token: composer.sealer.seal(b"v1.a.b", &Mail::sealing_context(&jti, &to)),
        };
        let mail = Mail { jti, to, locale: None, expires_at: Timestamp(600_000), content, origin: None };
        Job::new(correlation_id, Some("user-4711"), Timestamp(0), Box::new(mail))
    }

    /// Mail clients drop punctuation from the end of a link, and run one into the words beside it.
    #[test]
    fn each_of_10_000_links_ends_in_a_letter_or_digit_on_a_line_of_its_own() {
        let (composer, tokens) = (composer("a@example.com"), Tokens::hmac(KeyRing::generate().into()));
        let Stationery { config, cache, .. } = &composer.stationery[""];
        let languages: Vec<&str> = cache.templates.catalog.languages().collect();
        for number in 0..10_000 {
            let token = tokens
                .mint(&format!("user{number}"), &random_id(), Timestamp(0), Context::default())
                .unwrap();
            let report = composer.feedback.report_value(&ReportClaims {
                sub: number.to_string(),
                mail: reference(&job(&composer, "a@example.com", "c")),
            });
            let links = [
                templates::reset_link(config, token.expose_secret()),
                templates::report_link(config, &report.unwrap()),
            ];
            let [link, report_link] = links.clone();
            let values =
                Values { link, report_link, ..Values::sample(config, languages[number % languages.len()]) };
            let text = cache.templates.render(resetd_model::feedback::MailKind::Reset, &values).unwrap().text;
            for link in links {
                assert!(
                    link.ends_with(|c: char| c.is_ascii_alphanumeric())
                        && text.lines().any(|line| line == link),
                    "{text}"
                );
            }
        }
    }

    #[test]
    fn nothing_can_add_a_header_and_the_body_says_nothing_of_the_account() {
        let composer = composer("\"Jörg, Inc.\" <hilfe@bücher.example>");
        let bytes = composer
            .compose(&job(&composer, "ada@bücher.example", "c\r\nBcc: eve@example.net\0"), None)
            .unwrap()
            .text
            .into_bytes();
        let message = MessageParser::new().parse(&bytes).unwrap();
        assert!(
            message.bcc().is_none() && bytes.iter().all(|byte| matches!(byte, b' '..=b'~' | b'\r' | b'\n'))
        );
        let from = message.from().unwrap().first().unwrap();
        assert_eq!((from.name(), from.address()), (Some("Jörg, Inc."), Some("hilfe@xn--bcher-kva.example")));
        for body in [message.body_text(0).unwrap(), message.body_html(0).unwrap()] {
            assert!(!body.contains("ada@") && !body.contains("user-4711"));
        }
    }

    #[test]
    fn a_job_that_was_readdressed_cannot_be_opened() {
        let composer = composer("a@example.com");
        let mut job = job(&composer, "ada@example.com", "c");
        job.body.to = Address::parse("eve@example.net").unwrap();
        assert!(composer.compose(&job, None).is_err());
    }

    #[test]
    fn a_quoted_sender_is_refused_rather_than_rewritten() {
        let config = config::Mail { from: Some("\"no reply\"@example.com".into()), ..Default::default() };
        assert!(Sender::new(&config).err().unwrap().to_string().contains("`mail.from`"));
    }
}
