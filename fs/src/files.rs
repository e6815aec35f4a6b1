//! Opening and writing files: the flags of `open`, and what they mean for the kernel's pages.

use std::sync::Arc;

use bytes::Bytes;
use fuser::{Errno, ReplyWrite, WriteFlags};
use weftfs_proxy::{
    Allocation, Attr, Error, Handle, Ino, Kind, NewInode, OpenMode, Opened, Position, Proxy, Seek,
};

use crate::errno::Result;
use crate::pages::{OpenFile, Pages};
use crate::replies::Reply;
use crate::set_id;

/// How often another mount may make and remove a name while this one tries to create or open it.
const CREATE_TRIES: usize = 16;

/// Opens and writes a mount's files, and keeps the kernel's page cache in step.
pub(crate) struct Files {
    pub proxy: Proxy,
    pub pages: Arc<Pages>,
}

/// The arguments of a write request.
pub(crate) struct Write {
    pub ino: Ino,
    pub handle: Handle,
    pub offset: u64,
    pub data: Bytes,
    /// The flags of the open file.
    pub flags: i32,
    pub how: WriteFlags,
}

impl Files {
    fn with_flags(&self, opened: Opened, flags: i32) -> OpenFile {
        let only_writes =
            flags & libc::O_ACCMODE == libc::O_WRONLY && !self.pages.has_reader(opened.attr.ino);
        let is_direct = !self.proxy.close_to_open() || flags & libc::O_APPEND != 0 || only_writes;
        let is_writable = flags & libc::O_ACCMODE != libc::O_RDONLY;
        (opened, self.pages.open(&opened, is_direct, is_writable))
    }

    /// Looks up a name, and brings the file up to date if it is open. Programs carry a size from
    /// `stat` to the `open` that follows, and so does the kernel.
    pub async fn lookup(&self, dir: Ino, name: Bytes) -> Result<Attr> {
        let attr = self.proxy.lookup(dir, name).await?;
        let Some(handle) = self.pages.any_handle(attr.ino).filter(|_| self.proxy.close_to_open())
        else {
            return Ok(attr);
        };
        match self.proxy.refresh(handle).await {
            Ok(fresh) => {
                self.pages.catch_up(attr.ino, fresh.generation).await;
                Ok(fresh.attr)
            }
            Err(_) => Ok(self.proxy.getattr(attr.ino).await?),
        }
    }

    pub async fn open(&self, ino: Ino, flags: i32, clears_set_id: bool) -> Result<OpenFile> {
        let mode = match (flags & libc::O_TRUNC, flags & libc::O_ACCMODE) {
            (0, libc::O_RDONLY) => OpenMode::Read,
            (0, _) => OpenMode::Write,
            _ => OpenMode::Truncate,
        };
        if clears_set_id {
            set_id::clear(&self.proxy, ino).await?;
        }
        Ok(self.with_flags(self.proxy.open(ino, mode).await?, flags))
    }

    pub async fn create(
        &self,
        dir: Ino,
        name: Bytes,
        new: NewInode,
        flags: i32,
        clears_set_id: bool,
    ) -> Result<OpenFile> {
        for _ in 0..CREATE_TRIES {
            match self.proxy.create(dir, Some(name.clone()), new.clone()).await {
                Err(Error::Exists) if flags & libc::O_EXCL == 0 => {}
                created => return Ok(self.with_flags(created?, flags)),
            }
            // Another mount made it after the kernel's lookup. The kernel checks no permission on
            // what it takes for a new file, so any doubtful case is sent back to be looked up again.
            let attr = match self.proxy.lookup(dir, name.clone()).await {
                Err(Error::NotFound) => continue,
                found => found?,
            };
            let is_allowed = new.uid == 0 || (new.uid == attr.uid && attr.mode & 0o600 == 0o600);
            if attr.kind != Kind::File || !is_allowed {
                break;
            }
            return self.open(attr.ino, flags, clears_set_id).await;
        }
        Err(Errno::ESTALE.into())
    }

    pub async fn tmpfile(&self, dir: Ino, new: NewInode, flags: i32) -> Result<OpenFile> {
        let mut opened = self.proxy.create(dir, None, new).await?;
        // The kernel subtracts one link from a new temporary file.
        opened.attr.links = 1;
        Ok(self.with_flags(opened, flags))
    }

    pub async fn write(&self, write: Write, reply: ReplyWrite) {
        let Write { ino, handle, offset, data, flags, how } = write;
        // A mapped page is written back through whichever handle the kernel has.
        let is_mapped = how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let appends = flags & libc::O_APPEND != 0 && !is_mapped;
        let is_direct = self.pages.is_direct(ino, handle) && !is_mapped;
        let written = async {
            let position = if appends { Position::End } else { Position::At(offset) };
            let unprivileged = how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
            let landed = match is_mapped {
                true => self.proxy.write_pages(handle, offset, data.clone()).await?,
                false => self.proxy.write(handle, position, data.clone(), unprivileged).await?,
            };
            if is_direct {
                self.pages.bypassed(ino, landed.min(offset)).await;
                // The kernel follows only a write through its cache with an fsync.
                if flags & libc::O_DSYNC != 0 {
                    self.fsync(ino, handle).await?;
                }
            }
            Ok(landed)
        };
        let landed: Result<u64> = written.await;
        let elsewhere = landed.as_ref().ok().copied().filter(|at| *at != offset && !is_direct);
        reply.send(landed.map(|_| data.len() as u32));
        // O_APPEND was set after the open, and the kernel has put the bytes in the wrong page.
        if let Some(landed) = elsewhere {
            self.pages.drop_from(ino, landed.min(offset)).await;
        }
    }

    pub async fn flush(&self, ino: Ino, handle: Handle, owner: u64) -> Result<()> {
        self.pages.forget_owner(ino, owner);
        self.pages.follow(ino, handle, self.proxy.flush(handle, owner).await?).await;
        Ok(())
    }

    pub async fn fsync(&self, ino: Ino, handle: Handle) -> Result<()> {
        self.pages.follow(ino, handle, self.proxy.fsync(handle).await?).await;
        Ok(())
    }

    pub async fn allocate(&self, handle: Handle, offset: u64, len: u64, mode: i32) -> Result<()> {
        let keeps_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let allocation = match (mode & !libc::FALLOC_FL_KEEP_SIZE, keeps_size) {
            (0, true) => return Ok(()),
            (0, false) => Allocation::Extend,
            (libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE, true) => Allocation::Punch,
            (libc::FALLOC_FL_ZERO_RANGE, false) => Allocation::Zero,
            _ => return Err(Errno::EOPNOTSUPP.into()),
        };
        Ok(self.proxy.allocate(handle, offset, len, allocation).await?)
    }

    pub async fn seek(&self, handle: Handle, offset: i64, whence: i32) -> Result<u64> {
        let sought = match whence {
            libc::SEEK_DATA => Seek::Data,
            libc::SEEK_HOLE => Seek::Hole,
            _ => return Err(Errno::EINVAL.into()),
        };
        let offset = u64::try_from(offset).map_err(|_| Errno::ENXIO)?;
        Ok(self.proxy.seek(handle, offset, sought).await?.ok_or(Errno::ENXIO)?)
    }
}
