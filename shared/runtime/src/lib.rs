//! Internal to resetd, and free to change; other programs use `resetd-shared`.
//!
//! What a running stage is made of: its process, its live keys and throttles, its copy of `control`,
//! and the loop.

pub mod app;
pub mod codes;
pub mod control;
pub mod dead_letters;
pub mod feedback;
mod follow_loop;
pub mod follower;
pub mod keys;
pub mod parked;
pub mod process;
pub mod projection;
pub mod recent;
pub mod recovery;
pub mod reputation;
pub mod stage;
pub mod threads;
pub mod throttle;
pub mod tokens;
