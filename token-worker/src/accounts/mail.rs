//! The mail that a new fact calls for. A rebuild never comes here.

use std::time::Duration;

use anyhow::{Context, bail};
use resetd_shared::config::DAY;
use resetd_shared::keys::Sealer;
use resetd_shared::records::command::{Order, Presentation, Snapshot};
use resetd_shared::records::event::{Event, Fact, Issued};
use resetd_shared::records::mail::{Content, Mail, MailOrder};
use resetd_shared::token::{self, Tokens};
use secrecy::ExposeSecret;

use crate::account::{Account, Input, languages};

/// A notice is worth having late, so it is tried for as long as mail servers commonly try.
const NOTICE_LIFETIME: Duration = DAY.saturating_mul(3);

pub struct Minter {
    pub tokens: Tokens,
    pub sealer: Sealer,
}

impl Minter {
    /// `account` is the state from before the event.
    pub fn mail_for(
        &self,
        event: &Event,
        input: Input<'_>,
        account: &Account,
    ) -> anyhow::Result<Option<MailOrder>> {
        Ok(match (&event.body, input) {
            (Fact::TokenIssued(issued), Input::Command { order, .. }) => {
                let (account, ctx) = match order {
                    Order::Issue(request) => (&request.account, &request.ctx),
                    Order::Present(Presentation { account: Some(account), presented, .. }) => {
                        (account, presented)
                    }
                    _ => bail!("a token was issued without a request"),
                };
                Some(MailOrder::Send(self.reset_mail(event.key(), issued, account, ctx)?))
            }
            (Fact::TokenRevoked { jti, .. }, _) => Some(MailOrder::Withdraw { jti: jti.clone() }),
            (Fact::PasswordChanged { jti, .. }, _) => {
                let claim = account.claim(jti).context("a password changed without a claim")?;
                Some(MailOrder::Send(Mail {
                    jti: jti.clone(),
                    to: claim.email.clone(),
                    locale: claim.locale.clone(),
                    expires_at: event.at + NOTICE_LIFETIME,
                    content: Content::PasswordChanged,
                }))
            }
            _ => None,
        })
    }

    fn reset_mail(
        &self,
        user_id: &str,
        issued: &Issued,
        account: &Snapshot,
        ctx: &token::Context,
    ) -> anyhow::Result<Mail> {
        let (jti, expires_at) = (&issued.jti, issued.expires_at);
        let token = self.tokens.mint(user_id, jti, expires_at, ctx.clone())?;
        let sealed_token =
            self.sealer.seal(token.expose_secret().as_bytes(), &Mail::sealing_context(jti, &account.email));
        Ok(Mail {
            jti: jti.clone(),
            to: account.email.clone(),
            locale: languages(account.locale.as_deref(), issued.locale.as_deref()),
            expires_at,
            content: Content::Reset { sealed_token },
        })
    }
}
