//! `resetd explain`: what became of one person's recent requests.

use resetd_audit_sink::explain::{Inquiry, Person, Request};
use resetd_audit_sink::incident::AccountName;
use resetd_audit_sink::trail::fields::printable;
use resetd_base::config::Config;
use resetd_base::keys::{KeyRing, Purpose};
use resetd_model::records::look_up::Sought;

use crate::common::output::Json;
use crate::common::{installation, operator, who};

#[derive(clap::Args)]
#[command(mut_args(Json::help("Print a line of JSON for each request")))]
pub struct Options {
    /// An address, a user id or a user name
    who: AccountName,
    #[command(flatten)]
    json: Json,
}

pub async fn run(Options { who, json }: Options, config: &Config) -> anyhow::Result<()> {
    let log = installation::open_log(config)?;
    let pseudonyms = &KeyRing::load(&Purpose::Pseudonym.path(&config.keys_dir), Purpose::Pseudonym)?;
    let (name, operator) = (who.as_str(), &operator::name());
    let findings = who::look_up(Sought::Person(name.to_owned()), &log, config).await;
    let explanation = Inquiry { log: &*log, config, pseudonyms, operator, name, findings }.explain().await?;
    explanation
        .accounts
        .iter()
        .map(introduce)
        .chain(explanation.remarks)
        .try_for_each(|line| json.remark(&line))?;
    explanation.requests.into_iter().try_for_each(|mut request| {
        request.timeline.clear();
        let id = printable(request.correlation_id.as_deref().unwrap_or("no correlation id yet"));
        let heading = format!("\n{}  {}  {id}", request.requested_at, request.outcome.name());
        json.print(&request, [heading].into_iter().chain(tell(&request).map(|line| format!("  {line}"))))
    })
}

fn introduce(Person { user_id, address, notes, .. }: &Person) -> String {
    let address = address.as_ref().map(|address| format!(" ({address})")).unwrap_or_default();
    printable(format!("The account is {user_id}{address}. {}", notes.join(" ")).trim_end())
}

pub fn tell(request: &Request) -> impl Iterator<Item = String> {
    let reason = request.reason.as_ref().map(|reason| format!(" [{reason}]")).unwrap_or_default();
    let lines = [
        Some(format!("{}{reason}", request.explanation)),
        request.reply.as_ref().map(|reply| format!("The mail server's reply: {reply}")),
        Some(format!("Next: {}", request.next_step)),
    ];
    lines.into_iter().flatten().map(|line| printable(&line))
}
