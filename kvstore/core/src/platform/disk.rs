//! The filesystem calls of a node, except those that its engine makes.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, OpenOptions, TryLockError};
use std::io::{self, IoSlice};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use rustix::buffer::spare_capacity;
use rustix::fs::FallocateFlags;
use rustix::io::{pread, pwritev, retry_on_intr};

use super::simulator;

/// What a file is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opening {
    /// Reading.
    Read,
    /// Reading and writing.
    Update,
    /// Reading and writing, after creating or truncating the file.
    Replace,
    /// Reading and writing a new file that only its owner can access. The file must not exist.
    Private,
}

/// The size and free space of a filesystem.
#[derive(Clone, Copy, Debug)]
pub struct Figures {
    /// The space available to an unprivileged user.
    pub free_bytes: u64,
    /// The total capacity.
    pub size_bytes: u64,
}

/// An open file. No change of it is durable before [`sync`](Self::sync).
#[expect(missing_docs, reason = "each is the system call of that name")]
pub trait File: Send + Sync {
    fn size_bytes(&self) -> io::Result<u64>;
    fn read_exact_at(&self, bytes: &mut [u8], at: u64) -> io::Result<()>;
    fn write_all_at(&self, parts: &[&[u8]], at: u64) -> io::Result<()>;
    fn set_len(&self, len: u64) -> io::Result<()>;
    fn punch_hole(&self, at: u64, len: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;

    /// Advises the kernel to drop the synced bytes from `at` on from the page cache.
    fn uncache_from(&self, _at: u64) {}

    /// Makes reads return what the disk holds. A killed process may have left writes in the page cache
    /// that are not synced yet, and a failed sync leaves writes there that never will be.
    fn settle(&self) -> io::Result<()> {
        self.sync().map(|()| self.uncache_from(0))
    }

    /// Reads exactly `len` bytes into a new buffer.
    fn read_new(&self, len: usize, at: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.read_exact_at(&mut bytes, at).map(|()| bytes)
    }
}

/// A filesystem. No change of a name is durable before its folder is synced.
#[expect(missing_docs, reason = "the others are the system calls of their names")]
pub trait Disk: Sync {
    fn open(&self, path: &Path, opening: Opening) -> io::Result<Box<dyn File>>;
    fn exists(&self, path: &Path) -> bool;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove_file(&self, path: &Path) -> io::Result<()>;
    fn list(&self, folder: &Path) -> io::Result<Vec<OsString>>;
    fn sync_folder(&self, folder: &Path) -> io::Result<()>;

    /// Creates a folder and its missing parents, which only their owner can access.
    fn create_folder(&self, folder: &Path) -> io::Result<()>;

    /// Removes a folder and its contents.
    fn remove_folder(&self, folder: &Path) -> io::Result<()>;

    /// Locks a folder until the returned guard is dropped. `None` if it is already locked.
    fn hold(&self, folder: &Path) -> io::Result<Option<Box<dyn Send + Sync>>>;

    /// The disk space that a file or a folder's contents take. A file deleted meanwhile counts as zero.
    fn allocated_bytes(&self, path: &Path) -> u64;

    /// The size and free space of the filesystem at `path`.
    fn figures(&self, path: &Path) -> io::Result<Figures>;

    /// An id that is equal for all folders on one filesystem of one machine.
    fn id(&self, path: &Path) -> io::Result<u64>;

    /// Reads a whole file. Fails if it has more than `limit` bytes.
    fn read(&self, path: &Path, limit: usize) -> io::Result<Vec<u8>> {
        let file = self.open(path, Opening::Read)?;
        let len = usize::try_from(file.size_bytes()?).ok().filter(|len| *len <= limit);
        file.read_new(len.ok_or(io::ErrorKind::FileTooLarge)?, 0)
    }
}

pub fn disk() -> &'static dyn Disk {
    simulator().map_or(&Real, |it| it.disk())
}

struct Real;

impl File for fs::File {
    fn size_bytes(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_exact_at(&self, bytes: &mut [u8], at: u64) -> io::Result<()> {
        FileExt::read_exact_at(self, bytes, at)
    }

    /// Overrides the default, to avoid zeroing the buffer first.
    fn read_new(&self, len: usize, at: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            let at = at + bytes.len() as u64;
            if retry_on_intr(|| pread(self, spare_capacity(&mut bytes), at))? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        bytes.truncate(len);
        Ok(bytes)
    }

    fn write_all_at(&self, parts: &[&[u8]], mut at: u64) -> io::Result<()> {
        let mut slices: Vec<_> = parts.iter().map(|part| IoSlice::new(part)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            let written = retry_on_intr(|| pwritev(self, rest, at))?;
            IoSlice::advance_slices(&mut rest, written);
            at += written as u64;
        }
        Ok(())
    }

    fn uncache_from(&self, at: u64) {
        let _ = rustix::fs::fadvise(self, at, None, rustix::fs::Advice::DontNeed);
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        fs::File::set_len(self, len)
    }

    fn punch_hole(&self, at: u64, len: u64) -> io::Result<()> {
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(rustix::fs::fallocate(self, punch, at, len)?)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

impl Disk for Real {
    fn open(&self, path: &Path, opening: Opening) -> io::Result<Box<dyn File>> {
        let mut options = OpenOptions::new();
        options.read(true).write(opening != Opening::Read);
        let options = match opening {
            Opening::Read | Opening::Update => &mut options,
            Opening::Replace => options.create(true).truncate(true),
            Opening::Private => options.create_new(true).mode(0o600),
        };
        Ok(Box::new(options.open(path)?))
    }

    fn exists(&self, path: &Path) -> bool {
        path.exists()
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::hard_link(from, to)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<OsString>> {
        fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name())).collect()
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        fs::File::open(folder)?.sync_all()
    }

    fn create_folder(&self, folder: &Path) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)
    }

    fn remove_folder(&self, folder: &Path) -> io::Result<()> {
        fs::remove_dir_all(folder)
    }

    fn hold(&self, folder: &Path) -> io::Result<Option<Box<dyn Send + Sync>>> {
        let lock = fs::File::open(folder)?;
        match lock.try_lock() {
            Ok(()) => Ok(Some(Box::new(FolderLock(lock)))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    fn allocated_bytes(&self, path: &Path) -> u64 {
        let size = |entry: fs::DirEntry| match entry.metadata() {
            Ok(folder) if folder.is_dir() => self.allocated_bytes(&entry.path()),
            file => file.map_or(0, |file| file.blocks() * 512),
        };
        match fs::read_dir(path) {
            Ok(entries) => entries.flatten().map(size).sum(),
            Err(_) => path.metadata().map_or(0, |file| file.blocks() * 512),
        }
    }

    fn figures(&self, path: &Path) -> io::Result<Figures> {
        let figures = rustix::fs::statvfs(path)?;
        let [free_bytes, size_bytes] =
            [figures.f_bavail, figures.f_blocks].map(|it| it.saturating_mul(figures.f_frsize));
        Ok(Figures { free_bytes, size_bytes })
    }

    fn id(&self, path: &Path) -> io::Result<u64> {
        let boot = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        Ok(u64::from(crc32fast::hash(&boot)) << 32 ^ path.metadata()?.dev())
    }
}

/// Unlocks its folder when it is dropped. Closing the file would not do that while a child process, between
/// its fork and its exec, still has a copy of the descriptor.
struct FolderLock(fs::File);

impl Drop for FolderLock {
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_of_the_descriptor_does_not_keep_a_folder_locked() {
        let folder = tempfile::TempDir::new().unwrap();
        let lock = FolderLock(fs::File::open(folder.path()).unwrap());
        lock.0.lock().unwrap();
        let _inherited = lock.0.try_clone().unwrap();
        assert!(disk().hold(folder.path()).unwrap().is_none());
        drop(lock);
        assert!(disk().hold(folder.path()).unwrap().is_some());
    }
}
