//! The table of kernel requests. Each method converts its arguments, and starts a future that calls
//! the proxy or the module that has the request's rules.

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, INodeNo, KernelConfig,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyStatx, ReplyWrite, ReplyXattr, Request, RequestId, StatxMask, TimeOrNow, WriteFlags,
};
use tracing::{Instrument, debug_span};
use weftfs_proxy::{AttrChanges, Handle, Ino, Kind, LockSpace, Proxy, RenameMode};

use crate::attrs::{bytes, kind_of, new_inode, permissions, timestamp};
use crate::errno::Result;
use crate::files::{Files, Write};
use crate::grants::{Cached, Grants};
use crate::locks::{self, Locks};
use crate::pages::Pages;
use crate::replies::Reply;
use crate::set_id::{self, Caller};
use crate::xattrs::Xattrs;
use crate::{capabilities, dispatch, listing};

/// The parts of a mount that its requests share.
pub(crate) struct Parts {
    proxy: Proxy,
    pub pages: Arc<Pages>,
    pub grants: Grants,
    files: Files,
    locks: Locks,
    xattrs: Xattrs,
}

pub(crate) struct Requests {
    pub parts: Arc<Parts>,
    runtime: tokio::runtime::Handle,
}

impl Requests {
    pub fn new(proxy: Proxy, origin: Option<Bytes>) -> Self {
        let (pages, grants) = (Arc::new(Pages::new()), Grants::new(proxy.clone()));
        let files = Files { proxy: proxy.clone(), pages: pages.clone() };
        let locks = Locks::new(proxy.clone(), pages.clone());
        let xattrs = Xattrs { proxy: proxy.clone(), origin };
        let parts = Arc::new(Parts { proxy, pages, grants, files, locks, xattrs });
        Self { parts, runtime: tokio::runtime::Handle::current() }
    }

    /// Starts `work` in a tracing span that names the operation and the inode.
    fn start(&self, op: &str, ino: INodeNo, work: impl Future<Output = ()> + Send + 'static) {
        dispatch::start(&self.runtime, work.instrument(debug_span!("fuse", op, ino = ino.0)));
    }

    /// Starts `job` on the inode, and sends the kernel its outcome.
    fn run<R, F>(&self, op: &str, ino: INodeNo, reply: R, job: impl FnOnce(Arc<Parts>, Ino) -> F)
    where
        R: Reply,
        F: Future<Output = Result<R::Value>> + Send + 'static,
    {
        let job = job(self.parts.clone(), Ino(ino.0));
        self.start(op, ino, async move { reply.send(job.await) });
    }
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        capabilities::negotiate(config, &self.parts.proxy, &self.parts.grants);
        Ok(())
    }

    fn interrupt(&self, _: &Request, request: RequestId) -> std::result::Result<(), Errno> {
        self.parts.locks.interrupt(request);
        Ok(())
    }

    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = bytes(name);
        self.run("lookup", dir, reply, async move |it, dir| {
            let attr = it.files.lookup(dir, name.clone()).await?;
            Ok(it.grants.with_lookup_lifetimes(dir, &name, attr))
        });
    }

    fn getattr(&self, _: &Request, ino: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        self.run("getattr", ino, reply, async move |it, ino| {
            Ok(it.grants.with_attr_lifetime(match handle {
                // Directories have no handle of their own, and get zero.
                Some(handle) if handle.0 != 0 => it.proxy.getattr_open(Handle(handle.0)).await?,
                _ => it.proxy.getattr(ino).await?,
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
        self.run("statx", ino, reply, async move |it, ino| Ok(it.proxy.getattr(ino).await?));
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
        self.run("setattr", ino, reply, async move |it, ino| {
            if changes == AttrChanges::default() {
                let attr = set_id::set_no_attrs(&it.proxy, &it.pages, ino, caller).await?;
                return Ok(Cached::not(attr));
            }
            if clears_set_id {
                set_id::clear(&it.proxy, ino).await?;
            }
            Ok(Cached::not(it.proxy.setattr(ino, handle, changes).await?))
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.run("readlink", ino, reply, async move |it, ino| Ok(it.proxy.readlink(ino).await?));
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
        self.run("mknod", dir, reply, async move |it, dir| {
            let mut new = new_inode(kind_of(mode)?, (mode, umask), owner);
            new.device = device;
            Ok(Cached::not(it.proxy.make(dir, name, new).await?))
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
        self.run("mkdir", dir, reply, async move |it, dir| {
            Ok(Cached::not(it.proxy.make(dir, name, new).await?))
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
        self.run("symlink", dir, reply, async move |it, dir| {
            Ok(Cached::not(it.proxy.make(dir, name, new).await?))
        });
    }

    fn link(&self, _: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = bytes(name);
        self.run("link", ino, reply, async move |it, ino| {
            Ok(Cached::not(it.proxy.link(ino, Ino(dir.0), name).await?))
        });
    }

    fn unlink(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = bytes(name);
        self.run("unlink", dir, reply, async move |it, dir| Ok(it.proxy.unlink(dir, name).await?));
    }

    fn rmdir(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = bytes(name);
        self.run("rmdir", dir, reply, async move |it, dir| Ok(it.proxy.rmdir(dir, name).await?));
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
        self.run("rename", dir, reply, async move |it, dir| {
            Ok(it.proxy.rename(dir, name, Ino(new_dir.0), new_name, mode).await?)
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
        self.run("open", ino, reply, async move |it, ino| {
            it.files.open(ino, flags.0, clears_set_id).await
        });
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
        self.run("create", dir, reply, async move |it, dir| {
            it.files.create(dir, name, new, flags, clears_set_id).await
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
        self.run("tmpfile", dir, reply, async move |it, dir| {
            it.files.tmpfile(dir, new, flags).await
        });
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.run("read", ino, reply, async move |it, _| {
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
        let (handle, data) = (Handle(handle.0), Bytes::copy_from_slice(data));
        let write = Write { ino: Ino(ino.0), handle, offset, data, flags: flags.0, how };
        let parts = self.parts.clone();
        self.start("write", ino, async move { parts.files.write(write, reply).await });
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let (handle, caller) = (Handle(handle.0), Caller::of(request));
        self.run("fallocate", ino, reply, async move |it, _| {
            set_id::clear_unless_root(&it.proxy, handle, caller).await?;
            it.files.allocate(handle, offset, len, mode).await
        });
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        to: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let handle = Handle(handle.0);
        self.run("lseek", ino, reply, async move |it, _| it.files.seek(handle, to, whence).await);
    }

    fn copy_file_range(
        &self,
        request: &Request,
        ino: INodeNo,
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
        self.run("copy_file_range", ino, reply, async move |it, _| {
            set_id::clear_unless_root(&it.proxy, target, caller).await?;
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
        self.run("flush", ino, reply, async move |it, ino| {
            it.files.flush(ino, Handle(handle.0), owner.0).await
        });
    }

    fn fsync(&self, _: &Request, ino: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        let handle = Handle(handle.0);
        self.run("fsync", ino, reply, async move |it, ino| it.files.fsync(ino, handle).await);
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
        owner.inspect(|owner| self.parts.pages.forget_owner(Ino(ino.0), owner.0));
        let handle = Handle(handle.0);
        self.parts.pages.release(Ino(ino.0), handle);
        self.run("release", ino, reply, async move |it, _| Ok(it.proxy.release(handle).await?));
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
        self.run("readdir", dir, reply, async move |it, dir| {
            listing::list(&it.proxy, dir, cursor, room).await
        });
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
        self.run("readdirplus", dir, reply, async move |it, dir| {
            listing::list_with_attrs(&it.proxy, &it.grants, dir, cursor, room).await
        });
    }

    /// Every change to a directory is on disk when its own call returns.
    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    fn syncfs(&self, _: &Request, ino: INodeNo, reply: ReplyEmpty) {
        self.run("syncfs", ino, reply, async move |it, _| Ok(it.proxy.sync().await?));
    }

    fn statfs(&self, _: &Request, ino: INodeNo, reply: ReplyStatfs) {
        self.run("statfs", ino, reply, async move |it, _| Ok(it.proxy.usage().await?));
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = bytes(name);
        self.run("getxattr", ino, reply, async move |it, ino| {
            Ok((it.xattrs.get(ino, name).await?, room))
        });
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let uid = request.uid();
        self.run("listxattr", ino, reply, async move |it, ino| {
            Ok((it.xattrs.list(ino, uid).await?, room))
        });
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
        let (xattr, caller) = ((bytes(name), Bytes::copy_from_slice(value)), Caller::of(request));
        self.run("setxattr", ino, reply, async move |it, ino| {
            it.xattrs.set(ino, xattr, flags, caller).await
        });
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = bytes(name);
        self.run("removexattr", ino, reply, async move |it, ino| it.xattrs.remove(ino, name).await);
    }

    fn getlk(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        let lock = locks::requested(LockSpace::Range, owner.0, (first, last), kind, pid);
        self.run("getlk", ino, reply, async move |it, _| {
            Ok(it.proxy.test_lock(Handle(handle.0), lock?).await?)
        });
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
        self.run("setlk", ino, reply, async move |it, ino| {
            it.locks.set(ino, handle, lock?, waiter).await
        });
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
        self.run("flock", ino, reply, async move |it, ino| {
            it.locks.set(ino, handle, lock?, waiter).await
        });
    }
}
