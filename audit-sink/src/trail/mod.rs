//! The trail: writing it, keeping it, reading it and checking it.

mod archive;
pub mod bucket;
pub mod events;
pub mod fields;
pub mod index;
pub mod personal;
pub mod record;
mod redact;
mod rejoin;
pub mod search;
pub(crate) mod segments;
pub(crate) mod sink;
pub mod source;
pub mod store;
pub mod timeline;
pub mod verify;
