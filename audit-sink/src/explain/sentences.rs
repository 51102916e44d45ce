//! Each kind of audit record as a sentence.

use resetd_model::reason::Reason;

use super::reasons;
use crate::trail::fields::{Fields, printable};

/// `{name}` is that field of the record. A part in square brackets is left out if its field is absent.
const SENTENCES: &[(&str, &str)] = &[
    ("reset.requested", "A reset was asked for[ from {ip}][ through {caller}]."),
    ("reset.failed", "It failed."),
    ("token.issued", "A link was made[, good until {expires_at}]."),
    ("token.validated", "The link was opened[ from {ip}]."),
    ("token.claim_extended", "The directory could not yet say whether the password had changed."),
    ("token.released", "The password did not change[: {reason}]."),
    ("token.revoked", "The link was revoked[: {reason}]."),
    ("token.reported", "The owner said \"this was not me\"."),
    ("code.accepted", "The right code was typed."),
    ("code.failed", "A wrong code was typed."),
    ("waiver.granted", "{operator} waived the second factor[ from {starts_at}][: {detail}]."),
    ("waiver.used", "The waiver was used."),
    ("waiver.cancelled", "The waiver was cancelled[ by {operator}]."),
    ("step_up.push_requested", "A prompt was sent to the owner's phone."),
    ("step_up.failed", "The second factor was wrong[: {factor}]."),
    ("factor.enrolled", "A second factor was added[: {factor}]."),
    ("factors.cleared", "{operator} removed the account's second factors."),
    ("receipt.revoked", "The page that follows the reset stopped working."),
    ("alert.raised", "An alert was raised[: {reason}][, about {subject}]."),
    ("alert.notified", "The alert was sent to the webhook."),
    ("alert.notification_failed", "The alert could not be sent to the webhook[: {detail}]."),
    ("playbook.applied", "The playbook took the step {step}[ on {subject}][, until {expires_at}]."),
    ("request.quarantined", "It was held in quarantine[ under {subject}]."),
    ("request.unquarantined", "It left quarantine[: {reason}]."),
    ("mail.waiting", "Its mail is waiting for its turn."),
    ("mail.resumed", "Its turn came."),
    ("campaign.started", "{operator} started a campaign[ for {count} account(s)]."),
    ("campaign.paused", "{operator} paused the campaign."),
    ("campaign.resumed", "{operator} resumed the campaign."),
    ("campaign.cancelled", "{operator} cancelled the campaign."),
    ("campaign.batch_queued", "{count} account(s) of the campaign are waiting."),
    ("campaign.batch_taken", "The turn came for {count} account(s) of the campaign."),
    ("campaign.batch_dropped", "{count} account(s) were dropped from the campaign."),
    ("notice.scheduled", "A notice about an incident was scheduled."),
    ("notice.queued", "The notice was handed to the mailer."),
    ("notice.skipped", "The notice was skipped, since the account cannot be mailed."),
    ("notice.sent", "The owner was sent a notice."),
    ("notice.failed", "A notice to the owner could not be sent."),
    ("account.flagged", "The account was flagged."),
    ("account.unflagged", "{operator} removed the account's flag."),
    ("account.suspended", "{operator} suspended the account."),
    ("account.restored", "{operator} restored the account."),
    ("limit.refunded", "The mail no longer counts against the account's limit."),
    ("password.changed", "The password was changed."),
    ("sessions.revocation_requested", "The directory is to sign the account out everywhere."),
    ("sessions.revocation_ordered", "{operator} ordered the account signed out everywhere."),
    ("sessions.revoked", "The account was signed out everywhere."),
    (
        "sessions.revocation_deferred",
        "The directory has not yet signed the account out[; the next try is at {retry_at}].",
    ),
    ("directory.gave_up", "A call to the directory was given up[: {step}][, {reason}]."),
    ("email.sent", "The mail server took the mail."),
    ("email.deferred", "The mail server did not take the mail yet[: {reply}]."),
    ("email.failed", "The mail could not be sent."),
    ("email.bounced", "A mail came back[: {reply}]."),
    ("email.complained", "The recipient marked a mail as spam."),
    ("email.delivered", "The recipient's server confirmed the mail."),
    ("address.suppressed", "No reset mail goes to this address[ until {expires_at}]."),
    ("address.reinstated", "The address gets mail again, since its mailbox works."),
    ("address.unsuppressed", "{operator} let the address have mail again."),
    ("suppression.lifted", "{operator} let the address have mail again."),
    ("requests.throttled", "{count} request(s) were refused at the edge[ from {network}][: {reason}]."),
    ("caller.added", "{operator} made a key for {caller}."),
    ("caller.rotated", "{operator} replaced the key of {caller}."),
    ("caller.revoked", "{operator} revoked the key of {caller}."),
    ("incident.paused", "{operator} paused all resets."),
    ("incident.resumed", "{operator} resumed resets."),
    ("incident.revoked_all", "{operator} revoked every link."),
    ("incident.attack", "{operator} demanded a CAPTCHA of everyone[ until {expires_at}]."),
    ("incident.restricted", "{operator} took the step {step}[ on {subject}][, until {expires_at}]."),
    ("incident.lifted", "{operator} lifted the restrictions[ on {subject}]."),
    ("incident.revoked", "{operator} revoked links[ that {caller} had asked for]."),
    ("incident.baseline_set", "{operator} set the baseline[ to {baseline} a minute]."),
    ("incident.notice_ordered", "{operator} ordered a notice[ to {count} account(s)]."),
    ("honey.added", "{operator} made it a honey account."),
    ("honey.removed", "{operator} made it an ordinary account again."),
    ("quarantine.released", "{operator} released what was held[ under {subject}]."),
    ("quarantine.discarded", "{operator} discarded what was held[ under {subject}]."),
    ("key.rotated", "{operator} added a key[: {detail}]."),
    ("key.retired", "{operator} retired a key[: {detail}]."),
    ("log.restored", "{operator} restored a backup[: {detail}]."),
    ("log.broken", "Kafka lost records[: {detail}]."),
    ("log.moved", "The installation moved to a copy of its topics[: {detail}]."),
    ("dlq.replayed", "{operator} replayed unreadable records[: {detail}]."),
    ("audit.revealed", "{operator} opened personal data[: {detail}]."),
    ("audit.checkpoint", "The trail was signed."),
    ("person.looked_up", "{operator} looked this person up."),
    ("person.erased", "{operator} erased this person[: {detail}]."),
    ("link.ordered", "{operator} sent a link."),
    ("console.signed_in", "{operator} signed in to the console[: {detail}]."),
];

pub fn is_known(event: &str) -> bool {
    SENTENCES.iter().any(|(name, _)| *name == event)
}

/// The kind of record that a misspelling most likely means.
pub fn nearest(event: &str) -> &'static str {
    let distance = |name: &&str| strsim::damerau_levenshtein(name, &event.to_lowercase());
    SENTENCES.iter().map(|(name, _)| *name).min_by_key(distance).unwrap_or_default()
}

/// Safe to print on a terminal, but not escaped for HTML.
pub fn of(record: &Fields) -> String {
    let event = record.event();
    let template = SENTENCES.iter().find(|(name, _)| *name == event).map(|(_, template)| *template);
    let Some(template) = template else { return printable(&format!("{event} {}", record.details())) };
    let mut sentence: String = template.split(['[', ']']).filter_map(|part| fill(part, record)).collect();
    let reason = record.text("reason").and_then(Reason::named).filter(|_| event.ends_with(".failed"));
    let more = match record.text("result") {
        Some("context_mismatch") => Some("It is not the device or network that asked, so it was refused."),
        Some("step_up_required") => Some("A second factor was asked for."),
        Some("wrong_factor") => Some("That second factor had been used before."),
        Some("too_many_attempts") => Some("There had been too many wrong second factors."),
        _ => reason.map(|reason| reasons::of(reason).0),
    };
    sentence.extend(more.map(|more| format!(" {more}")));
    printable(&sentence)
}

fn fill(part: &str, record: &Fields) -> Option<String> {
    let piece = |(index, piece): (usize, &str)| {
        if index % 2 == 0 {
            return Some(piece.to_owned());
        }
        let text =
            record.text(piece).map(str::to_owned).or_else(|| Some(record.0.get(piece)?.to_string()))?;
        Some(match piece {
            "reason" | "step" | "factor" => text.replace('_', " "),
            _ if piece.ends_with("_at") => format!("{} UTC", text.get(..16)?.replace('T', " ")),
            _ => text,
        })
    };
    part.split(['{', '}']).enumerate().map(piece).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn every_event_has_a_sentence() {
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/../shared/model/src/records/event.rs");
        let source = std::fs::read_to_string(source).unwrap();
        let names = source.split("#[serde(rename = \"").skip(1).filter_map(|rest| rest.split('"').next());
        let lacking: Vec<&str> = names.filter(|name| name.contains('.') && !is_known(name)).collect();
        assert_eq!(lacking, ["directory.answered"]);
    }

    #[test]
    fn a_field_is_only_ever_text() {
        let say = |record| of(&Fields(serde_json::from_value(record).unwrap()));
        assert_eq!(
            say(json!({"event": "reset.requested", "caller": "[{ip}]\u{1b}"})),
            "A reset was asked for through [{ip}]\\u{1b}."
        );
        assert_eq!(
            say(json!({"event": "token.revoked", "reason": "account_changed"})),
            "The link was revoked: account changed."
        );
        assert_eq!(say(json!({"event": "later.kind", "count": 2})), "later.kind count=2");
    }
}
