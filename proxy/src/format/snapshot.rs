//! The numbers of the inodes under `.snapshots`.
//!
//! ```text
//! 0  ino:63              of the volume itself
//! 10 number:16 ino:46    as it was in the store's snapshot with that number; zero is `.snapshots`
//! 11 ino:62              in a copy, which is what an eventual volume has for a snapshot
//! ```

use std::num::NonZero;

use serde::{Deserialize, Serialize};

use super::Stored;
use crate::{Ino, Timestamp};

const FROZEN: u64 = 1 << 63;
const COPY: u64 = 1 << 62;
const SNAPSHOT_INO_BITS: u32 = 46;
/// A volume that counts its inodes has none past this.
pub(crate) const MAX_COUNTED_INO: u64 = (1 << SNAPSHOT_INO_BITS) - 1;

pub(crate) const SNAPSHOTS: Ino = Ino(FROZEN);
pub(crate) const SNAPSHOTS_NAME: &str = ".snapshots";
/// The directory of the copies. No name can be like its own, and no listing shows that.
pub(crate) const COPIES: Ino = Ino(2);
pub(crate) const COPIES_NAME: &str = "\0copies";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Frozen {
    Snapshot(NonZero<u16>),
    Copy,
}

impl Frozen {
    pub fn number(self, ino: Ino) -> Ino {
        Ino(match self {
            Self::Snapshot(number) => FROZEN | u64::from(number.get()) << SNAPSHOT_INO_BITS | ino.0,
            Self::Copy => FROZEN | COPY | ino.0,
        })
    }
}

impl Ino {
    pub(crate) fn is_frozen(self) -> bool {
        self.0 & FROZEN != 0
    }

    /// Its snapshot, and its number in the records.
    pub(crate) fn thawed(self) -> Option<(Frozen, Self)> {
        match self.0 & (FROZEN | COPY) {
            FROZEN => {
                let number = NonZero::new((self.0 >> SNAPSHOT_INO_BITS) as u16)?;
                Some((Frozen::Snapshot(number), Self(self.0 & MAX_COUNTED_INO)))
            }
            0 | COPY => None,
            _ => Some((Frozen::Copy, Self(self.0 & !(FROZEN | COPY)))),
        }
    }
}

/// The record that gives a snapshot its name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub label: String,
    pub time: Timestamp,
    /// The frozen number of its top directory.
    pub root: Ino,
}

impl Stored for Listed {
    const WHAT: &str = "a snapshot's label";

    fn is_sound(&self) -> bool {
        self.root.thawed().is_some()
    }
}
