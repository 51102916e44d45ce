//! `resetd erase`: destroying one person's sealed data, and saying what remains.

mod gather;
mod remains;

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use resetd_audit_sink::incident::{self, AccountName, Justification, Match};
use resetd_audit_sink::trail::events::record_and_await;
use resetd_audit_sink::trail::fields::printable;
use resetd_audit_sink::trail::personal::BY_ERASURE;
use resetd_base::config::Config;
use resetd_log::Log;
use resetd_model::id::random_id;
use resetd_model::records::control::{List, Setting, Waiver};
use resetd_model::records::event::{Event, Fact};
use resetd_model::records::incident::Acted;
use resetd_model::rule::{Rule, RuleKind};
use resetd_model::time::{DAY, Timestamp};
use resetd_model::topic::{Outgoing, Topic};
use resetd_runtime::control::ControlState;
use resetd_runtime::stage::AUDIT;

use self::gather::{Keys, Person, Sealed};
use crate::common::{installation, operator, who};

const APPENDS_AT_ONCE: usize = 500;

#[derive(clap::Args)]
pub struct Options {
    /// An address or a user id
    who: AccountName,
    /// Why, such as a ticket's number. It goes into the trail in the clear, so leave the person's name out
    #[arg(long, value_name = "TEXT")]
    reason: Justification,
    /// How long the audit sink may take to record this command
    #[arg(long, default_value = "30s", value_parser = humantime::parse_duration, value_name = "DURATION")]
    wait: Duration,
}

pub async fn run(Options { who, reason, wait }: Options, config: &Config) -> anyhow::Result<()> {
    let (log, found) = (installation::open_log(config)?, who::find(&who, config).await?);
    if let Match::Unknown(why) = &found {
        bail!("nobody was erased, since the directory could not be asked whom that name means: {why}");
    }
    let (log, keys) = (&*log, Keys::load(config)?);
    let person = Person::identify(&who, &found, &keys, log, config).await?;
    let words = reason.as_str().to_lowercase();
    ensure!(
        person.addresses.iter().all(|address| !words.contains(&address.lowercase())),
        "nobody was erased: --reason has their address in it, and the trail would keep that for good"
    );
    let before = Sealed::of(&person, &keys, log, config)?;
    let is_known = matches!(found, Match::Account(_)) || before.is_named;
    ensure!(
        is_known,
        "nobody was erased: neither the directory nor the audit trail knows {}",
        found.describe(&who)
    );

    ensure!(
        log.is_running(AUDIT.name).ok().flatten() != Some(false),
        "nobody was erased: no audit sink is running to record it"
    );
    // First, so that the mailer drops their waiting mail, and the sink does not seal their name into what follows.
    let (now, lasts) = (Timestamp::now(), config.log.retention.max(DAY));
    let revocation =
        |id: &String| Setting::Rule(Rule::new(RuleKind::RevokeAccount, id, now, now + lasts, BY_ERASURE));
    for user_id in &person.user_ids {
        let revoked = Fact::Revoked(Acted { operator: operator::name(), ..Acted::default() });
        incident::change(log, Some(user_id), revoked, [revocation(user_id).outgoing(now)]).await?;
    }
    let is_audited = record_and_await(log, &events(&person, &reason), wait).await?;
    ensure!(
        is_audited,
        "no audit sink recorded the erasure within --wait, so it is not finished; run it again once one runs"
    );
    let sealed = Sealed::of(&person, &keys, log, config)?;
    let is_builtin = config.directory.url.is_none();
    let tombstones = sealed
        .secrets
        .iter()
        .map(|(partition, id)| Outgoing::tombstone(Topic::Secrets, id).in_partition(*partition));
    let records: Vec<Outgoing> = tombstones.chain(listings(&person, is_builtin, log)?).collect();
    let finishing = async {
        for chunk in records.chunks(APPENDS_AT_ONCE) {
            for acknowledgement in chunk.iter().map(|record| log.append(record.clone())).collect::<Vec<_>>() {
                acknowledgement.wait().await?;
            }
        }
        log.scrub()?;
        // Last, since only the directory ties their id and their address together for another try.
        for user_id in person.user_ids.iter().filter(|_| is_builtin) {
            installation::open_builtin_directory(config)?.forget(user_id).await?;
        }
        anyhow::Ok(())
    };
    finishing.await.context("the erasure is not finished; run it again")?;
    let sealed = Sealed { erased_at: before.erased_at, ..sealed };
    let lines = remains::report(&found.describe(&who), matches!(found, Match::Account(_)), &sealed, config);
    Ok(lines.iter().try_for_each(|line| writeln!(std::io::stdout(), "{}", printable(line)))?)
}

/// Together they name each of the person's accounts and addresses.
fn events(person: &Person, reason: &Justification) -> Vec<Event> {
    let (id, now) = (random_id(), Timestamp::now());
    let event = |index: usize| {
        let address = person.addresses.get(index).map(|address| address.cleaned().digest());
        let fact = Fact::Erased { operator: operator::name(), detail: reason.as_str().to_owned(), address };
        Event::new(&id, person.user_ids.get(index).map(String::as_str), now, fact)
    };
    (0..person.user_ids.len().max(person.addresses.len())).map(event).collect()
}

/// Removes them from the control topic. An account that lives on in another directory keeps what protects it.
fn listings(person: &Person, is_gone: bool, log: &dyn Log) -> anyhow::Result<Vec<Outgoing>> {
    let (control, now, mut removals) = (ControlState::read(log)?, Timestamp::now(), Vec::new());
    let digests = person.addresses.iter().map(|address| (List::Suppressed, address.digest()));
    let flags = person.user_ids.iter().filter(|_| is_gone).map(|id| (List::Flagged, id.clone()));
    let listed = digests.chain(flags).filter(|(list, member)| control.is_listed(*list, member, now));
    removals.extend(listed.map(|(list, member)| list.removal(&member)));
    for user_id in person.user_ids.iter().filter(|_| is_gone) {
        removals.extend(
            control.rules.find(RuleKind::Suspend, user_id, now).map(|rule| rule.kind.removal(user_id)),
        );
        removals.extend(control.waiver(user_id, now).map(|_| Waiver::removal(user_id)));
    }
    Ok(removals)
}
