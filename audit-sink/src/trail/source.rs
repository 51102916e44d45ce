//! The places that a trail is read from: the log, an export, a SQLite file, or segments in a folder or a bucket.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use resetd_log::Log;
use resetd_model::topic::Topic;
use rusqlite::{Connection, OpenFlags};
use url::Url;

use super::archive;
use super::bucket::Bucket;

const MAX_LINE_BYTES: u64 = 1024 * 1024;
const CHUNK_RECORDS: usize = 8192;
const CHUNK_BYTES: usize = 8 * 1024 * 1024;

pub enum Source {
    Log(Arc<dyn Log>),
    /// JSON Lines, which a segment is too.
    Export(PathBuf),
    /// An `audit.sqlite` or a `log.sqlite`.
    Sqlite(PathBuf),
    /// In their order.
    Segments(Vec<PathBuf>),
    Bucket(Box<Bucket>),
}

/// How far a read has come, in offsets, rows or bytes.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub done: u64,
    pub total: u64,
}

type Visit<'a> = &'a mut dyn FnMut(&[Vec<u8>], Progress) -> anyhow::Result<()>;

/// Gathers records, so that they can be worked on together in bounded memory.
struct Chunks<'a> {
    records: Vec<Vec<u8>>,
    bytes: usize,
    progress: Progress,
    visit: Visit<'a>,
}

impl Chunks<'_> {
    fn push(&mut self, record: Vec<u8>) -> anyhow::Result<()> {
        self.bytes += record.len();
        self.records.push(record);
        if self.records.len() < CHUNK_RECORDS && self.bytes < CHUNK_BYTES { Ok(()) } else { self.flush() }
    }

    fn flush(&mut self) -> anyhow::Result<()> {
        (self.visit)(&self.records, self.progress)?;
        self.records.clear();
        self.bytes = 0;
        Ok(())
    }
}

impl Source {
    /// Goes by what is there, not by its name.
    pub fn at(path: &Path) -> anyhow::Result<Self> {
        let find = || -> anyhow::Result<Self> {
            let kind = path.metadata()?;
            if kind.is_dir() {
                return Ok(Self::Segments(archive::list(path)?));
            }
            let mut magic = Vec::new();
            // A pipe can be read only once.
            if kind.is_file() {
                File::open(path)?.take(16).read_to_end(&mut magic)?;
            }
            Ok(if magic == b"SQLite format 3\0" {
                Self::Sqlite(path.into())
            } else {
                Self::Export(path.into())
            })
        };
        find().with_context(|| format!("cannot read {}", path.display()))
    }

    /// Visits every record, each chain's in their order.
    pub fn read(&self, mut visit: impl FnMut(&[u8]) -> anyhow::Result<()>) -> anyhow::Result<()> {
        self.read_chunks(|records, _| records.iter().try_for_each(|record| visit(record)))
    }

    pub fn read_chunks(
        &self,
        mut visit: impl FnMut(&[Vec<u8>], Progress) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let chunks =
            &mut Chunks { records: Vec::new(), bytes: 0, progress: Progress::default(), visit: &mut visit };
        match self {
            Self::Log(log) => read_log(&**log, chunks),
            Self::Export(path) => read_files(std::slice::from_ref(path), chunks),
            Self::Segments(paths) => read_files(paths, chunks),
            Self::Bucket(bucket) => read_bucket(bucket, chunks),
            Self::Sqlite(path) => read_sqlite(path, chunks).with_context(|| format!("in {}", path.display())),
        }
    }
}

fn read_log(log: &dyn Log, chunks: &mut Chunks<'_>) -> anyhow::Result<()> {
    let spans = resetd_log::spans(log, Topic::Audit)?;
    chunks.progress.total = spans.iter().map(|(_, span)| span.end.abs_diff(span.start)).sum();
    for (partition, span) in spans {
        let (before, start) = (chunks.progress.done, span.start);
        resetd_log::read_span(log, Topic::Audit, partition, span, |record| {
            chunks.progress.done = before + record.offset.abs_diff(start) + 1;
            chunks.push(record.value.unwrap_or_default())
        })?;
    }
    chunks.flush()
}

fn read_files(paths: &[PathBuf], chunks: &mut Chunks<'_>) -> anyhow::Result<()> {
    chunks.progress.total = paths.iter().filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum();
    paths.iter().try_for_each(|path| {
        let read = File::open(path).map_err(Into::into).and_then(|file| read_lines(file, chunks));
        read.with_context(|| format!("in {}", path.display()))
    })
}

fn read_bucket(bucket: &Bucket, chunks: &mut Chunks<'_>) -> anyhow::Result<()> {
    let objects = archive::list_bucket(bucket)?;
    chunks.progress.total = objects.iter().fold(0, |sum, object| object.bytes.saturating_add(sum));
    objects.iter().try_for_each(|object| {
        let read = bucket.get(object).and_then(|bytes| read_lines(bytes.as_slice(), chunks));
        read.with_context(|| format!("in {}", object.name.escape_debug()))
    })
}

fn read_lines(file: impl Read, chunks: &mut Chunks<'_>) -> anyhow::Result<()> {
    let (mut file, mut line) = (BufReader::with_capacity(1 << 16, file), Vec::new());
    ensure!(
        !matches!(file.fill_buf()?, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]),
        "the file is UTF-16; save it as UTF-8"
    );
    while file.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? > 0 {
        chunks.progress.done += line.len() as u64;
        // What an editor or a transfer adds around a record is no part of it.
        let record = line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&line).trim_ascii();
        if !record.is_empty() {
            chunks.push(record.to_vec())?;
        }
        line.clear();
    }
    chunks.flush()
}

fn read_sqlite(path: &Path, chunks: &mut Chunks<'_>) -> anyhow::Result<()> {
    let db = open_untouched(path)?;
    let has = |table: &str| db.prepare("SELECT 1 FROM sqlite_schema WHERE name = ?1")?.exists([table]);
    let (table, column, order) = match (has("audit_log")?, has("audit")?) {
        (true, _) => ("audit_log", "record", "partition, seq"),
        (_, true) => ("audit", "value", "offset"),
        _ => bail!("the file is neither an audit.sqlite nor a log.sqlite"),
    };
    let count: i64 = db.query_row(&format!("SELECT count(*) FROM {table}"), [], |row| row.get(0))?;
    chunks.progress.total = count.unsigned_abs();
    let mut select = db.prepare(&format!("SELECT {column} FROM {table} ORDER BY {order}"))?;
    let mut rows = select.query([])?;
    while let Some(row) = rows.next()? {
        chunks.progress.done += 1;
        chunks.push(row.get_ref(0)?.as_bytes().unwrap_or_default().to_vec())?;
    }
    chunks.flush()
}

/// Even to read, SQLite makes files beside a database, which read-only media do not allow. It need
/// not for one that is closed, as one without a write-ahead log is.
fn open_untouched(path: &Path) -> anyhow::Result<Connection> {
    let path = path.canonicalize()?;
    let mut uri = Url::from_file_path(&path).ok().context("its path is not absolute")?;
    let mut wal = path.into_os_string();
    wal.push("-wal");
    if !Path::new(&wal).exists() {
        uri.set_query(Some("immutable=1"));
    }
    Ok(Connection::open_with_flags(
        uri.as_str(),
        OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI,
    )?)
}
