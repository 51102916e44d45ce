//! The command line.

use std::time::Duration;

use clap::{Parser, ValueEnum, value_parser};
use resetd_tests::rig::Backend;
use serde_json::Value;

/// In the order in which they run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Section {
    Throughput,
    Flood,
    Latency,
    Memory,
    Storage,
    Replicas,
    Relay,
    Scale,
    Directory,
    Index,
}

/// In the order in which they run. Django stays up, to take turns with all that follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum System {
    /// lettre alone, building and sending mail
    Floor,
    Keycloak,
    Django,
    Embedded,
    EmbeddedDkim,
    EmbeddedHttp,
    Kafka,
    KafkaDkim,
    KafkaHttp,
}

impl System {
    pub fn name(self) -> String {
        self.to_possible_value().unwrap().get_name().to_owned()
    }

    /// None for a peer.
    pub fn backend(self) -> Option<Backend> {
        match self {
            Self::Django | Self::Keycloak | Self::Floor => None,
            Self::Embedded | Self::EmbeddedDkim | Self::EmbeddedHttp => Some(Backend::Embedded),
            Self::Kafka | Self::KafkaDkim | Self::KafkaHttp => Some(Backend::Kafka),
        }
    }
}

/// Measures resetd and its peers on loopback, and prints each target with its figure as Markdown.
#[derive(Parser)]
pub struct Options {
    /// [default: all]
    pub sections: Vec<Section>,
    /// Each figure is the median of this many runs; publish none from fewer than three
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=99))]
    pub runs: u32,
    /// How long each run's load lasts
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(1..=60))]
    pub seconds: u64,
    /// Measure only these. Latency, memory, storage and relay take `embedded` and `kafka` from the list; flood and
    /// scale take the first of the two [default: all]
    #[arg(long, value_delimiter = ',')]
    pub systems: Vec<System>,
    /// In resetd's directory, outside the scale section
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u32).range(1000..))]
    pub accounts: u32,
    /// The scale section compares this many accounts, queued requests and past resets with a tenth as many. The
    /// directory section has this many accounts
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(10_000..))]
    pub size: u32,
    /// The audit records of `index`, which also runs at a tenth of this. Each takes about 700 bytes of disk
    #[arg(long, default_value_t = 10_000_000)]
    pub records: usize,
    /// How many requests are queued while links are redeemed, and in front of the slow relay
    #[arg(long, default_value_t = 100_000)]
    pub queued: usize,
    /// Load on Keycloak before it is measured
    #[arg(long, default_value_t = 90, value_name = "SECONDS")]
    pub keycloak_warm_up: u64,
    /// Load on a new Kafka broker, through resetd, before anything on it is measured
    #[arg(long, default_value_t = 60, value_name = "SECONDS")]
    pub kafka_warm_up: u64,
    /// A further setting for resetd, such as smtp.connections=64
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = setting)]
    pub settings: Vec<(String, Value)>,
    /// Give up, and fail, after this long
    #[arg(long, default_value_t = 90)]
    pub max_minutes: u64,
    /// How the flood section starts its yardstick in a process of its own.
    #[arg(long, hide = true)]
    pub serve_bare: Option<u16>,
}

fn setting(text: &str) -> Result<(String, Value), &'static str> {
    let (key, value) = text.split_once('=').ok_or("it must be written KEY=VALUE")?;
    Ok((key.to_owned(), serde_json::from_str(value).unwrap_or_else(|_| value.into())))
}

impl Options {
    pub fn duration(&self) -> Duration {
        Duration::from_secs(self.seconds)
    }

    pub fn wants(&self, system: System) -> bool {
        self.systems.is_empty() || self.systems.contains(&system)
    }

    /// resetd on each log that is wanted, with DKIM off and the built-in directory.
    pub fn logs(&self) -> Vec<System> {
        let logs: Vec<_> =
            [System::Embedded, System::Kafka].into_iter().filter(|log| self.wants(*log)).collect();
        assert!(!logs.is_empty(), "this section needs `embedded` or `kafka` in --systems");
        logs
    }
}
