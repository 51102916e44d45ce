//! Where segments are kept: a folder, or a bucket. Nothing there is ever replaced.

use std::fs::{File, Permissions};
use std::io::{BufRead, BufReader, Read, Seek};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::ensure;
use resetd_base::config::audit::Segments;

use super::bucket::{Bucket, Object};

const PREFIX: &str = "audit-v1-";
const SUFFIX: &str = ".jsonl";
const DIFFERS: &str = "it exists and holds other records";

/// By offset and not by seq, which whoever can write to the topic could choose.
pub fn name(partition: i32, first_offset: i64) -> String {
    format!("{PREFIX}{partition:04}-{first_offset:019}{SUFFIX}")
}

/// A folder's segments, each chain's in their order.
pub fn list(dir: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in dir.read_dir()? {
        let entry = entry?;
        if entry.file_name().to_str().is_some_and(|name| name.starts_with(PREFIX) && name.ends_with(SUFFIX)) {
            paths.push(entry.path());
        }
    }
    ensure!(!paths.is_empty(), "the folder holds no segment ({PREFIX}*{SUFFIX})");
    paths.sort();
    Ok(paths)
}

pub fn list_bucket(bucket: &Bucket) -> anyhow::Result<Vec<Object>> {
    let mut objects = bucket.list(PREFIX)?;
    objects.retain(|object| object.name.ends_with(SUFFIX));
    ensure!(!objects.is_empty(), "{} holds no segment ({PREFIX}*{SUFFIX})", bucket.url);
    Ok(objects)
}

pub enum Archive {
    Folder(PathBuf),
    Bucket(Box<Bucket>),
}

impl Archive {
    pub fn of(settings: &Segments) -> anyhow::Result<Option<Self>> {
        Ok(match &settings.s3.url {
            Some(url) => Some(Self::Bucket(Box::new(Bucket::new(url, &settings.s3)?))),
            None => settings.dir.clone().map(Self::Folder),
        })
    }

    /// A bucket's segment is sent from memory, so it is smaller.
    pub fn full_at_bytes(&self) -> u64 {
        1024 * 1024 * if matches!(self, Self::Folder(_)) { 64 } else { 16 }
    }

    /// Of a segment that was sealed before.
    pub fn size(&self, name: &str) -> anyhow::Result<Option<u64>> {
        Ok(match self {
            Self::Folder(dir) => dir.join(name).metadata().ok().map(|file| file.len()),
            Self::Bucket(bucket) => bucket.find(name)?.map(|object| object.bytes),
        })
    }

    pub fn seal(&self, name: &str, spool: &mut File) -> anyhow::Result<()> {
        spool.rewind()?;
        match self {
            Self::Folder(dir) => seal_in_folder(dir, &dir.join(name), spool),
            Self::Bucket(bucket) => {
                let mut body = Vec::new();
                spool.read_to_end(&mut body)?;
                if let Some(object) = bucket.find(name)? {
                    ensure!(bucket.get(&object)? == body, DIFFERS);
                    return Ok(());
                }
                bucket.lock()?;
                bucket.put(name, body)
            }
        }
    }
}

fn seal_in_folder(dir: &Path, path: &Path, spool: &mut File) -> anyhow::Result<()> {
    if path.try_exists()? {
        ensure!(is_same(spool, &File::open(path)?)?, DIFFERS);
    } else {
        std::fs::create_dir_all(dir)?;
        let mut partial = tempfile::Builder::new().prefix(".partial-").tempfile_in(dir)?;
        std::io::copy(spool, partial.as_file_mut())?;
        partial.as_file().sync_all()?;
        partial.persist_noclobber(path).map_err(|refused| refused.error)?;
    }
    // Last, since some WORM file systems take this as the order to lock the file and its name.
    if !path.metadata()?.permissions().readonly() {
        std::fs::set_permissions(path, Permissions::from_mode(0o440))?;
    }
    Ok(File::open(dir)?.sync_all()?)
}

fn is_same(one: &File, other: &File) -> std::io::Result<bool> {
    let (mut one, mut other) = (BufReader::new(one), BufReader::new(other));
    loop {
        let (ours, theirs) = (one.fill_buf()?, other.fill_buf()?);
        let common = ours.len().min(theirs.len());
        if common == 0 || ours[..common] != theirs[..common] {
            return Ok(ours.is_empty() && theirs.is_empty());
        }
        one.consume(common);
        other.consume(common);
    }
}
