//! What the sections share: the options, what is slow to set up, and earlier results.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use tempfile::TempDir;

use crate::options::{Options, System};
use crate::report;
use crate::script::Server;
use crate::site::{Site, Spec};
use crate::traffic::Subject;

pub struct Bench {
    pub options: Options,
    /// Resets a second, from the throughput section.
    pub rates: BTreeMap<System, f64>,
    /// Each process's peak resident megabytes, from the same.
    pub peak_memory: BTreeMap<System, Vec<(String, f64)>>,
    kafka: Option<Server>,
    dir: TempDir,
}

impl Bench {
    pub fn new(options: Options) -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self { options, rates: BTreeMap::new(), peak_memory: BTreeMap::new(), kafka: None, dir }
    }

    /// Started on first use, so that it takes nothing from the runs that come before. It is warmed up
    /// as Keycloak is, since a new JVM spends most of a core on compiling.
    pub async fn kafka(&mut self) -> &Server {
        if self.kafka.is_none() {
            self.kafka = Some(Server::kafka().await);
            let site = Box::pin(Site::running(self, Spec::new(self, System::Kafka))).await;
            let rates =
                site.rates(self.options.kafka_warm_up.div_ceil(10) as u32, Duration::from_secs(10)).await;
            eprintln!("(resets a second in each 10 s of the broker's warm-up: {})", report::numbers(&rates));
        }
        self.kafka.as_ref().unwrap()
    }

    /// For a file that outlasts one installation.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }
}
