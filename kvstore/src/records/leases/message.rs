//! What a holder of leases and a leader say to each other.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{Page, Record};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Holder {
    pub id: u64,
    /// Counts its surrenders, so that an earlier request which arrives late renews nothing.
    pub round: u64,
}

/// One stretch in which a leader has kept track of a holder. Nothing carries over to the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Tenure {
    pub term: u64,
    pub number: u64,
}

/// What is leased: one key, or which keys have a prefix. Two with one hash are revoked together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Topic(u64);

impl Topic {
    pub fn key(name: &[u8]) -> Self {
        Self(xxh3_64_with_seed(name, 0))
    }

    pub fn prefix(prefix: &[u8]) -> Self {
        Self(xxh3_64_with_seed(prefix, 1))
    }
}

/// The lengths of the prefixes that have been leased, by which a key finds those that it has.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct PrefixLengths(u64);

impl PrefixLengths {
    pub fn can_have(prefix: &[u8]) -> bool {
        prefix.len() < u64::BITS as usize
    }

    pub fn add(&mut self, prefix: &[u8]) {
        self.0 |= 1 << prefix.len();
    }

    pub fn prefixes(self, name: &[u8]) -> impl Iterator<Item = &[u8]> {
        let longest = name.len().min(self.0.checked_ilog2().unwrap_or(0) as usize);
        (0..=longest).filter(move |len| self.0 >> len & 1 == 1).map(|len| &name[..len])
    }
}

/// Renews the lease, from when its request was sent, for all that is not revoked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Grant {
    pub tenure: Tenure,
    /// How many revocations the tenure has had.
    pub revocations: u64,
    /// The last of those: all that the holder has not acknowledged.
    pub revoked: Vec<Topic>,
}

/// What comes under the lease with a grant, and the log index at which it was read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Leased {
    Nothing,
    Values(Vec<Option<Record>>, u64),
    /// Its records. If it is all that have the prefix, that too.
    Page(Page, u64),
}
