//! `[limits]`: how often each thing may happen.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::Duration;

use ipnet::IpNet;
use resetd_model::time::backoff;
use serde::Deserialize;

use super::{audit, rate, values};

section!(Limits {
    #[serde(deserialize_with = "values::networks")]
    trusted_networks: Vec<IpNet> = Vec::new(),
    listed: ListedLimit = ListedLimit::default(),
    factors: FactorLimit = FactorLimit::default(),
    account: AccountLimit = AccountLimit::default(),
    ip: IpLimit = IpLimit::default(),
    subnet: SubnetLimit = SubnetLimit::default(),
    redeem: RedeemLimit = RedeemLimit::default(),
    caller: CallerLimit = CallerLimit::default(),
    directory: DirectoryLimit = DirectoryLimit::default(),
    mint: MintLimit = MintLimit::default(),
    mail: MailLimit = MailLimit::default(),
    audit: AuditLimit = AuditLimit::default(),
    siem: audit::SiemLimit = audit::SiemLimit::default(),
});

impl Limits {
    pub fn is_trusted(&self, ip: IpAddr) -> bool {
        self.trusted_networks.iter().any(|network| network.contains(&ip.to_canonical()))
    }
}

section!(AccountLimit {
    max: NonZeroU32 = rate(3),
    #[serde(deserialize_with = "values::duration")]
    cooldown: Duration = Duration::from_secs(60),
});

impl AccountLimit {
    /// How long after the last of `mails` another may follow: the cooldown, and then twice as long each time.
    pub fn gap_after(&self, mails: usize) -> Duration {
        backoff(u32::try_from(mails).unwrap_or(u32::MAX), self.cooldown, Self::TURN_GAP.max(self.cooldown))
    }

    /// Between two mails of one kind that pass the limit.
    pub const TURN_GAP: Duration = Duration::from_hours(1);
}

section!(IpLimit { per_hour: NonZeroU32 = rate(20), escalate_after: NonZeroU32 = rate(30) });

section!(ListedLimit { per_hour: NonZeroU32 = rate(5) });

section!(FactorLimit { wrong_per_day: NonZeroU32 = rate(15) });

section!(SubnetLimit { per_hour: NonZeroU32 = rate(200) });

section!(RedeemLimit { per_minute: NonZeroU32 = rate(120) });

section!(CallerLimit { per_second: NonZeroU32 = rate(1000) });

section!(DirectoryLimit { per_second: NonZeroU32 = rate(5000) });

section!(MintLimit { per_second: NonZeroU32 = rate(5000) });

section!(MailLimit {
    per_second: NonZeroU32 = rate(500),
    per_hour: Option<NonZeroU32> = None,
    domain_per_second: Option<NonZeroU32> = None,
    per_day: NonZeroU32 = rate(1_000_000),
});

impl MailLimit {
    /// The time between two mails of one replica: the slower of `per_second` and `per_hour`.
    pub fn gap(&self) -> Duration {
        let hourly = self.per_hour.map(|rate| Duration::from_hours(1) / rate.get());
        (Duration::from_secs(1) / self.per_second.get())
            .max(hourly.unwrap_or_default())
            .max(Duration::from_nanos(1))
    }
}

/// `limits.mail.per_second` is a whole number in the released Rust API, so a fraction goes into `per_hour`.
pub(super) fn move_fraction(merged: config::Config) -> Result<config::Config, config::ConfigError> {
    let (per_second, per_hour) = ("limits.mail.per_second", "limits.mail.per_hour");
    let is_fraction = |rate: &f64| rate.fract() > 0.0 && *rate * 3600.0 >= 1.0;
    let Some(rate) = merged.get_float(per_second).ok().filter(is_fraction) else { return Ok(merged) };
    let hourly = (rate * 3600.0).round().min(merged.get_float(per_hour).unwrap_or(f64::INFINITY));
    let builder = config::Config::builder().add_source(merged);
    builder.set_override(per_second, rate.ceil() as i64)?.set_override(per_hour, hourly as i64)?.build()
}

section!(AuditLimit { per_second: NonZeroU32 = rate(100_000) });

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::config::Config;

    fn gap(toml: &str, variable: Option<&str>) -> anyhow::Result<Duration> {
        let variable = variable.map(|rate| ("RESETD_LIMITS__MAIL__PER_SECOND".to_owned(), rate.to_owned()));
        Ok(Config::parse(&format!("[limits.mail]\n{toml}"), variable, Path::new(""))?.limits.mail.gap())
    }

    #[test]
    fn the_pace_of_mail_may_be_a_fraction_or_an_hourly_rate_and_the_slower_one_holds() {
        for (toml, variable, millis) in [
            ("", None, 2),
            ("per_second = 0.5", None, 2000),
            ("per_second = 2.5", None, 400),
            ("per_second = 9", Some("0.25"), 4000),
            ("per_hour = 360", None, 10_000),
            ("per_hour = 360\nper_second = 0.5", None, 10_000),
            ("per_hour = 36000\nper_second = 2", None, 500),
        ] {
            assert_eq!(gap(toml, variable).unwrap(), Duration::from_millis(millis), "{toml}");
        }
        for rate in ["0", "0.0", "0.0001", "-0.5", "nan"] {
            let error = gap(&format!("per_second = {rate}"), None).unwrap_err();
            assert!(format!("{error:#}").contains("limits.mail.per_second"), "{error:#}");
        }
    }
}
