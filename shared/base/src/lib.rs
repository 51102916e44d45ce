//! Internal to resetd, and free to change; other programs use `resetd-shared`.
//!
//! What any part of resetd stands on: settings, key files, storage, telemetry, translations and HTTP.

pub mod aws;
pub mod config;
pub mod finding;
pub mod http;
pub mod keys;
pub mod oauth;
pub mod pacer;
pub mod replica;
pub mod storage;
pub mod telemetry;
pub mod text;
pub mod tls;
pub mod work_signal;
