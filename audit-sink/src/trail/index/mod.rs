//! `index.sqlite`: where in the audit topic the records with a given name lie.
//!
//! It holds places and hashes, never records, so an answer always comes from the log itself. Each sink indexes every
//! partition. What the index has not reached, or has from another log, is read from end to end.

mod finder;
mod tables;
mod terms;
mod writer;

use std::path::{Path, PathBuf};

pub use self::finder::{Finder, Wanted};
pub use self::terms::Term;
pub use self::writer::catch_up;
pub(crate) use self::writer::start;

pub fn path(data_dir: &Path) -> PathBuf {
    data_dir.join("index.sqlite")
}

#[cfg(test)]
mod tests;
