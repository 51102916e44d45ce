//! The two things in a mail that can come back to us: its "this was not me" value, and its
//! Message-ID in a bounce. The mailer signs both with the report key and ingest checks them, so
//! neither needs a lookup and neither is ever in the log unsigned or usable as a reset token.

use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use hmac::Mac;
use resetd_model::address::Address;
use resetd_model::feedback::{MESSAGE_ID_START, MailKind, MailRef, ReportClaims};
use resetd_model::key::{Key, hmac_sha256};
use resetd_model::time::{DAY, Timestamp};
use resetd_model::wishes::Look;

use crate::keys::{KeyRetired, Keys};

/// People read their mail late, and a notice latest of all.
const REPORT_LIFETIME: Duration = DAY.saturating_mul(30);
/// Longer than servers keep trying before they bounce.
const BOUNCE_LIFETIME: Duration = DAY.saturating_mul(14);
const MAX_REPORT_BYTES: usize = 2048;
const MESSAGE_TAG_BYTES: usize = 12;
const DOMAIN_TAG_BYTES: usize = 8;

pub struct Feedback(pub Keys);

impl Feedback {
    pub fn try_report_value(&self, claims: &ReportClaims, look: &Look) -> anyhow::Result<String> {
        Ok(sign_report(&*self.0.signing_key()?, claims, look)?)
    }

    /// Uses even a retired key; [`Feedback::try_report_value`] does not.
    #[expect(clippy::disallowed_methods, reason = "its released signature cannot fail")]
    pub fn report_value(&self, claims: &ReportClaims) -> serde_json::Result<String> {
        sign_report(self.0.ring().current(), claims, &Look::default())
    }

    pub fn read_report(&self, value: &str, now: Timestamp) -> Option<ReportClaims> {
        let (signed, signature) = value.rsplit_once('.').filter(|_| value.len() <= MAX_REPORT_BYTES)?;
        let signature = BASE64_URL_SAFE_NO_PAD.decode(signature).ok()?;
        self.0
            .ring()
            .all()
            .find(|key| hmac_sha256(key.expose()).chain_update(signed).verify_slice(&signature).is_ok())?;
        let claims: ReportClaims =
            serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(signed.strip_prefix("r1.")?).ok()?).ok()?;
        (now < Timestamp::from_seconds(claims.mail.iat) + REPORT_LIFETIME).then_some(claims)
    }

    pub fn try_message_id(&self, mail: &MailRef, to: &Address, domain: &str) -> Result<String, KeyRetired> {
        Ok(sign_message_id(&*self.0.signing_key()?, mail, to, domain))
    }

    /// Uses even a retired key; [`Feedback::try_message_id`] does not.
    #[expect(clippy::disallowed_methods, reason = "its released signature cannot fail")]
    pub fn message_id(&self, mail: &MailRef, to: &Address, domain: &str) -> String {
        sign_message_id(self.0.ring().current(), mail, to, domain)
    }

    /// The mail with this id, if it is one that we recently sent to this address.
    pub fn read_message_id(&self, id: &str, to: &Address, now: Timestamp) -> Option<MailRef> {
        let (signed, tag) = id.trim().trim_start_matches('<').split_once('@')?.0.rsplit_once('.')?;
        let tag = BASE64_URL_SAFE_NO_PAD.decode(tag).ok().filter(|tag| tag.len() == MESSAGE_TAG_BYTES)?;
        self.0.ring().all().find(|key| message_mac(key, signed, to).verify_truncated_left(&tag).is_ok())?;
        read_signed(signed, now)
    }

    /// The mail with this id, if it is one that we recently sent to anyone. That says nothing of any address.
    pub fn read_message_id_alone(&self, id: &str, now: Timestamp) -> Option<MailRef> {
        let (local, domain) = id.trim().trim_start_matches('<').split_once('@')?;
        let tag = hex::decode(domain.split_once('.')?.0).ok().filter(|tag| tag.len() == DOMAIN_TAG_BYTES)?;
        self.0.ring().all().find(|key| domain_mac(key, local).verify_truncated_left(&tag).is_ok())?;
        read_signed(local.rsplit_once('.')?.0, now)
    }
}

fn read_signed(signed: &str, now: Timestamp) -> Option<MailRef> {
    let [stamp, jti, correlation_id] =
        signed.strip_prefix(MESSAGE_ID_START)?.split('.').collect::<Vec<_>>()[..]
    else {
        return None;
    };
    let (kind, iat) = stamp.split_at_checked(1)?;
    let mail = MailRef {
        kind: if kind == "r" { MailKind::Reset } else { MailKind::Notice },
        jti: jti.to_owned(),
        correlation_id: String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(correlation_id).ok()?).ok()?,
        iat: i64::from_str_radix(iat, 16).ok()?,
    };
    (now < Timestamp::from_seconds(mail.iat) + BOUNCE_LIFETIME).then_some(mail)
}

/// `r1.<base64url claims>.<base64url HMAC>`. Like a token, it ends in a letter or a digit.
fn sign_report(key: &Key, claims: &ReportClaims, look: &Look) -> serde_json::Result<String> {
    let signed = format!("r1.{}", BASE64_URL_SAFE_NO_PAD.encode(look.beside(claims)?));
    let signature = hmac_sha256(key.expose()).chain_update(&signed).finalize().into_bytes();
    Ok(format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature)))
}

/// `<m1.KIND+TIME.JTI.CORRELATION.TAG@SECOND_TAG.domain>`. The first tag also covers the recipient, so an
/// id from one's own mail cannot be used to bounce somebody else's address. The second does not, and serves
/// for a complaint that hides the recipient. It is after the `@`, where the last release does not look.
fn sign_message_id(key: &Key, mail: &MailRef, to: &Address, domain: &str) -> String {
    let kind = if mail.kind == MailKind::Reset { 'r' } else { 'n' };
    let signed = format!(
        "{MESSAGE_ID_START}{kind}{:x}.{}.{}",
        mail.iat,
        mail.jti,
        BASE64_URL_SAFE_NO_PAD.encode(&mail.correlation_id)
    );
    let tag = message_mac(key, &signed, to).finalize().into_bytes();
    let local = format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(&tag[..MESSAGE_TAG_BYTES]));
    let second_tag = domain_mac(key, &local).finalize().into_bytes();
    format!("<{local}@{}.{domain}>", hex::encode(&second_tag[..DOMAIN_TAG_BYTES]))
}

fn domain_mac(key: &Key, local: &str) -> impl Mac {
    hmac_sha256(key.expose()).chain_update("@").chain_update(local)
}

fn message_mac(key: &Key, signed: &str, to: &Address) -> impl Mac {
    hmac_sha256(key.expose()).chain_update(signed).chain_update(" ").chain_update(to.canonical())
}

#[cfg(test)]
#[allow(clippy::disallowed_methods, reason = "these keys are never retired")]
mod tests {
    use resetd_base::keys::KeyRing;

    use super::*;
    use crate::tokens::Tokens;

    const SENT: Timestamp = Timestamp(1_800_000_000_000);

    fn ring() -> Keys {
        KeyRing::new(Key::new("k".into(), [1; 32]), vec![]).into()
    }

    fn mail() -> MailRef {
        MailRef {
            kind: MailKind::Notice,
            jti: "abc".into(),
            correlation_id: "a:b.c".into(),
            iat: SENT.seconds(),
        }
    }

    fn address(text: &str) -> Address {
        Address::parse(text).unwrap()
    }

    fn with_each_character_changed(text: &str) -> impl Iterator<Item = String> {
        (0..text.len()).map(|at| {
            format!("{}{}{}", &text[..at], if &text[at..=at] == "A" { "B" } else { "A" }, &text[at + 1..])
        })
    }

    #[test]
    fn a_report_value_lasts_a_month_cannot_be_altered_and_is_no_token() {
        let (feedback, claims) = (Feedback(ring()), ReportClaims { sub: "ada".into(), mail: mail() });
        let value = feedback.report_value(&claims).unwrap();
        assert_eq!(feedback.read_report(&value, SENT + DAY * 29), Some(claims));
        assert_eq!(feedback.read_report(&value, SENT + DAY * 30), None);
        assert!(
            with_each_character_changed(&value).all(|altered| feedback.read_report(&altered, SENT).is_none())
        );
        assert!(
            [value.clone(), value.replace("r1.", "v1.")]
                .iter()
                .all(|value| Tokens::hmac(ring()).verify(value).is_err())
        );
    }

    #[test]
    fn a_message_id_matches_only_its_recipient_and_only_for_a_while() {
        let (feedback, ada) = (Feedback(ring()), address("Ada@bücher.example"));
        let id = feedback.message_id(&mail(), &ada, "example.com");
        assert_eq!(feedback.read_message_id(&id, &address("ada@xn--bcher-kva.example"), SENT), Some(mail()));
        assert_eq!(feedback.read_message_id(&id, &address("bob@bücher.example"), SENT), None);
        assert_eq!(feedback.read_message_id(&id, &ada, SENT + DAY * 14), None);
        let local = &id[1..id.find('@').unwrap()];
        assert!(
            with_each_character_changed(local)
                .all(|altered| feedback.read_message_id(&format!("{altered}@x"), &ada, SENT).is_none())
        );
    }

    #[test]
    fn a_message_id_is_known_as_ours_without_its_recipient() {
        let (feedback, ada) = (Feedback(ring()), address("ada@example.com"));
        let id = feedback.message_id(&mail(), &ada, "example.com");
        assert_eq!(feedback.read_message_id_alone(&id, SENT), Some(mail()));
        assert_eq!(feedback.read_message_id_alone(&id, SENT + DAY * 14), None);
        let (local, domain) = id.split_once('@').unwrap();
        for altered in with_each_character_changed(local) {
            assert_eq!(feedback.read_message_id_alone(&format!("{altered}@{domain}"), SENT), None);
        }
        let released = format!("{local}@example.com>");
        assert_eq!(feedback.read_message_id_alone(&released, SENT), None);
        assert_eq!(feedback.read_message_id(&released, &ada, SENT), Some(mail()));
    }
}
