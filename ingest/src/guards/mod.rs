//! The checks that flows apply. Each knows one defence, and none knows a flow.

pub mod api_keys;
pub mod breached;
pub mod captcha;
pub mod factors;
pub mod fair_queue;
mod guessability;
pub mod link_history;
pub mod passwords;
pub mod probation;
pub mod redemption_slots;
pub mod refusal_counts;
pub mod tally;
pub mod throttles;
pub mod tickets;
