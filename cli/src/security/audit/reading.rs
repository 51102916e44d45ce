//! Which trail a command reads, and whether it could read all of it.

use std::path::PathBuf;

use anyhow::ensure;
use resetd_audit_sink::trail::bucket::Bucket;
use resetd_audit_sink::trail::source::Source;

use super::lazy_config::LazyConfig;
use crate::common::installation;

#[derive(clap::Args)]
pub struct TrailArg {
    /// Read this instead of the log: an export, a SQLite file, a segment, a folder of segments or s3://BUCKET/FOLDER
    #[arg(long, value_name = "PATH")]
    file: Option<PathBuf>,
}

impl TrailArg {
    pub fn open(&self, config: &mut LazyConfig<'_>) -> anyhow::Result<Source> {
        match &self.file {
            Some(path) => match path.to_str().filter(|url| url.starts_with("s3://")) {
                Some(url) => {
                    Ok(Source::Bucket(Box::new(Bucket::new(url, &config.get()?.audit.segments.s3)?)))
                }
                None => Source::at(path),
            },
            None => Ok(Source::Log(installation::open_log(config.get()?)?)),
        }
    }
}

/// An answer that may be incomplete must not pass for a whole one.
pub fn all_were_read(unreadable: u64) -> anyhow::Result<()> {
    ensure!(
        unreadable == 0,
        "{unreadable} line(s) are not audit records and were left out; run `resetd audit verify`"
    );
    Ok(())
}
