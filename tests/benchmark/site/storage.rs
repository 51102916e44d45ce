//! What an installation has on disk, which the sizing table is calculated from.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use resetd_shared::log::Topic;

use super::Site;
use crate::script::Server;

impl Site {
    /// Bytes by SQLite file and, given the broker, by topic. Stop the site first, so that no
    /// write-ahead log holds a part.
    pub fn stored(&self, broker: Option<&Server>) -> BTreeMap<String, u64> {
        let files = self.processes.iter().flat_map(|process| entries(&process.data_dir, "sqlite"));
        let mut bytes: BTreeMap<_, _> = files.map(|file| (name(&file), size(&file))).collect();
        let Some(broker) = broker else { return bytes };
        for topic in [Topic::Requested, Topic::Commands, Topic::Events, Topic::Mail, Topic::Audit] {
            let folder = |partition| format!("{}-{partition}", topic.name(&self.config.kafka.topic_prefix));
            let folders = (0..).map(|partition| broker.path("node1/data").join(folder(partition)));
            let segments =
                folders.take_while(|folder| folder.exists()).flat_map(|folder| entries(&folder, "log"));
            bytes.insert(topic.name("reset"), segments.map(|segment| size(&segment)).sum());
        }
        bytes
    }

    /// Of the built-in directory.
    pub fn bytes_an_account(&self) -> f64 {
        size(self.config.directory.file.as_ref().unwrap()) as f64 / self.traffic.accounts as f64
    }
}

fn entries(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|found| found == extension)).collect()
}

fn name(file: &Path) -> String {
    file.file_name().unwrap().to_string_lossy().into_owned()
}

fn size(file: &Path) -> u64 {
    file.metadata().unwrap().len()
}
