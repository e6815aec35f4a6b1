//! What clients ask of a register's holder, and what it answers. An element's bytes are the body of
//! the frame.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::encoding::encode;
use crate::{MAX_BLOCK_BYTES, MAX_KEY_BYTES};

pub(crate) const MAX_LISTED_KEYS: usize = 1024;

/// Orders the writes of a key.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Tag {
    /// A count under TREAS-OPT, and microseconds since 1970 under OREAS.
    pub number: u64,
    /// Differs from write to write, of any keys.
    pub writer: u64,
}

impl Tag {
    /// Of a key that was never written.
    pub const NONE: Self = Self { number: 0, writer: 0 };

    /// Whether there is room to count on from it.
    pub fn is_sound(self) -> bool {
        self.number < 1 << 62
    }

    /// What a holder does with a put.
    pub fn replaces(self, held: Self) -> bool {
        self > held
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Label {
    pub tag: Tag,
    /// Of the whole value. `None` for a deletion, which has no bytes.
    pub value_len: Option<u32>,
    checksum: u32,
}

/// One row of one value's code.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Element {
    pub label: Label,
    pub bytes: Bytes,
}

impl Element {
    pub fn new(name: &[u8], row: u8, tag: Tag, value_len: Option<u32>, bytes: Bytes) -> Self {
        let mut element = Self { label: Label { tag, value_len, checksum: 0 }, bytes };
        element.label.checksum = element.checksum(name, row);
        element
    }

    /// It covers the key and the row too: intact bytes from the wrong place fail like damaged ones.
    fn checksum(&self, name: &[u8], row: u8) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&encode(&(name, row, self.label.tag, self.label.value_len)));
        hasher.update(&self.bytes);
        hasher.finalize()
    }

    pub fn is_intact(&self, name: &[u8], row: u8) -> bool {
        *self == Self::default() || self.checksum(name, row) == self.label.checksum
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Operation {
    Get {
        name: Bytes,
        with_bytes: bool,
    },
    Put {
        name: Bytes,
        row: u8,
        label: Label,
    },
    /// A quorum is at or above this tag. The holder may forget that.
    Settle(Tag),
    /// The names that start with `prefix`, from `from` on, those of deleted keys too.
    List {
        prefix: Bytes,
        from: Bytes,
        limit: u32,
    },
}

impl Operation {
    /// The one key that it is about.
    pub fn name(&self) -> Option<&Bytes> {
        if let Self::Get { name, .. } | Self::Put { name, .. } = self { Some(name) } else { None }
    }

    pub fn is_read(&self) -> bool {
        matches!(self, Self::Get { .. } | Self::List { .. })
    }

    /// Clients check the limits first, so only a faulty one fails this.
    pub fn is_within_limits(&self) -> bool {
        match self {
            Self::Get { name, .. } => name.len() <= MAX_KEY_BYTES,
            Self::Put { name, label, .. } => {
                let fits = label.value_len.is_none_or(|len| len as usize <= MAX_BLOCK_BYTES);
                name.len() <= MAX_KEY_BYTES && label.tag.is_sound() && fits
            }
            Self::Settle(_) => true,
            Self::List { prefix, from, .. } => prefix.len().max(from.len()) <= MAX_KEY_BYTES,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Answer {
    Held {
        label: Label,
        is_settled: bool,
    },
    /// After a put: the holder has this tag on disk, which is that one or a higher one.
    Stored(Tag),
    Done,
    /// And whether there are more.
    Names(Vec<Bytes>, bool),
}
