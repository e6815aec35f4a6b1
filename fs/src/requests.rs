//! Each request of the kernel, as a future that owns its arguments.

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::SystemTime;

use bytes::Bytes;
use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLock, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, RequestId, StatxMask, TimeOrNow,
    WriteFlags,
};
use weftfs_proxy::{AttrChanges, Handle, Ino, Kind, LockSpace, RenameMode};

use crate::attrs::{bytes, kind_of, new_inode, permissions, timestamp};
use crate::dispatch::{Reply, start};
use crate::errno::Result;
use crate::files::{Volume, Write};
use crate::lifetimes::Cached;
use crate::locks;
use crate::set_id::Caller;

/// Requests that nobody waits for: read-ahead, write-back and releases.
const MAX_BACKGROUND: u16 = 64;
/// The most that the proxy takes in one call. The kernel cuts a write at this or at `fs.fuse.max_pages_limit`,
/// and only what arrives in one request is appended in one step.
const MAX_WRITE_BYTES: u32 = 4 << 20;
const LINUX_6_14: fuser::Version = fuser::Version(7, 42);

pub(crate) struct Requests {
    pub volume: Arc<Volume>,
    pub runtime: tokio::runtime::Handle,
}

impl Requests {
    fn answer<R: Reply, F>(&self, reply: R, work: impl FnOnce(Arc<Volume>) -> F)
    where
        F: Future<Output = Result<R::Value>> + Send + 'static,
    {
        let work = work(self.volume.clone());
        start(&self.runtime, async move { reply.send(work.await) });
    }
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let mut wanted = InitFlags::FUSE_ATOMIC_O_TRUNC
            | InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        // Attributes that come with a listing are of no use to the kernel unless it may keep them.
        let with_attrs = InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_READDIRPLUS_AUTO;
        wanted.set(with_attrs, self.volume.proxy.lends());
        // Without close-to-open, only mappings and on some kernels `sendfile` use the page cache. This
        // drops their pages whenever a `stat` shows that the file was modified.
        wanted.set(InitFlags::FUSE_AUTO_INVAL_DATA, !self.volume.proxy.close_to_open());
        if !self.volume.proxy.close_to_open()
            && !config.capabilities().contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP)
        {
            tracing::warn!(
                "this kernel refuses shared mappings without close-to-open; if programs need them, use Linux 6.6 or later, or --close-to-open on"
            );
        }
        let is_recent = config.kernel_abi() >= LINUX_6_14;
        self.volume.lookups.can_be_recalled.store(is_recent, Ordering::Relaxed);
        // What an older kernel lacks is done without.
        let _ = config.add_capabilities(wanted & config.capabilities());
        let _ = config.set_max_write(MAX_WRITE_BYTES);
        let _ = config.set_max_background(MAX_BACKGROUND);
        Ok(())
    }

    fn interrupt(&self, _: &Request, request: RequestId) -> std::result::Result<(), Errno> {
        self.volume.waiters.interrupt(request);
        Ok(())
    }

    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (dir, name) = (Ino(dir.0), bytes(name));
        self.answer(reply, async move |it| {
            Ok(it.with_lookup_lifetimes(dir, &name, it.lookup(dir, name.clone()).await?))
        });
    }

    fn getattr(&self, _: &Request, ino: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        self.answer(reply, async move |it| {
            Ok(it.with_attr_lifetime(match handle {
                // Directories have no handle of their own, and get zero.
                Some(handle) if handle.0 != 0 => it.proxy.getattr_open(Handle(handle.0)).await?,
                _ => it.proxy.getattr(Ino(ino.0)).await?,
            }))
        });
    }

    fn statx(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        self.answer(reply, async move |it| Ok(it.proxy.getattr(Ino(ino.0)).await?));
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        clears_set_id: bool,
        reply: ReplyAttr,
    ) {
        let mut changes = AttrChanges::default();
        (changes.mode, changes.uid, changes.gid) = (mode.map(permissions), uid, gid);
        (changes.size, changes.atime, changes.mtime) =
            (size, atime.map(timestamp), mtime.map(timestamp));
        let (handle, caller) = (handle.map(|handle| Handle(handle.0)), Caller::of(request));
        self.answer(reply, async move |it| {
            if changes == AttrChanges::default() {
                return Ok(Cached::not(it.set_no_attrs(Ino(ino.0), caller).await?));
            }
            if clears_set_id {
                it.clear_set_id(Ino(ino.0)).await?;
            }
            Ok(Cached::not(it.proxy.setattr(Ino(ino.0), handle, changes).await?))
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.answer(reply, async move |it| Ok(it.proxy.readlink(Ino(ino.0)).await?));
    }

    fn mknod(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let name = bytes(name);
        self.answer(reply, async move |it| {
            let mut new = new_inode(kind_of(mode)?, (mode, umask), owner);
            new.device = device;
            Ok(Cached::not(it.proxy.make(Ino(dir.0), name, new).await?))
        });
    }

    fn mkdir(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let (name, new) = (bytes(name), new_inode(Kind::Directory, (mode, umask), owner));
        self.answer(reply, async move |it| {
            Ok(Cached::not(it.proxy.make(Ino(dir.0), name, new).await?))
        });
    }

    fn symlink(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let (name, mut new) = (bytes(name), new_inode(Kind::Symlink, (0o777, 0), owner));
        new.target = bytes(target.as_os_str());
        self.answer(reply, async move |it| {
            Ok(Cached::not(it.proxy.make(Ino(dir.0), name, new).await?))
        });
    }

    fn link(&self, _: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = bytes(name);
        self.answer(reply, async move |it| {
            Ok(Cached::not(it.proxy.link(Ino(ino.0), Ino(dir.0), name).await?))
        });
    }

    fn unlink(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = bytes(name);
        self.answer(reply, async move |it| Ok(it.proxy.unlink(Ino(dir.0), name).await?));
    }

    fn rmdir(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = bytes(name);
        self.answer(reply, async move |it| Ok(it.proxy.rmdir(Ino(dir.0), name).await?));
    }

    fn rename(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        new_dir: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let mode = match flags.bits() {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let (name, new_name) = (bytes(name), bytes(new_name));
        self.answer(reply, async move |it| {
            Ok(it.proxy.rename(Ino(dir.0), name, Ino(new_dir.0), new_name, mode).await?)
        });
    }

    fn open(
        &self,
        _: &Request,
        ino: INodeNo,
        flags: OpenFlags,
        clears_set_id: bool,
        reply: ReplyOpen,
    ) {
        self.answer(reply, async move |it| it.open(Ino(ino.0), flags.0, clears_set_id).await);
    }

    fn create(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        clears_set_id: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let (name, new) = (bytes(name), new_inode(Kind::File, (mode, umask), owner));
        self.answer(reply, async move |it| {
            it.create(Ino(dir.0), name, new, flags, clears_set_id).await
        });
    }

    fn tmpfile(
        &self,
        _: &Request,
        dir: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let new = new_inode(Kind::File, (mode, umask), owner);
        self.answer(reply, async move |it| it.tmpfile(Ino(dir.0), new, flags).await);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.answer(reply, async move |it| {
            // The kernel names an owner only for a read that goes past its cache.
            Ok(match owner {
                Some(_) => it.proxy.read(Handle(handle.0), offset, len).await?,
                None => it.proxy.read_pages(Handle(handle.0), offset, len).await?,
            })
        });
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let write = Write {
            ino: Ino(ino.0),
            handle: Handle(handle.0),
            offset,
            data: Bytes::copy_from_slice(data),
            flags: flags.0,
            how,
        };
        let volume = self.volume.clone();
        start(&self.runtime, async move { volume.write(write, reply).await });
    }

    fn fallocate(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let (handle, caller) = (Handle(handle.0), Caller::of(request));
        self.answer(reply, async move |it| {
            it.clear_set_id_unless_root(handle, caller).await?;
            it.allocate(handle, offset, len, mode).await
        });
    }

    fn lseek(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        self.answer(reply, async move |it| it.seek(Handle(handle.0), offset, whence).await);
    }

    fn copy_file_range(
        &self,
        request: &Request,
        _: INodeNo,
        source: FileHandle,
        from: u64,
        _: INodeNo,
        target: FileHandle,
        to: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let (source, target, len) = (Handle(source.0), Handle(target.0), len.min(u32::MAX.into()));
        let caller = Caller::of(request);
        self.answer(reply, async move |it| {
            it.clear_set_id_unless_root(target, caller).await?;
            Ok(it.proxy.copy(source, from, target, to, len).await? as u32)
        });
    }

    fn flush(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        let handle = Handle(handle.0);
        self.answer(reply, async move |it| {
            it.pages.forget_owner(Ino(ino.0), owner.0);
            it.pages.follow(Ino(ino.0), handle, it.proxy.flush(handle, owner.0).await?).await;
            Ok(())
        });
    }

    fn fsync(&self, _: &Request, ino: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        let handle = Handle(handle.0);
        self.answer(reply, async move |it| {
            it.pages.follow(Ino(ino.0), handle, it.proxy.fsync(handle).await?).await;
            Ok(())
        });
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        owner: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        owner.inspect(|owner| self.volume.pages.forget_owner(Ino(ino.0), owner.0));
        self.volume.pages.release(Ino(ino.0), Handle(handle.0));
        self.answer(reply, async move |it| Ok(it.proxy.release(Handle(handle.0)).await?));
    }

    fn readdir(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        cursor: u64,
        reply: ReplyDirectory,
    ) {
        let room = reply.remaining_capacity();
        self.answer(reply, async move |it| it.list(Ino(dir.0), cursor, room).await);
    }

    fn readdirplus(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        cursor: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let room = reply.remaining_capacity();
        self.answer(reply, async move |it| it.list_with_attrs(Ino(dir.0), cursor, room).await);
    }

    /// Every change to a directory is on disk when its own call returns.
    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.answer(reply, async move |it| Ok(it.proxy.sync().await?));
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.answer(reply, async move |it| Ok(it.proxy.usage().await?));
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = bytes(name);
        self.answer(reply, async move |it| Ok((it.get_xattr(Ino(ino.0), name).await?, room)));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let uid = request.uid();
        self.answer(reply, async move |it| Ok((it.list_xattrs(Ino(ino.0), uid).await?, room)));
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let (name, value) = (bytes(name), Bytes::copy_from_slice(value));
        let caller = Caller::of(request);
        self.answer(reply, async move |it| {
            it.set_xattr(Ino(ino.0), (name, value), flags, caller).await
        });
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = bytes(name);
        self.answer(reply, async move |it| it.remove_xattr(Ino(ino.0), name).await);
    }

    fn getlk(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        let lock = locks::requested(LockSpace::Range, owner.0, (first, last), kind, pid);
        self.answer(reply, async move |it| Ok(it.proxy.test_lock(Handle(handle.0), lock?).await?));
    }

    fn setlk(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let (handle, waiter) = (Handle(handle.0), waits.then(|| request.request_id()));
        let lock = locks::requested(LockSpace::Range, owner.0, (first, last), kind, pid);
        self.answer(reply, async move |it| it.lock(Ino(ino.0), handle, lock?, waiter).await);
    }

    fn flock(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        kind: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let (handle, waiter) = (Handle(handle.0), waits.then(|| request.request_id()));
        let lock = locks::requested(LockSpace::File, owner.0, locks::WHOLE_FILE, kind, pid);
        self.answer(reply, async move |it| it.lock(Ino(ino.0), handle, lock?, waiter).await);
    }
}
