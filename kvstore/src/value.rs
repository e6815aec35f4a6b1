//! A keyspace's value as a record: the names of blocks, then a few bytes.
//!
//! So a log or a replica carries a large value's name only, and an append adds to the list.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::encoding::{decode, encode};
use crate::{BlockRef, MAX_KEYSPACE_VALUE_BYTES};

/// Below this, coding saves less than the round trip and the syncs of a block cost.
pub(crate) const MAX_TAIL_BYTES: usize = 16 << 10;
const FORMAT: u8 = 1;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct StoredValue {
    pub blocks: Vec<BlockRef>,
    pub tail: Bytes,
}

impl StoredValue {
    pub fn len(&self) -> usize {
        self.blocks.iter().map(|block| block.len as usize).sum::<usize>() + self.tail.len()
    }

    pub fn encode(&self) -> Bytes {
        encode(&(FORMAT, self)).into()
    }

    pub fn decode(record: &[u8]) -> Option<Self> {
        let (format, value): (u8, Self) = decode(record)?;
        (format == FORMAT && value.len() <= MAX_KEYSPACE_VALUE_BYTES).then_some(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::BlockHash;
    use crate::encoding::hex;

    #[test]
    fn the_format_is_pinned() {
        let blocks = vec![BlockRef { hash: BlockHash([7; 32]), len: 300 }];
        let value = StoredValue { blocks, tail: "ab".into() };
        assert_eq!(hex(&value.encode()), format!("0101{}ac02026162", "07".repeat(32)));
        assert_eq!(StoredValue::decode(&value.encode()), Some(value));
        assert_eq!(StoredValue::decode(&[2, 0, 0]), None);
    }
}
