//! Orders that name an account, by its address or its user id.

use std::collections::BTreeSet;
use std::time::Duration;

use resetd_model::address::Address;
use resetd_model::id::random_id;
use resetd_model::records::command::{Command, Order};
use resetd_model::records::event::{Event, Fact};
use resetd_model::records::incident::Acted;
use resetd_model::rule::{Rule, RuleKind};
use resetd_model::time::Timestamp;
use resetd_model::topic::Outgoing;
use resetd_runtime::control::ControlState;

use super::action::AccountName;
use super::matched::Match;
use super::outcome::{Refused, require};
use super::session::{OperatorSession, change_after};

/// Longer than any token lives.
pub(super) const REVOCATION_LASTS: Duration = Duration::from_mins(65);

/// The account that an order is about.
pub(super) struct Named<'a> {
    pub name: AccountName,
    pub found: &'a Match,
}

impl Named<'_> {
    pub fn typed_address(&self) -> Option<Address> {
        Address::typed(self.name.as_str()).ok().map(|address| address.cleaned())
    }

    /// An address in the spelling that rules are kept under.
    fn typed(&self) -> String {
        self.typed_address().map_or_else(|| self.name.as_str().to_owned(), |address| address.canonical())
    }

    /// For the event, where the audit trail hides it.
    pub fn user_id(&self) -> &str {
        self.found.user_id(&self.name).unwrap_or(self.name.as_str())
    }

    /// What a new rule is kept under. The token worker tries both an account's id and its address.
    fn subject(&self) -> Result<String, Refused> {
        let user_id = self.found.user_id(&self.name)?;
        Ok(if matches!(self.found, Match::Account(_)) { user_id.to_owned() } else { self.typed() })
    }

    pub fn is_subject_of(&self, rule: &Rule) -> bool {
        let mut names = BTreeSet::from([self.typed(), self.user_id().to_owned()]);
        if let Match::Account(found) = self.found {
            names.extend(
                self.found
                    .address()
                    .into_iter()
                    .chain(&Address::parse(&found.user_id).ok())
                    .map(Address::canonical),
            );
        }
        names.contains(&rule.subject)
            || Address::parse(&rule.subject).is_ok_and(|address| names.contains(&address.canonical()))
    }

    pub fn describe(&self) -> String {
        self.found.describe(&self.name)
    }

    /// `effect` follows the account's name.
    fn report(&self, effect: &str) -> String {
        let name = self.describe();
        match self.found {
            Match::Unknown(why) => format!(
                "{name} {effect}. This was not checked: {why}. So it is not known whether the name is an account's \
                 user id or own address; if it is neither, the order has no effect"
            ),
            _ => format!("{name} {effect}"),
        }
    }

    fn report_removal(&self, effect: &str) -> String {
        let name = self.describe();
        match self.found {
            Match::Unknown(why) => format!(
                "{name} {effect}, unless it is also listed under another name. That was not checked: {why}"
            ),
            _ => format!("{name} {effect}"),
        }
    }
}

impl OperatorSession<'_> {
    pub(super) async fn revoke_account(&self, account: Named<'_>) -> anyhow::Result<String> {
        let revocation = self.revocation(&account)?;
        self.change(Some(account.user_id()), Fact::Revoked(self.acted()), [revocation]).await?;
        Ok(account.report("has had its links and done pages revoked"))
    }

    pub(super) async fn suspend(&self, account: Named<'_>) -> anyhow::Result<String> {
        let (subject, now) = (account.subject()?, Timestamp::now());
        let is_new = ControlState::read(self.log)?.rules.find(RuleKind::Suspend, &subject, now).is_none();
        let suspension = is_new.then(|| self.rule(RuleKind::Suspend, &subject, Rule::UNTIL_LIFTED));
        // The revocation keeps earlier links dead after a quick restore.
        let rules = suspension.into_iter().chain([self.revocation(&account)?]);
        self.change(Some(account.user_id()), Fact::AccountSuspended(self.acted()), rules).await?;
        Ok(account.report("cannot be reset, and its links and done pages are revoked"))
    }

    pub(super) async fn restore(&self, account: Named<'_>) -> anyhow::Result<String> {
        let removals = self.removals(RuleKind::Suspend, &account, "is not suspended")?;
        self.change(Some(account.user_id()), Fact::AccountRestored(self.acted()), removals).await?;
        Ok(account.report_removal("is no longer suspended"))
    }

    pub(super) async fn end_sessions(&self, account: Named<'_>) -> anyhow::Result<String> {
        let user_id = account.found.user_id(&account.name)?;
        if !self.config.directory.can_end_sessions() {
            let why = "no sessions were ended: this kind of directory cannot end them, and `directory.webhook.url` is not set";
            return Err(Refused(why.into()).into());
        }
        // Many directories answer 204 for an id that they do not know, and the trail would then say that it worked.
        if let (Match::Unknown(why), Some(_)) = (account.found, account.typed_address()) {
            return Err(Refused(format!(
                "no sessions were ended: an address must be looked up, and {why}. Give the account's user id"
            ))
            .into());
        }
        let correlation_id = self.order_sign_out(user_id).await?;
        let asked = format!(
            "will be signed out everywhere; `resetd trace {correlation_id}` shows when the directory has done it"
        );
        Ok(match account.found {
            Match::Unknown(why) => format!(
                "{} {asked}. This was not checked: {why}. The name is taken as a user id",
                account.describe()
            ),
            _ => account.report(&asked),
        })
    }

    /// Returns the correlation id of its story.
    pub(super) async fn order_sign_out(&self, user_id: &str) -> anyhow::Result<String> {
        let (id, now) = (random_id(), Timestamp::now());
        let event = Event::new(&id, Some(user_id), now, Fact::SessionRevocationOrdered(self.acted()));
        change_after(
            self.log,
            event,
            [Command::new(&id, Some(user_id), now, Order::EndSessions {}).outgoing()],
        )
        .await?;
        Ok(id)
    }

    /// A decoy need not be in the directory.
    pub(super) async fn add_honey(&self, account: Named<'_>) -> anyhow::Result<String> {
        let subject =
            if account.typed_address().is_some() { account.typed() } else { account.user_id().to_owned() };
        let (user_id, acted) = self.about_decoy(&account);
        self.change(
            user_id,
            Fact::HoneyAdded(acted),
            [self.rule(RuleKind::Honey, &subject, Rule::UNTIL_LIFTED)],
        )
        .await?;
        let kind = match account.found {
            Match::Account(_) => "is an account in the directory",
            Match::Nobody => "is not in the directory",
            Match::Unknown(_) => "may or may not be in the directory",
        };
        Ok(format!("{} {kind}; a request for it will raise an alert and send nothing", account.describe()))
    }

    pub(super) async fn remove_honey(&self, account: Named<'_>) -> anyhow::Result<String> {
        let removals = self.removals(RuleKind::Honey, &account, "is not a honey account")?;
        let (user_id, acted) = self.about_decoy(&account);
        self.change(user_id, Fact::HoneyRemoved(acted), removals).await?;
        Ok(account.report_removal("is an ordinary account again"))
    }

    fn revocation(&self, account: &Named<'_>) -> Result<Outgoing, Refused> {
        Ok(self.rule(RuleKind::RevokeAccount, &account.subject()?, Timestamp::now() + REVOCATION_LASTS))
    }

    /// Ends the account's rules under all of its names. It may have left the directory since.
    fn removals(&self, kind: RuleKind, account: &Named<'_>, if_none: &str) -> anyhow::Result<Vec<Outgoing>> {
        let control = ControlState::read(self.log)?;
        let rules = control.rules.of_kind(kind, Timestamp::now()).filter(|rule| account.is_subject_of(rule));
        let removals: Vec<Outgoing> = rules.map(|rule| kind.removal(&rule.subject)).collect();
        let name = account.describe();
        require(!removals.is_empty(), format!("{name} {if_none}{}", account.found.doubt()))?;
        Ok(removals)
    }

    /// The account, in the fields that the audit trail hides.
    fn about_decoy<'a>(&self, account: &'a Named<'_>) -> (Option<&'a str>, Acted) {
        let email = account.typed_address();
        let is_id_known = email.is_none() || matches!(account.found, Match::Account(_));
        (is_id_known.then(|| account.user_id()), Acted { email, ..self.acted() })
    }
}
