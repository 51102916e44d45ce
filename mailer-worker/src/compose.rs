//! From a mail job to the bytes of a message. The same job always gives the same Message-ID and link.

use anyhow::{Context, ensure};
use lettre::Message;
use lettre::message::header::{ContentTransferEncoding, ContentType, HeaderName, HeaderValue};
use lettre::message::{Mailbox, MultiPart, SinglePart};
use minijinja::{Environment, context};
use resetd_shared::config::Config;
use resetd_shared::keys::{KeyRing, Purpose, Sealer};
use resetd_shared::records::mail::{Content, Mail};

use crate::outbox::Job;
use crate::smtp::Letter;

const TEMPLATES: [(&str, &str); 4] = [
    ("reset.txt", include_str!("../templates/reset.txt")),
    ("reset.html", include_str!("../templates/reset.html")),
    ("changed.txt", include_str!("../templates/changed.txt")),
    ("changed.html", include_str!("../templates/changed.html")),
];

pub struct Composer {
    from: Mailbox,
    link_template: String,
    sealer: Sealer,
    templates: Environment<'static>,
}

impl Composer {
    pub fn new(config: &Config) -> anyhow::Result<Self> {
        let from = config.mail.from.as_deref().context("`mail.from` is not set")?;
        let link_template = match &config.mail.link_template {
            Some(template) => template.clone(),
            None => format!("{}/reset?token={{token}}", config.public_base()?),
        };
        ensure!(link_template.ends_with("{token}"), "`mail.link_template` must end in {{token}}");
        let mut templates = Environment::new();
        for (name, source) in TEMPLATES {
            templates.add_template(name, source)?;
        }
        Ok(Self {
            from: from.parse().context("`mail.from` must be an address, or `Name <address>`")?,
            link_template,
            sealer: Sealer(KeyRing::load(&config.keys_dir, Purpose::Mail)?),
            templates,
        })
    }

    pub fn domain(&self) -> &str {
        self.from.email.domain()
    }

    pub fn message_id(&self, job: &Job) -> String {
        format!("<{}@{}>", job.id, self.domain())
    }

    pub fn compose(&self, job: &Job) -> anyhow::Result<Letter> {
        let mail = &job.body.mail;
        let (name, subject, link) = match &mail.content {
            Content::Reset { sealed_token } => {
                let token = self.sealer.open(sealed_token, &Mail::sealing_context(&mail.jti, &mail.to))?;
                (
                    "reset",
                    "Reset your password",
                    self.link_template.replace("{token}", str::from_utf8(&token)?),
                )
            }
            Content::PasswordChanged => ("changed", "Your password was changed", String::new()),
        };
        let values =
            context! { link => link, minutes => mail.expires_at.since(job.at).as_secs().div_ceil(60) };
        let part = |extension: &str, kind: ContentType| -> anyhow::Result<SinglePart> {
            let body = self.templates.get_template(&format!("{name}.{extension}"))?.render(&values)?;
            Ok(SinglePart::builder().header(kind).header(ContentTransferEncoding::QuotedPrintable).body(body))
        };
        let (local, domain) = mail.to.smtp_parts();
        let (from, to) = (self.from.email.clone(), lettre::Address::new_dangerous(local, domain));
        let message = Message::builder()
            .envelope(lettre::address::Envelope::new(Some(from.clone()), vec![to.clone()])?)
            .from(self.from.clone())
            .to(to.clone().into())
            .subject(subject)
            .date(job.at.system_time())
            .message_id(Some(self.message_id(job)))
            .raw_header(HeaderValue::new(
                HeaderName::new_from_ascii_str("X-Correlation-ID"),
                job.correlation_id.clone(),
            ))
            .multipart(
                MultiPart::alternative()
                    .singlepart(part("txt", ContentType::TEXT_PLAIN)?)
                    .singlepart(part("html", ContentType::TEXT_HTML)?),
            )?;
        Ok(Letter { from, to, bytes: message.formatted() })
    }
}
