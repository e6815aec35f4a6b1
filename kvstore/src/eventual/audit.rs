//! Checking a replica's records against its Merkle tree, which is all that the other replicas see of it.

use super::replica::Replica;
use super::shelf::named;
use super::tree::Digest;
use crate::NodeError;
use crate::engine::Pairs;
use crate::engine::keys::{self, Rack};
use crate::ids::GroupId;

const PAGE_BYTES: u64 = 1 << 20;

/// A replica as it was at one instant, of which some records have been read.
pub(crate) struct Audit {
    group: GroupId,
    root: Digest,
    found: Digest,
    unread: Pairs,
}

impl Replica {
    pub fn audit(&self) -> Audit {
        let unread = self.shelf.engine.scan(keys::with_prefix(self.shelf.key(Rack::Live, &[])));
        Audit { group: self.shelf.group, root: self.tree.root(), found: Digest::default(), unread }
    }
}

impl Audit {
    /// Returns how much was read, and the audit if it has more to read. It fails after the last page
    /// if the records don't add up to the tree.
    pub fn read_page(mut self) -> Result<(u64, Option<Self>), NodeError> {
        let mut read_bytes = 0;
        while read_bytes < PAGE_BYTES {
            let Some((name, register)) = self.unread.next().map(named).transpose()? else {
                let damaged = || NodeError::Damaged(format!("the replica of {}", self.group));
                return (self.found == self.root).then_some((read_bytes, None)).ok_or_else(damaged);
            };
            read_bytes += (name.len() + register.size_bytes()) as u64;
            register.digest(&name).into_iter().for_each(|digest| self.found.add(digest, 1));
        }
        Ok((read_bytes, Some(self)))
    }
}
