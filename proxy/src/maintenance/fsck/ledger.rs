//! Matching iblocks against what refers to them, in fixed memory.
//!
//! Inodes are hashed into buckets. A name adds a hash of what it says to its inode's bucket, and the
//! iblock takes away as many as it expects. So a bucket ends at zero unless one of its inodes is off.

use std::hash::{BuildHasher, Hash, RandomState};

use crate::format::{Entry, Iblock};
use crate::{Ino, Kind};

const BUCKETS: usize = 1 << 18;

pub(super) struct Ledger {
    sums: Vec<u64>,
    hasher: RandomState,
}

#[derive(Hash)]
enum Fact {
    /// With its parent, if it is a directory.
    Named(u8, Option<Ino>),
    Subdirectory,
    Orphan,
}

impl Default for Ledger {
    fn default() -> Self {
        Self { sums: vec![0; BUCKETS], hasher: RandomState::new() }
    }
}

fn named(kind: Kind, dir: Ino) -> Fact {
    Fact::Named(kind as u8, Some(dir).filter(|_| kind == Kind::Directory))
}

impl Ledger {
    fn bucket(&self, ino: Ino) -> usize {
        self.hasher.hash_one(ino) as usize % BUCKETS
    }

    fn add(&mut self, ino: Ino, fact: Fact, times: i64) {
        let (bucket, hash) = (self.bucket(ino), self.hasher.hash_one((ino, fact)) | 1);
        self.sums[bucket] = self.sums[bucket].wrapping_add(hash.wrapping_mul(times as u64));
    }

    pub fn iblock(&mut self, ino: Ino, iblock: &Iblock) {
        match iblock.links {
            _ if ino == Ino::ROOT => {}
            0 => self.add(ino, Fact::Orphan, -1),
            links => self.add(ino, named(iblock.kind, iblock.parent), -i64::from(links)),
        }
    }

    pub fn entry(&mut self, dir: Ino, entry: &Entry) {
        self.add(entry.ino, named(entry.kind, dir), 1);
        self.subdirectories(dir, (entry.kind == Kind::Directory).into());
    }

    pub fn subdirectories(&mut self, dir: Ino, count: i64) {
        self.add(dir, Fact::Subdirectory, count);
    }

    pub fn orphan(&mut self, ino: Ino) {
        self.add(ino, Fact::Orphan, 1);
    }

    pub fn is_even(&self) -> bool {
        self.sums.iter().all(|sum| *sum == 0)
    }

    pub fn doubts(&self, ino: Ino) -> bool {
        self.sums[self.bucket(ino)] != 0
    }
}
