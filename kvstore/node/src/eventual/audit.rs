//! Checks a replica's records against its Merkle tree. Other replicas compare only the tree.

use weftfs_kv_core::NodeError;
use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::wire::eventual::Digest;

use super::replica::Replica;
use super::storage::named;
use crate::engine::keys::KeyKind;
use crate::engine::{Pairs, keys};

const PAGE_BYTES: u64 = 1 << 20;

/// A check in progress over a point-in-time view of one replica.
pub(crate) struct Audit {
    group: GroupId,
    root: Digest,
    found: Digest,
    unread: Pairs,
}

impl Replica {
    pub fn audit(&self) -> Audit {
        let unread =
            self.storage.engine.scan(keys::with_prefix(self.storage.key(KeyKind::Live, &[])));
        Audit {
            group: self.storage.group,
            root: self.tree.root(),
            found: Digest::default(),
            unread,
        }
    }
}

impl Audit {
    /// Reads one page, and returns its size in bytes and the audit if there is more to read. After the last
    /// page it fails if the records' digests don't add up to the tree's root.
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
