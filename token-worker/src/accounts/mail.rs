//! The mail that a new fact calls for. A rebuild never comes here.

use std::time::Duration;

use anyhow::{Context, bail};
use resetd_model::address::Address;
use resetd_model::languages;
use resetd_model::records::command::{Issue, Order, Presentation};
use resetd_model::records::event::{Event, Fact, Issued};
use resetd_model::records::incident::Period;
use resetd_model::records::mail::{Content, Mail, MailOrder, MailOrigin};
use resetd_model::records::pacing::LinkTerms;
use resetd_model::time::DAY;
use resetd_model::wishes::{Look, Wishes};
use resetd_runtime::codes::CodeRelay;
use resetd_runtime::keys::Sealer;
use resetd_runtime::tokens::Tokens;
use secrecy::ExposeSecret;

use crate::rules::{Account, Input, Policy, Report, Turn, needs_support};

/// A notice is worth having late, so it is tried for as long as mail servers commonly try.
const NOTICE_LIFETIME: Duration = DAY.saturating_mul(3);

pub struct Minter {
    pub tokens: Tokens,
    pub sealer: Sealer,
    pub relay: CodeRelay,
}

impl Minter {
    /// `account` is the state from before the event.
    pub fn mail_for(
        &self,
        event: &Event,
        input: Input<'_>,
        account: &Account,
        policy: &Policy,
    ) -> anyhow::Result<Option<(MailOrder, Option<LinkTerms>)>> {
        if let Fact::TokenIssued(issued) = &event.body {
            let (mail, terms) = self.link_mail(event, issued, input, account, policy)?;
            return Ok(Some((MailOrder::Send(mail), Some(terms))));
        }
        let notice = |jti: &String, to: &Address, locale: &Option<String>, content: Content| {
            let (jti, to, locale, expires_at) =
                (jti.clone(), to.clone(), locale.clone(), event.at + NOTICE_LIFETIME);
            Some(MailOrder::Send(Mail { jti, to, locale, expires_at, content, origin: None }))
        };
        let order = match (&event.body, input) {
            (Fact::TokenRevoked { jti, .. }, _) => Some(MailOrder::Withdraw { jti: jti.clone() }),
            (Fact::PasswordChanged { jti, .. }, _) => {
                let claim = account.claim(jti).context("a password changed without a claim")?;
                notice(jti, &claim.email, &claim.locale, Content::PasswordChanged)
            }
            (Fact::NoticeQueued { jti }, Input::Report(Report::Addressed { account: Some(found), .. })) => {
                let (_, owed) = account.owed_notice(jti).context("a notice was queued that is not owed")?;
                notice(jti, &found.email, &found.locale, Content::Incident(owed.period))
            }
            (
                Fact::NoticeQueued { jti },
                Input::Command { order: Order::UseReceipt { jti: spent, .. }, .. },
            ) => {
                let claim = account.claim(spent).context("a factor was enrolled without a claim")?;
                notice(jti, &claim.email, &claim.locale, Content::FactorAdded)
            }
            (
                Fact::NoticeQueued { jti },
                Input::Command { order: Order::ClearFactors { owner: Some(owner) }, .. },
            ) => notice(jti, &owner.email, &owner.locale, Content::FactorsCleared),
            (
                Fact::WaiverGranted { waiver, .. },
                Input::Command { order: Order::GrantWaiver { owner, .. }, .. },
            ) => {
                let period = Period { from: waiver.starts_at, to: waiver.expires_at };
                notice(&waiver.jti, &owner.email, &owner.locale, Content::Waiver(period))
            }
            _ => None,
        };
        Ok(order.map(|order| (order, None)))
    }

    fn link_mail(
        &self,
        event: &Event,
        issued: &Issued,
        input: Input<'_>,
        state: &Account,
        policy: &Policy,
    ) -> anyhow::Result<(Mail, LinkTerms)> {
        let (account, ctx, request, replace_until, campaign) = match input {
            Input::Command { order: Order::Issue(request), .. } => (
                &request.account,
                &request.ctx,
                Some(request),
                request.received_at + policy.max_request_age,
                None,
            ),
            Input::Command {
                order: Order::Present(Presentation { account: Some(account), presented, .. }),
                ..
            } => (account, presented, None, event.at + policy.max_request_age, None),
            Input::Turn { turn: Turn { link, found: Ok(account), .. }, .. } => {
                let request = Some(&link.request).filter(|_| link.campaign.is_none());
                (
                    *account,
                    &link.request.ctx,
                    request,
                    event.at + Duration::from_millis(link.patience),
                    link.campaign,
                )
            }
            _ => bail!("a token was issued without a request"),
        };
        let (jti, expires_at) = (&issued.jti, issued.expires_at);
        let locale = languages::chain(account.locale.as_deref(), issued.locale.as_deref());
        let seal = |secret: &str| {
            self.sealer.try_seal(secret.as_bytes(), &Mail::sealing_context(jti, &account.email))
        };
        let content = if Wishes::unpack(issued.locale.as_deref()).code_challenge.is_some() {
            Content::Code { sealed_code: seal(&self.tokens.code(jti)?)? }
        } else {
            let look = Look::unpack(locale.as_deref());
            let sealed_token = seal(
                self.tokens.mint_with(event.key(), jti, expires_at, ctx.clone(), &look)?.expose_secret(),
            )?;
            if campaign.is_some() {
                Content::Campaign { sealed_token }
            } else {
                Content::Reset { sealed_token }
            }
        };
        let origin = |request: &Issue| MailOrigin {
            from: request.provenance(),
            ctx: ctx.clone(),
            has_passed: policy.has_passed,
        };
        let mail = Mail {
            jti: jti.clone(),
            to: account.email.clone(),
            locale,
            expires_at,
            content,
            origin: request.map(origin).map(Box::new),
        };
        let terms = LinkTerms {
            requested_at: issued.requested_at.unwrap_or(event.at),
            replace_until,
            credential: issued.credential.clone(),
            signals: issued.signals.clone(),
            locale: issued.locale.clone(),
            ctx: request.is_none().then(|| ctx.clone()),
            may_override: request.is_some_and(|request| request.may_override),
            follows_another: state.has_unused_mail(event.at),
            needs_support: needs_support(&account.factors, &policy.step_up)
                && !state.is_waived(&account.credential, event.at, policy),
            campaign,
        };
        Ok((mail, terms))
    }
}
