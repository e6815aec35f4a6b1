//! A partition's Merkle tree, over the hashes of its keys, with sixteen children to a branch.
//!
//! A branch's digest is the XOR of its records' digests, so a write updates it without reading any other
//! record. The top two levels are in memory, and the rest is summed from an index in the engine.

use bytes::Bytes;
use weftfs_kv_core::NodeError;
use weftfs_kv_core::encoding::encode;
use weftfs_kv_core::wire::eventual::{Branch, Children, Digest};

use super::Storage;
use crate::engine::keys::KeyKind;
use crate::engine::{Change, keys, parse};

const DEPTH_IN_MEMORY: u8 = 2;
fn hash_of(name: &[u8]) -> u64 {
    blake3::hash(name).as_bytes().first_chunk().copied().map_or(0, u64::from_be_bytes)
}

pub(super) struct Tree {
    /// The digests of the second level, indexed by the first byte of the name's hash.
    buckets: Vec<Digest>,
}

impl Tree {
    pub fn open(storage: &Storage) -> Result<Self, NodeError> {
        let mut buckets = vec![Digest::default(); 256];
        for leaf in leaves(storage, Branch::ROOT) {
            let (hash, _, digest) = leaf?;
            buckets[(hash >> 56) as usize].add(digest, 1);
        }
        Ok(Self { buckets })
    }

    /// Notes that a register's digest changes, and returns the change of the index.
    pub fn replace(
        &mut self,
        storage: &Storage,
        name: &[u8],
        [old, new]: [Option<u128>; 2],
    ) -> Option<Change> {
        let hash = hash_of(name);
        let bucket = &mut self.buckets[(hash >> 56) as usize];
        bucket.add(old.unwrap_or(0) ^ new.unwrap_or(0), new.is_some().into());
        bucket.registers = bucket.registers.saturating_sub(old.is_some().into());
        let key = storage.key(KeyKind::Digests, &[&hash.to_be_bytes(), name]);
        (old != new).then(|| (key, new.map(|digest| encode(&digest))))
    }

    pub fn root(&self) -> Digest {
        let mut root = Digest::default();
        self.buckets.iter().for_each(|bucket| root.add(bucket.sum, bucket.registers));
        root
    }

    pub fn children(&self, storage: &Storage, branch: Branch) -> Result<Children, NodeError> {
        let mut children = Children::default();
        if branch.depth < DEPTH_IN_MEMORY {
            let [first, last] = branch.hashes().map(|hash| hash >> 56);
            for byte in first..=last {
                let bucket = self.buckets[byte as usize];
                children[branch.digit_of(byte << 56)].add(bucket.sum, bucket.registers);
            }
        } else {
            for leaf in leaves(storage, branch) {
                let (hash, _, digest) = leaf?;
                children[branch.digit_of(hash)].add(digest, 1);
            }
        }
        Ok(children)
    }
}

/// The hash of the name, the name and the digest of each register under `branch`.
pub(super) fn leaves(
    storage: &Storage,
    branch: Branch,
) -> impl Iterator<Item = Result<(u64, Bytes, u128), NodeError>> + use<> {
    let [first, last] =
        branch.hashes().map(|it| storage.key(KeyKind::Digests, &[&it.to_be_bytes()]));
    storage.engine.scan(first..keys::with_prefix(last).end).map(|pair| {
        let (key, value) = pair?;
        let (hash, name) = keys::numbered(keys::eventual_rest(key))?;
        Ok((hash, name, parse(&value)?))
    })
}
