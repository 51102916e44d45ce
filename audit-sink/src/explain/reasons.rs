//! Each reason for a failure, as support would tell it.

use resetd_model::reason::Reason;

/// What happened, and what to do next.
pub fn of(reason: Reason) -> (&'static str, &'static str) {
    match reason {
        Reason::UnknownAccount => (
            "No account has this name, so nothing was sent.",
            "Check the spelling, and ask which other address they may have signed up with.",
        ),
        Reason::DisabledAccount => (
            "The directory says that this account cannot be reset.",
            "If it should work, have it enabled in the directory. Then send them a link.",
        ),
        Reason::InvalidAddress => (
            "The account has no address that mail can go to.",
            "Have its address corrected in the directory. Then send them a link.",
        ),
        Reason::TooManyAccounts => (
            "More than five accounts have this address, and only the first five were mailed.",
            "Find the account by its user id, and send it a link.",
        ),
        Reason::Malformed => (
            "The app published something that is not a request.",
            "Tell the team whose app sent it. `resetd dlq list` has the record.",
        ),
        Reason::Unsigned => (
            "The app published the request without the signature that is required.",
            "Tell the team whose app sent it.",
        ),
        Reason::BadSignature => (
            "The request's signature was wrong, or made with a key that is not known.",
            "Tell the team whose app sent it.",
        ),
        Reason::Forbidden => (
            "The app's key is not allowed to ask for resets.",
            "Give that app a key with the `request` scope.",
        ),
        Reason::Duplicate => (
            "The app sent the same request twice, and only the first counts.",
            "Look at the earlier request.",
        ),
        Reason::Stale => (
            "The request was too old by the time it was read.",
            "Have them ask again. If it recurs, have an operator look at `resetd status`.",
        ),
        Reason::AccountLimit => (
            "The account had already been sent as many mails as it may have, or one had only just been sent.",
            "Have them use the newest mail. If they have none that works, send them a link.",
        ),
        Reason::Suppressed => (
            "An earlier mail to this address bounced, so no more are sent to it.",
            "Once the mailbox works again, lift the suppression (`resetd mail unsuppress`) and send them a link.",
        ),
        Reason::AccountChanged => (
            "The account's password or address changed while the request waited.",
            "If they still need a reset, have them ask again.",
        ),
        Reason::BacklogFull => (
            "The app that asked already had too much mail waiting.",
            "Send them a link, and tell an operator.",
        ),
        Reason::IpLimit => (
            "Too many requests had come from their IP address.",
            "`resetd incident status ADDRESS` shows the limits on their IP address, and `resetd incident lift ADDRESS` ends them.",
        ),
        Reason::SubnetLimit => (
            "Too many requests had come from their network.",
            "`resetd incident status ADDRESS` shows the limits on their IP address, and `resetd incident lift ADDRESS` ends them.",
        ),
        Reason::ListedLimit => (
            "Their network is on a reputation list, and too many requests had come from it.",
            "Have them ask from another network, or without a VPN. Or send them a link.",
        ),
        Reason::CallerLimit => (
            "The app was sending requests faster than it may.",
            "Have them ask again. If it recurs, tell the app's team.",
        ),
        Reason::CaptchaLimit => {
            ("Too many CAPTCHAs had come from their IP address.", "Have them wait a minute and ask again.")
        }
        Reason::RedeemLimit => (
            "Too many links that do not work had been tried from their IP address.",
            "Have them wait a minute, and open the link in the newest mail.",
        ),
        Reason::LinkLimit => {
            ("The link was opened too often in a short time.", "Have them wait a minute and open it again.")
        }
        Reason::OtherLimit => {
            ("A limit on the rate of requests refused it.", "Have them wait a minute and ask again.")
        }
        Reason::Probation => (
            "Their IP address had kept asking past its limit, and now needs a CAPTCHA.",
            "Have them use the reset form, which can solve one.",
        ),
        Reason::CaptchaRequired => (
            "Every request without an app's key needed a CAPTCHA, and this had none.",
            "Have them use the reset form, which can solve one.",
        ),
        Reason::Paused => (
            "All resets were paused.",
            "Once an operator has resumed them (`resetd incident resume`), have them ask again.",
        ),
        Reason::Suspended => (
            "The account was suspended, so it could not be reset.",
            "Find out why. If that is settled, an admin can restore it (`resetd accounts restore`).",
        ),
        Reason::NetworkBlocked => (
            "Their network was blocked after an attack, and the request had no CAPTCHA.",
            "Have them use the reset form, which can solve one. Or send them a link.",
        ),
        Reason::HoneyAccount => (
            "The account is a decoy, which nobody should ask for.",
            "Do not help with this account. Tell security who is asking.",
        ),
        Reason::QuarantineDiscarded => (
            "The request was held during an attack, and then discarded.",
            "Check who they are, then send them a link.",
        ),
        Reason::QuarantineLapsed => (
            "The request was held during an attack, and nobody released it in time.",
            "Check who they are, then send them a link.",
        ),
        Reason::CampaignCancelled => {
            ("It was part of a campaign that was cancelled.", "They can ask for a reset as usual.")
        }
        Reason::Unauthorized => ("The app used a key that is not known.", "Tell the team whose app sent it."),
        Reason::InvalidToken => (
            "The link had expired, been used or been revoked.",
            "Have them use the newest mail, or ask again.",
        ),
        Reason::InvalidCode => (
            "The code was wrong or too old.",
            "Have them ask again, and type the new code on the device that asked.",
        ),
        Reason::InvalidReport => (
            "The \"this was not me\" link was damaged or too old.",
            "If they did not ask for the reset, revoke the account's links.",
        ),
        Reason::StrayLink => (
            "A link that does not work was opened, perhaps by a scanner or another site.",
            "Nothing: it is held against nobody.",
        ),
        Reason::UnmatchedReport => (
            "A bounce or a complaint came about a mail that resetd did not send.",
            "Nothing, unless it recurs: then have an operator check the provider's webhook.",
        ),
        Reason::RecipientRefused => (
            "The mail server said that it takes no mail for this address.",
            "Read the server's reply. Have the mailbox mended, or the address corrected in the directory.",
        ),
        Reason::MessageRefused => (
            "The mail server refused the message itself.",
            "Give the server's reply to an operator, who can run `resetd mail doctor`.",
        ),
        Reason::Smtputf8Unsupported => (
            "The address has letters that the mail server cannot carry.",
            "Give the account an address in plain ASCII, or have an operator use a relay with SMTPUTF8.",
        ),
        Reason::Expired => (
            "No mail server took the mail in time.",
            "Have an operator run `resetd doctor`. Once mail flows, send them a link.",
        ),
        Reason::Revoked => ("The link was revoked before its mail left.", "Have them ask again."),
        Reason::Restrained => (
            "The mail may or may not have left, and an attack kept it from being tried again.",
            "If it has not come, send them a link.",
        ),
        Reason::DailyCap => (
            "The day's allowance of mail was used up.",
            "Have an operator raise `limits.mail.per_day`. Then send them a link.",
        ),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_reason_has_its_own_sentence_and_a_next_step() {
        let mut seen = BTreeSet::new();
        for &reason in Reason::ALL {
            let (what, next) = of(reason);
            assert!(seen.insert(what) && !what.contains('_'), "{reason:?}");
            assert!([what, next].iter().all(|text| text.len() > 15 && text.ends_with('.')), "{reason:?}");
        }
    }
}
