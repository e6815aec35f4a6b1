//! Coded, leaderless, atomic registers: TREAS-OPT, and OREAS, whose tags are times.
//!
//! Each of a key's n holders keeps one coded element, that of the highest tag it has been sent. A
//! write is complete when a quorum has its tag or a higher one on disk. [`Tally`] has the rules by
//! which a client reads, with no I/O, and the model check runs them. [`Store`] is a holder's side.

mod message;
#[cfg(test)]
mod model;
mod shape;
mod store;
mod tally;

pub(crate) use message::{Answer, Element, Label, MAX_LISTED_KEYS, Operation, Tag};
pub use shape::RegisterCode;
pub(crate) use store::{Put, Store};
pub(crate) use tally::{Sighting, Tally, Thresholds};
