//! The commands of whoever helps the owner of one account.

pub mod accounts;
pub mod erase;
pub mod explain;
pub mod mail;
pub mod trace;
