//! The kernel's numbers for inodes, which FUSE calls *nodes*.
//!
//! A node is the inode's own number, so a file handle that NFS has given out outlives the mount. There are two
//! exceptions. The mount's top directory is node 1. And a file that has changed under a running program gets an
//! *alias*, which the kernel takes for another file: the program keeps the old node, with its pages and size.

use std::collections::HashMap;
use std::time::UNIX_EPOCH;

use fuser::INodeNo;
use parking_lot::Mutex;
use weftfs_proxy::Ino;

/// No inode number has `01` as its top bits.
const ALIAS: u64 = 1 << 62;

#[derive(Default)]
struct Aliases {
    /// Each with its inode, and the number of lookups that the kernel has yet to forget.
    all: HashMap<INodeNo, (Ino, u64)>,
    newest: HashMap<Ino, INodeNo>,
    last: u64,
}

pub(crate) struct Nodes {
    /// The directory that is mounted.
    pub root: Ino,
    aliases: Mutex<Aliases>,
}

pub(crate) fn is_alias(node: INodeNo) -> bool {
    node.0 >> 62 == 1
}

/// The node that `ino` has when it has no alias, in a mount of the directory `root`.
pub(crate) fn plain_node(root: Ino, ino: Ino) -> INodeNo {
    if ino == root { INodeNo::ROOT } else { INodeNo(ino.0) }
}

impl Nodes {
    pub fn new(root: Ino) -> Self {
        // Aliases count on from the time, so that a handle from an earlier mount names none of them.
        let last = UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64 % ALIAS;
        Self { root, aliases: Aliases { last, ..Aliases::default() }.into() }
    }

    /// An alias that has been forgotten gives a number that no inode has.
    pub fn ino(&self, node: INodeNo) -> Ino {
        let aliased = || Some(self.aliases.lock().all.get(&node)?.0);
        match node {
            INodeNo::ROOT => self.root,
            _ => is_alias(node).then(aliased).flatten().unwrap_or(Ino(node.0)),
        }
    }

    /// The node that the inode's names lead to.
    pub fn node(&self, ino: Ino) -> INodeNo {
        self.aliases.lock().newest.get(&ino).copied().unwrap_or(plain_node(self.root, ino))
    }

    /// As [`Self::node`], for a reply that the kernel counts as a lookup.
    pub fn look_up(&self, ino: Ino) -> INodeNo {
        let Aliases { all, newest, .. } = &mut *self.aliases.lock();
        let Some(&alias) = newest.get(&ino) else { return plain_node(self.root, ino) };
        all.entry(alias).and_modify(|(_, lookups)| *lookups += 1);
        alias
    }

    /// The other nodes of the same inode, of which there are none unless it has an alias.
    pub fn others(&self, node: INodeNo) -> Vec<INodeNo> {
        let (ino, aliases) = (self.ino(node), self.aliases.lock());
        let of_inode =
            aliases.all.iter().filter(|(_, (its, _))| *its == ino).map(|(alias, _)| *alias);
        of_inode.chain([plain_node(self.root, ino)]).filter(|it| *it != node).collect()
    }

    /// Has the inode's names lead to a new alias, if they still lead to `old`. A [`Self::look_up`] must follow.
    pub fn replace(&self, ino: Ino, old: INodeNo) {
        let Aliases { all, newest, last } = &mut *self.aliases.lock();
        if newest.get(&ino).is_none_or(|node| *node == old) {
            *last = (*last + 1) % ALIAS;
            newest.insert(ino, INodeNo(ALIAS | *last));
            all.insert(INodeNo(ALIAS | *last), (ino, 0));
        }
    }

    /// Returns the inode's plain node, if its names lead there again.
    pub fn forget(&self, node: INodeNo, count: u64) -> Option<INodeNo> {
        let Aliases { all, newest, .. } = &mut *self.aliases.lock();
        let (ino, lookups) = all.get_mut(&node)?;
        *lookups = lookups.saturating_sub(count);
        let (ino, 0) = (*ino, *lookups) else { return None };
        all.remove(&node);
        (newest.get(&ino) == Some(&node)).then(|| {
            newest.remove(&ino);
            plain_node(self.root, ino)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_alias_lasts_until_the_kernel_has_forgotten_every_lookup() {
        let (nodes, ino, plain) = (Nodes::new(Ino(7)), Ino(9), INodeNo(9));
        assert_eq!((nodes.node(Ino(7)), nodes.ino(INodeNo::ROOT)), (INodeNo::ROOT, Ino(7)));
        nodes.replace(ino, plain);
        let alias = nodes.look_up(ino);
        nodes.replace(ino, plain);
        assert!(is_alias(alias) && nodes.look_up(ino) == alias);
        assert_eq!((nodes.forget(alias, 1), nodes.ino(alias)), (None, ino));
        assert_eq!((nodes.forget(alias, 1), nodes.node(ino)), (Some(plain), plain));
        assert_ne!(nodes.ino(alias), ino);
    }
}
