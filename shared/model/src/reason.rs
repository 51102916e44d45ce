//! Every reason for which a request, a token or a mail fails.
//!
//! Records and metrics hold a reason's name, so that one from a later release can still be read.

macro_rules! reasons {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// The `reason` of `reset.failed`, `email.failed`, `notice.failed` and `requests.throttled`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Reason {
            $($(#[$doc])* $variant,)*
        }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// It is released, so it never changes.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// None for one from a later release.
            pub fn named(name: &str) -> Option<Self> {
                match name {
                    $($name => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }
    };
}

reasons! {
    // The directory.
    /// The directory has no such account.
    UnknownAccount = "unknown_account",
    /// The directory says that the account is disabled.
    DisabledAccount = "disabled_account",
    /// The account's address is not one that mail can go to.
    InvalidAddress = "invalid_address",
    /// More accounts have the address than one request may mail.
    TooManyAccounts = "too_many_accounts",

    // The record on `reset.requested`.
    /// It is not a request.
    Malformed = "malformed",
    /// It has no signature, and `requests.require_signature` is on.
    Unsigned = "unsigned",
    /// Its signature is wrong, dated ahead, or by a caller or key that is not known.
    BadSignature = "bad_signature",
    /// Its caller lacks the `request` scope.
    Forbidden = "forbidden",

    // The account and the request.
    /// Its `request_id` was seen in the last day.
    Duplicate = "duplicate",
    /// It is older than `requests.max_age`.
    Stale = "stale",
    /// The account has had its mails for the day, or is in its cooldown.
    AccountLimit = "account_limit",
    /// Mail to the address bounced.
    Suppressed = "suppressed",
    /// The account's password or address changed while the request waited for the mailer.
    AccountChanged = "account_changed",
    /// Its sender already has as much mail waiting as resetd keeps.
    BacklogFull = "backlog_full",

    // Limits and CAPTCHAs.
    /// The IP address has used up `limits.ip`.
    IpLimit = "ip_limit",
    /// The network has used up `limits.subnet`.
    SubnetLimit = "subnet_limit",
    /// The network is on a reputation list, and has used up `limits.listed`.
    ListedLimit = "listed_limit",
    /// The caller has used up `limits.caller`.
    CallerLimit = "caller_limit",
    /// The IP address has sent too many CAPTCHAs to check.
    CaptchaLimit = "captcha_limit",
    /// The IP address has sent too many bad tokens.
    RedeemLimit = "redeem_limit",
    /// One link was shown too fast, or so often that a use which changed nothing got no record of its own.
    LinkLimit = "link_limit",
    /// A throttle that has no reason of its own refused it. Every throttle in this release has one.
    OtherLimit = "other_limit",
    /// The IP address kept asking past its limit, and now needs a CAPTCHA.
    Probation = "probation",
    /// Every anonymous request needs a CAPTCHA, and this had none.
    CaptchaRequired = "captcha_required",

    // The playbook and operators.
    /// An operator paused minting, or a key that minting needs is retired.
    Paused = "paused",
    /// An operator suspended the account.
    Suspended = "suspended",
    /// The network is blocked, and the request had no CAPTCHA.
    NetworkBlocked = "network_blocked",
    /// The account is a decoy.
    HoneyAccount = "honey_account",
    /// It was held and then discarded, or its mail was called back after its link had died.
    QuarantineDiscarded = "quarantine_discarded",
    /// It was held, and nobody released it in time.
    QuarantineLapsed = "quarantine_lapsed",
    /// An operator cancelled its campaign.
    CampaignCancelled = "campaign_cancelled",

    // What a client showed.
    /// The API key is not known.
    Unauthorized = "unauthorized",
    /// The token is forged, expired, used or revoked.
    InvalidToken = "invalid_token",
    /// The typed code is wrong, dead or another request's, or there is no such account.
    InvalidCode = "invalid_code",
    /// The "this was not me" value is forged or too old.
    InvalidReport = "invalid_report",
    /// A bad token or report value came in a way that any site's page can make a browser send it.
    StrayLink = "stray_link",
    /// The bounce or complaint is about no mail of ours.
    UnmatchedReport = "unmatched_report",

    // The mail.
    /// The server refused the recipient for good.
    RecipientRefused = "recipient_refused",
    /// The server refused the message for good.
    MessageRefused = "message_refused",
    /// The address needs SMTPUTF8, which the server lacks.
    Smtputf8Unsupported = "smtputf8_unsupported",
    /// No server took it in time.
    Expired = "expired",
    /// Its link was revoked before it left.
    Revoked = "revoked",
    /// Its sender or network was paused, throttled or blocked after a try that may have been delivered, so it is not tried again.
    Restrained = "restrained",
    /// `limits.mail.per_day` is used up.
    DailyCap = "daily_cap",
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_docs_explain_every_reason_and_no_other() {
        let page =
            std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/reasons.md")).unwrap();
        let names = page.lines().filter_map(|line| line.strip_prefix("| `")?.split_once('`'));
        let documented: Vec<_> = names.map(|(name, _)| Reason::named(name)).collect();
        assert_eq!(documented, Reason::ALL.iter().copied().map(Some).collect::<Vec<_>>());
    }
}
