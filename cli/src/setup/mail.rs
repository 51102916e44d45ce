//! `resetd mail preview` and `doctor`.

use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::Context;
use clap::builder::PossibleValuesParser;
use resetd_base::config::Config;
use resetd_mailer_worker::doctor;
use resetd_mailer_worker::templates::{Templates, Values, all_mails};

use crate::common::output::Json;
use crate::setup::findings;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Render the mails with sample links, as text on standard output or into a folder
    Preview {
        /// Only this language [default: all with --out, otherwise `brand.language`]
        #[arg(long, value_name = "TAG")]
        locale: Option<String>,
        /// Write a .txt and an .html file for each mail and language here
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
        /// Which mails
        #[arg(long = "mail", value_name = "NAME", value_delimiter = ',', default_values = ["reset", "changed"],
            value_parser = PossibleValuesParser::new(all_mails()))]
        mails: Vec<String>,
        /// As this one of `apps` has them
        #[arg(long, value_name = "NAME")]
        app: Option<String>,
    },
    /// Check the SPF, DKIM, DMARC and BIMI records and that each relay would take a mail; sends no mail
    #[command(mut_args(Json::help(Json::ONE_OBJECT)))]
    Doctor {
        /// Ask this DNS server instead of the system's
        #[arg(long, value_name = "IP:PORT")]
        dns: Option<SocketAddr>,
        /// An address that your relay sends from, to test SPF with; repeat for several
        #[arg(long = "sending-ip", value_name = "IP")]
        sending_ips: Vec<IpAddr>,
        /// For the sender of this one of `apps`
        #[arg(long, value_name = "NAME")]
        app: Option<String>,
        #[command(flatten)]
        recipient: Recipient,
        #[command(flatten)]
        json: Json,
    },
}

// The flag of both doctors. A doc comment would become their help.
#[derive(clap::Args)]
pub struct Recipient {
    /// Ask each relay whether it would take mail for this address; none is sent [default:
    /// `mail.doctor_recipient`, else one at another domain]
    #[arg(long, value_name = "ADDRESS")]
    recipient: Option<String>,
}

impl Recipient {
    pub fn apply(self, mut config: Config) -> Config {
        config.mail.doctor_recipient = self.recipient.or(config.mail.doctor_recipient);
        config
    }
}

pub async fn run(command: Command, config: &Config) -> anyhow::Result<()> {
    match command {
        Command::Preview { locale, out, mails, app } => {
            preview(config, app.as_deref(), &mails, locale.as_deref(), out)
        }
        Command::Doctor { dns, sending_ips, app, recipient, json } => findings::report(
            &doctor::examine(&recipient.apply(config.for_app(app.as_deref())?), dns, &sending_ips).await?,
            json,
        ),
    }
}

fn preview(
    config: &Config,
    app: Option<&str>,
    mails: &[String],
    locale: Option<&str>,
    folder: Option<PathBuf>,
) -> anyhow::Result<()> {
    let config = &config.for_app(app)?;
    let templates = Templates::load_for(config, app)?;
    let all: Vec<&str> = templates.catalog.languages().collect();
    let languages = match (locale, &folder) {
        (Some(tag), _) => vec![
            templates.catalog.find(tag).with_context(|| format!("the languages are {}", all.join(", ")))?,
        ],
        (None, Some(_)) => all,
        (None, None) => vec![templates.catalog.choose(None)],
    };
    let mut out = std::io::stdout().lock();
    for (language, name) in languages.into_iter().flat_map(|tag| mails.iter().map(move |mail| (tag, mail))) {
        let mail = templates.sample(name, &Values::sample(config, language))?;
        let Some(folder) = &folder else {
            writeln!(out, "Subject: {}\n\n{}\n", mail.subject, mail.text)?;
            continue;
        };
        for (extension, body) in [("txt", mail.text), ("html", mail.html)] {
            let path = folder.join(format!("{name}.{language}.{extension}"));
            std::fs::create_dir_all(folder)
                .and_then(|()| std::fs::write(&path, body))
                .with_context(|| format!("cannot write {}", path.display()))?;
            writeln!(out, "{}", path.display())?;
        }
    }
    Ok(())
}
