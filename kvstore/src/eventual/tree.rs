//! A partition's Merkle tree, over the hashes of its keys, with sixteen children to a branch.
//!
//! A branch's digest is the exclusive or of its registers' digests, so a write changes it without
//! reading any other. The top two levels are in memory, and the rest is summed from an index.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Shelf;
use crate::NodeError;
use crate::encoding::encode;
use crate::engine::keys::{self, Rack};
use crate::engine::{Change, parse};

const DEPTH_IN_MEMORY: u8 = 2;
const MAX_DEPTH: u8 = 15;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Digest {
    sum: u128,
    pub registers: u64,
}

impl Digest {
    pub(super) fn add(&mut self, sum: u128, registers: u64) {
        (self.sum, self.registers) = (self.sum ^ sum, self.registers + registers);
    }
}

pub(super) type Children = [Digest; 16];
/// The names and digests of the registers under a branch.
pub(super) type Leaves = Vec<(Bytes, u128)>;

/// The keys whose hashes start with the `depth` hexadecimal digits of `path`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Branch {
    depth: u8,
    path: u64,
}

impl Branch {
    pub const ROOT: Self = Self { depth: 0, path: 0 };

    pub fn is_sound(self) -> bool {
        self.depth <= MAX_DEPTH && self.path >> (4 * self.depth) == 0
    }

    pub fn has_children(self) -> bool {
        self.depth < MAX_DEPTH
    }

    pub fn child(self, digit: usize) -> Self {
        Self { depth: self.depth + 1, path: self.path << 4 | digit as u64 }
    }

    /// The first and the last.
    fn hashes(self) -> [u64; 2] {
        let first = self.path.unbounded_shl(64 - 4 * u32::from(self.depth));
        [first, first | u64::MAX >> (4 * self.depth)]
    }

    fn digit_of(self, hash: u64) -> usize {
        (hash << (4 * self.depth) >> 60) as usize
    }
}

fn hash_of(name: &[u8]) -> u64 {
    blake3::hash(name).as_bytes().first_chunk().copied().map_or(0, u64::from_be_bytes)
}

pub(super) struct Tree {
    /// By the first byte of the hash.
    buckets: Vec<Digest>,
}

impl Tree {
    pub fn open(shelf: &Shelf) -> Result<Self, NodeError> {
        let mut buckets = vec![Digest::default(); 256];
        for leaf in leaves(shelf, Branch::ROOT) {
            let (hash, _, digest) = leaf?;
            buckets[(hash >> 56) as usize].add(digest, 1);
        }
        Ok(Self { buckets })
    }

    /// Notes that a register's digest changes, and returns the change of the index.
    pub fn replace(
        &mut self,
        shelf: &Shelf,
        name: &[u8],
        [old, new]: [Option<u128>; 2],
    ) -> Option<Change> {
        let hash = hash_of(name);
        let bucket = &mut self.buckets[(hash >> 56) as usize];
        bucket.add(old.unwrap_or(0) ^ new.unwrap_or(0), new.is_some().into());
        bucket.registers = bucket.registers.saturating_sub(old.is_some().into());
        let key = shelf.key(Rack::Digests, &[&hash.to_be_bytes(), name]);
        (old != new).then(|| (key, new.map(|digest| encode(&digest))))
    }

    pub fn root(&self) -> Digest {
        let mut root = Digest::default();
        self.buckets.iter().for_each(|bucket| root.add(bucket.sum, bucket.registers));
        root
    }

    pub fn children(&self, shelf: &Shelf, branch: Branch) -> Result<Children, NodeError> {
        let mut children = Children::default();
        if branch.depth < DEPTH_IN_MEMORY {
            let [first, last] = branch.hashes().map(|hash| hash >> 56);
            for byte in first..=last {
                let bucket = self.buckets[byte as usize];
                children[branch.digit_of(byte << 56)].add(bucket.sum, bucket.registers);
            }
        } else {
            for leaf in leaves(shelf, branch) {
                let (hash, _, digest) = leaf?;
                children[branch.digit_of(hash)].add(digest, 1);
            }
        }
        Ok(children)
    }
}

/// The hash of the name, the name and the digest of each register under `branch`.
pub(super) fn leaves(
    shelf: &Shelf,
    branch: Branch,
) -> impl Iterator<Item = Result<(u64, Bytes, u128), NodeError>> + use<> {
    let [first, last] = branch.hashes().map(|it| shelf.key(Rack::Digests, &[&it.to_be_bytes()]));
    shelf.engine.scan(first..keys::with_prefix(last).end).map(|pair| {
        let (key, value) = pair?;
        let (hash, name) = keys::numbered(keys::eventual_rest(key))?;
        Ok((hash, name, parse(&value)?))
    })
}
