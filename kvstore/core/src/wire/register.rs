//! What clients ask of a coded register's holder, and what it answers. An **element** is the holder's fragment
//! of a value, and travels as the frame's body. The field `row` is the holder's replica slot.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::encoding::encode;
use crate::{MAX_BLOCK_BYTES, MAX_KEY_BYTES};

pub const MAX_LISTED_KEYS: usize = 1024;

/// Orders the writes of a key.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Tag {
    /// A counter under TREAS-OPT, and microseconds since 1970 under OREAS.
    pub number: u64,
    /// A tie-breaker that is unique to the write, across all keys.
    pub writer: u64,
}

impl Tag {
    /// The tag of a key that was never written.
    pub const NONE: Self = Self { number: 0, writer: 0 };

    /// Whether the number is low enough that incrementing it never overflows.
    pub fn is_sound(self) -> bool {
        self.number < 1 << 62
    }

    /// Whether a put with this tag overwrites an element with the tag `held`.
    pub fn replaces(self, held: Self) -> bool {
        self > held
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub tag: Tag,
    /// The length of the whole value. `None` for a deletion, which has no bytes.
    pub value_len: Option<u32>,
    checksum: u32,
}

/// One coded fragment of a register's value, with its tag and checksum.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Element {
    pub label: Label,
    pub bytes: Bytes,
}

impl Element {
    pub fn new(name: &[u8], slot: u8, tag: Tag, value_len: Option<u32>, bytes: Bytes) -> Self {
        let mut element = Self { label: Label { tag, value_len, checksum: 0 }, bytes };
        element.label.checksum = element.checksum(name, slot);
        element
    }

    /// Covers the key and the slot too, so that intact bytes from the wrong place fail like damaged ones.
    fn checksum(&self, name: &[u8], slot: u8) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&encode(&(name, slot, self.label.tag, self.label.value_len)));
        hasher.update(&self.bytes);
        hasher.finalize()
    }

    pub fn is_intact(&self, name: &[u8], slot: u8) -> bool {
        *self == Self::default() || self.checksum(name, slot) == self.label.checksum
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Operation {
    Get {
        name: Bytes,
        with_bytes: bool,
    },
    Put {
        name: Bytes,
        row: u8,
        label: Label,
    },
    /// Tells the holder that a quorum is at or above this tag. It is a hint, which the holder may forget.
    Settle(Tag),
    /// Lists the keys that start with `prefix`, from `from` on, including deleted keys.
    List {
        prefix: Bytes,
        from: Bytes,
        limit: u32,
    },
}

impl Operation {
    /// The key of a get or a put.
    pub fn name(&self) -> Option<&Bytes> {
        if let Self::Get { name, .. } | Self::Put { name, .. } = self { Some(name) } else { None }
    }

    pub fn is_read(&self) -> bool {
        matches!(self, Self::Get { .. } | Self::List { .. })
    }

    /// Clients check the limits before sending, so only a faulty client fails this.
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
pub enum Answer {
    Held {
        label: Label,
        is_settled: bool,
    },
    /// The answer to a put: the tag that the holder has on disk, which is the put's or a higher one.
    Stored(Tag),
    Done,
    /// A page of keys, and whether there are more.
    Names(Vec<Bytes>, bool),
}
