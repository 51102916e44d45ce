//! Internal to resetd, and free to change; other programs use `resetd-shared`.
//!
//! What resetd talks about: addresses, requests, records and rules. It does no I/O.

pub mod address;
pub mod caller;
pub mod claims;
pub mod code;
pub mod diagnosis;
pub mod encoding;
pub mod factor;
pub mod feedback;
pub mod fields;
pub mod id;
pub mod key;
pub mod languages;
pub mod network;
pub mod reason;
pub mod records;
pub mod request;
pub mod requester;
pub mod risk;
pub mod rule;
pub mod sender;
pub mod severity;
pub mod time;
pub mod topic;
pub mod trace;
pub mod typed;
pub mod webhook;
pub mod wishes;
