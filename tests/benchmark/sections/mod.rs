//! The sections. Each sets up what it measures, and prints its own tables.

mod directory;
mod flood;
mod index;
mod latency;
mod memory;
mod relay;
mod replicas;
mod scale;
mod storage;
mod throughput;

use crate::bench::Bench;
use crate::options::Section;

pub async fn run(section: Section, bench: &mut Bench) {
    match section {
        Section::Throughput => throughput::run(bench).await,
        Section::Flood => flood::run(bench).await,
        Section::Latency => latency::run(bench).await,
        Section::Memory => memory::run(bench).await,
        Section::Storage => storage::run(bench).await,
        Section::Replicas => replicas::run(bench).await,
        Section::Relay => relay::run(bench).await,
        Section::Directory => directory::run(bench).await,
        Section::Index => index::run(bench).await,
        Section::Scale => scale::run(bench).await,
    }
}
