//! The commands that start an instance of their own on loopback, to try resetd out.

pub mod demo;
pub mod drill;
mod inbox;
mod smtp;
mod start;
