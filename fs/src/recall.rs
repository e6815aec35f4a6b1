//! Taking attributes back from the kernel.
//!
//! fuser's own notice hides whether the kernel has the inode. If it has not, the reply that brings
//! the inode may be on its way, and nothing stops that.

use std::os::fd::OwnedFd;

use weftfs_proxy::Ino;

const FUSE_NOTIFY_INVAL_INODE: u32 = 2;

/// Returns whether the kernel is now without them, and will take them from no earlier request's reply.
pub(crate) fn attributes(device: &OwnedFd, ino: Ino) -> bool {
    // struct fuse_out_header, and fuse_notify_inval_inode_out. With no offset it leaves the pages, and so waits for nothing.
    let (unique, no_offset, len) = (0, u64::MAX, 0);
    let rest = [unique, ino.0, no_offset, len].map(u64::to_ne_bytes);
    let start = [8 + size_of_val(&rest) as u32, FUSE_NOTIFY_INVAL_INODE].map(u32::to_ne_bytes);
    rustix::io::write(device, &[start.as_flattened(), rest.as_flattened()].concat()).is_ok()
}
