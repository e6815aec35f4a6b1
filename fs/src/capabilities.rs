//! The FUSE features and limits that a mount agrees on with the kernel when it starts.

use std::sync::atomic::Ordering;

use fuser::{InitFlags, KernelConfig};
use weftfs_proxy::Proxy;

use crate::grants::Grants;

/// The most requests in flight that no caller waits for: read-ahead, write-back and releases.
const MAX_BACKGROUND: u16 = 64;
/// The largest write that the proxy takes in one call. The kernel splits a write at this or at
/// `fs.fuse.max_pages_limit`, and only what arrives in one request is appended in one step.
const MAX_WRITE_BYTES: u32 = 4 << 20;
const LINUX_6_14: fuser::Version = fuser::Version(7, 42);

pub(crate) fn negotiate(config: &mut KernelConfig, proxy: &Proxy, grants: &Grants) {
    let mut wanted = InitFlags::FUSE_ATOMIC_O_TRUNC
        | InitFlags::FUSE_POSIX_LOCKS
        | InitFlags::FUSE_FLOCK_LOCKS
        | InitFlags::FUSE_PARALLEL_DIROPS
        | InitFlags::FUSE_ASYNC_DIO
        | InitFlags::FUSE_POSIX_ACL
        | InitFlags::FUSE_DONT_MASK
        | InitFlags::FUSE_EXPORT_SUPPORT
        | InitFlags::FUSE_HAS_IOCTL_DIR
        | InitFlags::FUSE_HANDLE_KILLPRIV_V2
        | InitFlags::FUSE_CACHE_SYMLINKS
        | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
    // Attributes that come with a listing are of no use to the kernel unless it may keep them.
    let with_attrs = InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_READDIRPLUS_AUTO;
    wanted.set(with_attrs, proxy.grants_caching());
    // Without close-to-open, only mappings and on some kernels `sendfile` use the page cache. This
    // drops their pages whenever a `stat` shows that the file was modified.
    wanted.set(InitFlags::FUSE_AUTO_INVAL_DATA, !proxy.close_to_open());
    let offered = config.capabilities();
    if !proxy.close_to_open() && !offered.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP) {
        tracing::warn!(
            "this kernel refuses shared mappings without close-to-open; if programs need them, use Linux 6.6 or later, or --close-to-open on"
        );
    }
    let is_recent = config.kernel_abi() >= LINUX_6_14;
    grants.can_invalidate_entries.store(is_recent, Ordering::Relaxed);
    // The mount does without the features that an older kernel lacks.
    let _ = config.add_capabilities(wanted & offered);
    let _ = config.set_max_write(MAX_WRITE_BYTES);
    let _ = config.set_max_background(MAX_BACKGROUND);
}
