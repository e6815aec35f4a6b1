//! The parameters of a register keyspace, and the quorum size and code that follow from them.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Error;
use crate::code::Layout;

const MAX_HOLDERS: usize = 32;

/// A register's code: n holders, of which f may be down, and reads that succeed during δ concurrent writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "(u8, u8, u8)")]
pub struct RegisterCode {
    n: u8,
    f: u8,
    delta: u8,
}

impl RegisterCode {
    /// `n` is from 1 to 32, `f` under half of it, and `delta` up to 255.
    pub fn new(n: usize, f: usize, delta: usize) -> Result<Self, Error> {
        match u8::try_from(delta) {
            Ok(delta) if n <= MAX_HOLDERS && f.saturating_mul(2) < n => {
                Ok(Self { n: n as u8, f: f as u8, delta })
            }
            _ => Err(Error::BadRegisterCode { n, f, delta }),
        }
    }

    /// The nodes that hold a key.
    pub fn n(self) -> usize {
        self.n.into()
    }

    /// How many of them may be down.
    pub fn f(self) -> usize {
        self.f.into()
    }

    /// How many writes of one key may be in progress, or abandoned, while it is read.
    pub fn delta(self) -> usize {
        self.delta.into()
    }

    /// The least overlap of two quorums: n − 2f.
    fn k(self) -> usize {
        self.n() - 2 * self.f()
    }

    /// The nodes that a write waits for: ⌈(n+k)/2⌉.
    pub fn quorum(self) -> usize {
        (self.n() + self.k()).div_ceil(2)
    }

    /// The number of elements that rebuild a value: ⌈k/(δ+1)⌉. Each is `1/dimension` of the value's size. At 1
    /// the elements are copies, and no number of writers can keep a read from finishing.
    pub fn dimension(self) -> usize {
        self.k().div_ceil(self.delta() + 1)
    }

    #[doc(hidden)]
    pub fn thresholds(self) -> Thresholds {
        Thresholds { holders: self.n(), quorum: self.quorum(), dimension: self.dimension() }
    }

    #[doc(hidden)]
    pub fn layout(self, value_len: usize) -> Layout {
        let data = self.dimension();
        Layout { data, parity: self.n() - data, fragment_len: value_len.div_ceil(data).max(1) }
    }
}

impl TryFrom<(u8, u8, u8)> for RegisterCode {
    type Error = Error;

    fn try_from((n, f, delta): (u8, u8, u8)) -> Result<Self, Error> {
        Self::new(n.into(), f.into(), delta.into())
    }
}

impl fmt::Display for RegisterCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "n={} f={} delta={}", self.n, self.f, self.delta)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Thresholds {
    pub holders: usize,
    pub quorum: usize,
    pub dimension: usize,
}

impl Thresholds {
    /// The smallest number of holders that intersects every quorum.
    pub fn witnesses(self) -> usize {
        self.holders - self.quorum + 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_papers_examples_come_out() {
        let shape =
            |n, f, delta| RegisterCode::new(n, f, delta).map(|it| (it.quorum(), it.dimension()));
        assert_eq!(shape(9, 2, 3).unwrap(), (7, 2));
        assert_eq!(shape(7, 1, 1).unwrap(), (6, 3));
        assert_eq!(shape(5, 2, 0).unwrap(), (3, 1));
        for (n, f, delta) in [(0, 0, 0), (4, 2, 0), (33, 1, 1), (5, 1, 256), (5, usize::MAX, 1)] {
            assert!(shape(n, f, delta).is_err());
        }
    }
}
