//! What became of a person's requests, in plain words, for the command line and the console.

mod person;
mod reasons;
mod request;
pub mod sentences;

pub use self::person::{Explanation, Inquiry, Person};
pub use self::reasons::of as explain_reason;
pub use self::request::{Moment, Outcome, Request};
