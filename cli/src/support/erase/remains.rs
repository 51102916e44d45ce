//! What an erasure did, and what it left. docs/erasure.md has the same list.

use humantime::format_duration;
use resetd_base::config::Config;

use super::gather::Sealed;

pub fn report(name: &str, has_account: bool, sealed: &Sealed, config: &Config) -> Vec<String> {
    let (is_kafka, is_builtin) = (!config.kafka.brokers.is_empty(), config.directory.url.is_none());
    let retention = format_duration(config.log.retention);
    let trail =
        config.audit.retention.map_or("for good".into(), |time| format!("for {}", format_duration(time)));
    let done = match sealed.erased_at {
        Some(time) => {
            format!("{name} was already erased at {time}. Anything that was left undone then is done now.")
        }
        None => format!(
            "{name} is erased: the secrets of {} sealed record(s) are destroyed. Their links are revoked, and their waiting reset mail is dropped.",
            sealed.erasable
        ),
    };
    let lines = [
        (true, done),
        (has_account && is_builtin, "The built-in directory has forgotten the account.".into()),
        (true, "What remains:".into()),
        (sealed.lasting > 0, format!(
            "- At least {} record(s) sealed by an earlier release, or while erasure was off, {trail}. `resetd audit reveal` refuses them, but audit-personal.key still opens them.",
            sealed.lasting
        )),
        (is_kafka, "- The secrets themselves, until Kafka has compacted the secrets topic: about a day with resetd's settings. Mirrors keep their own copies.".into()),
        (true, format!("- Their user id, address and IP addresses in the other topics, within their retention (`log.retention` is {retention}), and in tokens.sqlite for about a day, where their limit still counts. A notice that was already waiting is still sent.")),
        (true, format!("- The audit records, {trail}, with a pseudonym, a network, a browser and times. Whoever has pseudonym.key and knows the user id or address can still tell which they are.")),
        (true, "- Backups made before now, and files that resetd has set aside as *.replaced-* or *.corrupt-*, until you delete them. After restoring a backup, erase this person again.".into()),
        (true, "- What SIEMs, exports and segments hold, for as long as they keep it: the same records, whose sealed part needs the destroyed secrets too.".into()),
        (has_account && !is_builtin, "- The account in your directory, and any suspension, flag or waiver of it here. Delete it there, or its next request is recorded like anyone's.".into()),
    ];
    lines.into_iter().filter(|(applies, _)| *applies).map(|(_, line)| line).collect()
}
