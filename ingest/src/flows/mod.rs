//! What ingest does, apart from how it is asked. Each flow's fields are all that it can reach.

pub mod bounce;
pub mod challenge;
pub mod code;
pub mod complete;
pub mod end_claim;
pub mod enrol;
pub mod inquire;
pub mod login;
pub mod present;
pub mod receipt;
pub mod redeem;
pub mod report;
pub mod request;
pub mod sign_out;
