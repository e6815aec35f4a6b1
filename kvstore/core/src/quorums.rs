//! N, R and W of an eventual volume.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Code, Error};

/// The limit on N, because a record with a sibling from each replica must fit in a frame.
pub const MAX_REPLICAS: usize = 16;

/// How many replicas a record has, and how many of them a read and a write wait for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quorums {
    n: u8,
    r: u8,
    w: u8,
}

impl Quorums {
    /// `n` is from 1 to 16, and `r` and `w` from 1 to `n`.
    pub fn new(n: usize, r: usize, w: usize) -> Result<Self, Error> {
        if n > MAX_REPLICAS || [r, w].iter().any(|count| !(1..=n).contains(count)) {
            return Err(Error::BadQuorums { n, r, w });
        }
        Ok(Self { n: n as u8, r: r as u8, w: w as u8 })
    }

    /// N = 2m+1, as at the other consistency levels, and R = W = 1.
    pub fn default_for(code: Code) -> Self {
        Self { n: (2 * code.m() + 1).min(MAX_REPLICAS) as u8, r: 1, w: 1 }
    }

    /// The replicas of a record.
    pub fn n(self) -> usize {
        self.n.into()
    }

    /// The replicas that a read asks.
    pub fn r(self) -> usize {
        self.r.into()
    }

    /// The replicas that have a write on disk when it returns.
    pub fn w(self) -> usize {
        self.w.into()
    }

    /// Whether decoded quorums are within the limits that [`Self::new`] checks.
    #[doc(hidden)]
    pub fn is_sound(self) -> bool {
        Self::new(self.n(), self.r(), self.w()).is_ok()
    }
}

impl fmt::Display for Quorums {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "N={} R={} W={}", self.n, self.r, self.w)
    }
}
