//! How a keyspace's value is stored in a record: a list of block references, then an inline **tail**.
//!
//! So logs and replicas carry only references to a large value, and an append extends the list.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::encoding::{decode, encode};
use crate::{BlockRef, MAX_KEYSPACE_VALUE_BYTES};

/// The longest inline tail. Up to this, coding saves less than a block's round trip and syncs cost.
pub const MAX_TAIL_BYTES: usize = 16 << 10;
const FORMAT: u8 = 1;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredValue {
    pub blocks: Vec<BlockRef>,
    pub tail: Bytes,
}

impl StoredValue {
    pub fn size_bytes(&self) -> usize {
        self.blocks.iter().map(|block| block.len as usize).sum::<usize>() + self.tail.len()
    }

    pub fn encode(&self) -> Bytes {
        encode(&(FORMAT, self)).into()
    }

    pub fn decode(record: &[u8]) -> Option<Self> {
        let (format, value): (u8, Self) = decode(record)?;
        (format == FORMAT && value.size_bytes() <= MAX_KEYSPACE_VALUE_BYTES).then_some(value)
    }
}

#[cfg(test)]
mod tests {
    use hex::encode as hex;

    use super::*;
    use crate::BlockHash;

    #[test]
    fn the_format_is_pinned() {
        let blocks = vec![BlockRef { hash: BlockHash([7; 32]), len: 300 }];
        let value = StoredValue { blocks, tail: "ab".into() };
        assert_eq!(hex(value.encode()), format!("0101{}ac02026162", "07".repeat(32)));
        assert_eq!(StoredValue::decode(&value.encode()), Some(value));
        assert_eq!(StoredValue::decode(&[2, 0, 0]), None);
    }
}
