//! Whole-system tests. Run them with `tests/run`, which provides their servers.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test reports a failure by panicking")]

/// Makes `embedded::NAME` and `kafka::NAME` of each scenario.
macro_rules! on_both_logs {
    ($($scenario:ident),* $(,)?) => {
        on_both_logs!(@on embedded Embedded $($scenario)*);
        on_both_logs!(@on kafka Kafka $($scenario)*);
    };
    (@on $module:ident $backend:ident $($scenario:ident)*) => {
        mod $module {
            $(
                #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
                async fn $scenario() {
                    super::$scenario(resetd_tests::rig::Setup::new(resetd_tests::rig::Backend::$backend)).await;
                }
            )*
        }
    };
}

mod acknowledgements;
mod audit;
mod audit_keeping;
mod audit_reading;
mod backups;
mod bounces;
mod campaigns;
mod captcha_faults;
mod captchas;
mod commands;
mod crashes;
mod delivery;
mod deployment;
mod destinations;
mod detecting;
mod directories;
mod doctor;
mod done_page;
mod edge;
mod examples;
mod expensive_work;
mod fixtures;
mod formats;
mod http_limits;
mod incidents;
mod joining;
mod journeys;
mod junk;
mod kafka_logins;
mod kafka_security;
mod keycloak;
mod keys;
mod layers;
mod log_conformance;
mod mail;
mod mail_doctor;
mod monitoring;
mod offices;
mod operating;
mod orders;
mod outages;
mod owner;
mod pacing;
mod packages;
mod pages;
mod pipelining;
mod playbook;
mod proof_of_work;
mod proxies;
mod public_topic;
mod recovery;
mod redeeming;
mod relays;
mod replicas;
mod reporting;
mod requesting;
mod retired_keys;
mod risk;
mod schemas;
mod siem;
mod step_up;
mod support;
mod time_flags;
mod topics;
mod trace_context;
mod transactions;
mod ways_in;
