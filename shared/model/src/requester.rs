//! How detection tells one requester from another, without asking whether an account exists.

use crate::address::Address;
use crate::id::short_digest;
use crate::request::Subject;
use crate::typed;

/// On `reset.requested` events: the [`name`] of a request by user id or user name, which the event has only if the account exists.
pub const NAME_HEADER: &str = "resetd-name";
/// On the same events: the [`device_id`].
pub const DEVICE_HEADER: &str = "resetd-device";
/// On a command and on its mail order: for how many milliseconds the mail is to wait.
pub const HOLD_HEADER: &str = "resetd-hold";

pub const DEVICE_PREFIX: &str = "@device-";
const DEVICE_DIGITS: usize = 16;

/// What a request asked for, the same in every spelling.
pub fn name(subject: &Subject) -> String {
    match subject {
        Subject::Email(address) => mailbox(address),
        Subject::UserId(name) | Subject::Username(name) => {
            short_digest(typed::plain(name).trim().to_lowercase())
        }
    }
}

/// Many providers ignore dots and a `+tag`. Where one does not, two people count as one, which does no harm.
pub fn mailbox(address: &Address) -> String {
    let spelling =
        if address.expose().is_ascii() { address.lowercase() } else { address.cleaned().canonical() };
    let (local, domain) = spelling.split_once('@').unwrap_or_default();
    let untagged = local.split_once('+').map_or(local, |(untagged, _)| untagged);
    format!("{}@{domain}", untagged.replace('.', ""))
}

/// The start of a device's fingerprint.
pub fn device_id(fingerprint: &str) -> &str {
    fingerprint.get(..DEVICE_DIGITS).unwrap_or(fingerprint)
}

/// The subject of a rule about one device of one sender. Anybody can claim a device, so it binds no other sender.
pub fn device_subject(sender: &str, fingerprint: &str) -> String {
    format!("{DEVICE_PREFIX}{}-{sender}", device_id(&short_digest(device_id(fingerprint))))
}

/// Whose device it is, if this is a [`device_subject`].
pub fn caller_of_device(subject: &str) -> Option<&str> {
    let (id, caller) = subject.strip_prefix(DEVICE_PREFIX)?.split_once('-')?;
    (id.len() == DEVICE_DIGITS && id.bytes().all(|byte| byte.is_ascii_hexdigit())).then_some(caller)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_spellings_of_a_mailbox_are_one_name() {
        let of = |text: &str| mailbox(&Address::parse(text).unwrap());
        for spelling in [" ADA@Bücher.example", "a.d.a@xn--bcher-kva.example", "ada+7@BÜCHER.example"] {
            assert_eq!(of(spelling), "ada@xn--bcher-kva.example");
        }
        assert_ne!(of("adam@example.com"), of("ada@example.com"));
    }
}
