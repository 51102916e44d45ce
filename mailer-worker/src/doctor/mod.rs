//! `resetd mail doctor`: will receivers trust this mail, and if not, what is there to fix?

mod dns;
mod records;
mod relays;

use std::net::{IpAddr, SocketAddr};

use resetd_base::config::Config;
pub use resetd_base::finding::{Finding, Level};

use self::dns::Dns;
use self::relays::Rehearsal;
use crate::compose::templates::Templates;
use crate::compose::{DkimKey, Headers, Sender};

/// An error is a setting that the mailer would not start with.
pub async fn examine(
    config: &Config,
    server: Option<SocketAddr>,
    sending_ips: &[IpAddr],
) -> anyhow::Result<Vec<Finding>> {
    Templates::load(config)?;
    let (sender, keys, dns) =
        (Sender::new(&config.mail)?, DkimKey::load_all(&config.mail.dkim)?, Dns::new(server)?);
    Headers::new(&config.mail)?;
    let rehearsal = Rehearsal::new(config, &sender)?;
    let policy = dns.dmarc(sender.domain()).await;
    let dmarc = policy.as_ref().map(|policy| records::dmarc(policy, &sender, &keys)).map_err(Clone::clone);
    let is_enforced = policy.as_ref().is_ok_and(records::is_enforced);
    let (spf, dkim, bimi, smtp) = tokio::join!(
        records::spf(&dns, &sender, sending_ips),
        records::dkim(&dns, &keys),
        records::bimi(&dns, sender.domain(), config.mail.bimi_selector.as_deref(), is_enforced),
        rehearsal.run(),
    );
    let mut findings = Vec::new();
    for (subject, notes) in
        [("SPF", spf), ("DKIM", dkim), ("DMARC", dmarc), ("BIMI", bimi), ("SMTP", Ok(smtp))]
    {
        let notes =
            notes.unwrap_or_else(|error| vec![(Level::Fix, format!("{error}; try again, or use --dns"))]);
        findings.extend(notes.into_iter().map(|(level, text)| Finding { level, subject, text }));
    }
    Ok(findings)
}

/// As [`examine`], without asking the DNS, and for each app too.
pub async fn examine_relays(config: &Config) -> anyhow::Result<Vec<Finding>> {
    let senders = config.each_app(|own, _| {
        Templates::load(own)?;
        DkimKey::load_all(&own.mail.dkim)?;
        Headers::new(&own.mail)?;
        Sender::new(&own.mail)
    })?;
    let (mut notes, mut tried) = (Vec::new(), Vec::new());
    for (app, sender) in &senders {
        let addresses = (&sender.from.email, &sender.return_path);
        if !tried.contains(&addresses) {
            tried.push(addresses);
            let named =
                |text: String| if app.is_empty() { text } else { format!("for `apps.{app}`: {text}") };
            notes.extend(
                Rehearsal::new(config, sender)?
                    .run()
                    .await
                    .into_iter()
                    .map(|(level, text)| (level, named(text))),
            );
        }
    }
    Ok(notes.into_iter().map(|(level, text)| Finding { level, subject: "SMTP", text }).collect())
}
