//! Getting mail to one owner: sending a link, and ending a suppression.

use resetd_model::address::Address;
use resetd_model::claims::Context;
use resetd_model::id::random_id;
use resetd_model::records::command::{Command, Issue, Order, Snapshot};
use resetd_model::records::control::List;
use resetd_model::records::event::{Client, Event, Fact};
use resetd_model::rule::RuleKind;
use resetd_model::sender::{SUPPORT, Source};
use resetd_model::time::Timestamp;
use resetd_runtime::control::ControlState;
use resetd_runtime::stage::ACCOUNTS;

use super::accounts::Named;
use super::outcome::{Refused, require};
use super::session::{OperatorSession, change_after};
use crate::trail::fields::printable;

impl Named<'_> {
    /// Fails unless mail can go to the account's own address.
    pub(super) fn reachable(&self, control: &ControlState) -> anyhow::Result<Snapshot> {
        let (found, described) = (self.found.require(&self.name)?, self.describe());
        require(
            !found.is_disabled,
            format!("{described} is disabled in the directory, so no link would work for it"),
        )?;
        let unusable = || Refused(format!("{described} has no usable address, so its owner cannot be told"));
        let owner = found.owner.clone().ok_or_else(unusable)?;
        require(
            !control.is_listed(List::Suppressed, &owner.credential.address, Timestamp::now()),
            format!(
                "mail to {described} has bounced, so its owner cannot be told; mend that, and run `resetd mail unsuppress`"
            ),
        )?;
        Ok(owner)
    }
}

impl OperatorSession<'_> {
    /// It is a request like any other, but that it passes the account's limit. The operator never sees the link.
    pub(super) async fn send_link(&self, account: Named<'_>) -> anyhow::Result<String> {
        let (control, now, described) = (ControlState::read(self.log)?, Timestamp::now(), account.describe());
        let owner = account.reachable(&control)?;
        require(!control.paused, "all resets are paused")?;
        for (kind, state) in [(RuleKind::Suspend, "suspended"), (RuleKind::Honey, "a decoy")] {
            let is_free = !control.rules.of_kind(kind, now).any(|rule| account.is_subject_of(rule));
            require(is_free, format!("{described} is {state}, so it gets no link"))?;
        }
        let (id, user_id) = (random_id(), Some(account.user_id()));
        let client = Client { caller: Some(SUPPORT.into()), ..Client::default() };
        let requested = Fact::ResetRequested {
            source: Source::Http,
            client: client.clone(),
            email: None,
            captcha: false,
        };
        let issue = Issue {
            jti: random_id(),
            received_at: now,
            source: Some(Source::Http),
            account: owner,
            ctx: Context::new(None, None),
            request_key: None,
            may_override: true,
            has_captcha: false,
            is_allowed: false,
            signals: Default::default(),
            locale: None,
            client,
        };
        change_after(self.log, Event::new(&id, user_id, now, requested), []).await?;
        let order = Command::new(&id, user_id, now, Order::Issue(issue)).outgoing();
        change_after(self.log, Event::new(&id, user_id, now, Fact::LinkOrdered(self.acted())), [order])
            .await?;
        let is_stopped = self.log.is_running(ACCOUNTS.name).ok().flatten() == Some(false);
        let when =
            if is_stopped { "will be sent a link once a token worker runs" } else { "is being sent a link" };
        Ok(format!("{described} {when}, under the correlation id {id}"))
    }

    /// An address may be suppressed that no account has any more.
    pub(super) async fn unsuppress(&self, account: Named<'_>) -> anyhow::Result<String> {
        let (control, now, operator) =
            (ControlState::read(self.log)?, Timestamp::now(), self.operator.clone());
        let is_listed = |digest: &str| control.is_listed(List::Suppressed, digest, now);
        if is_listed(account.name.as_str()) {
            let address = account.name.as_str().to_owned();
            let removal = List::Suppressed.removal(&address);
            self.change(None, Fact::SuppressionLifted { operator, address }, [removal]).await?;
            return Ok("that address gets reset mail again".into());
        }
        let mut addresses =
            account.found.address().cloned().into_iter().chain(Address::typed(account.name.as_str()));
        let unlisted =
            || Refused(format!("{} is not suppressed{}", account.describe(), account.found.doubt()));
        let email = addresses.find(|address| is_listed(&address.digest())).ok_or_else(unlisted)?;
        let done = format!("{} gets reset mail again", printable(email.expose()));
        let removal = List::Suppressed.removal(&email.digest());
        self.change(None, Fact::AddressUnsuppressed { operator, email }, [removal]).await?;
        Ok(done)
    }
}
