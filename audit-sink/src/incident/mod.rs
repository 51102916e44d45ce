//! Carrying out operators' actions, through the log. Calls here block, for seconds if it is down.

mod accounts;
mod action;
mod callers;
mod campaign;
mod client;
mod help;
mod in_force;
mod matched;
mod notices;
mod orders;
mod outcome;
mod restrictions;
mod retry;
mod session;
pub mod time;
mod verdicts;
mod waivers;

pub use self::action::{AccountName, Action, Justification, PointInTime, Subject, TimeSpan};
pub use self::campaign::left_in_campaign;
pub use self::client::{ClientStatus, Line};
pub use self::in_force::{KnownCaller, OrdersInForce, RuleInForce};
pub use self::matched::Match;
pub use self::outcome::{Outcome, Refused};
pub use self::session::{OperatorSession, change, change_after};
// Released names, which other programs may use.
pub use self::{
    AccountName as Name, HeldRequests as Held, KnownCaller as StandingCaller, OperatorSession as Desk,
    OrdersInForce as Standing, PointInTime as Moment, RuleInForce as StandingRule, TimeSpan as Span,
};
pub use crate::detect::quarantine::{HeldRequests, Quarantine};
