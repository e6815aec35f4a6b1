//! A FUSE filesystem in memory that puts every change and every sync on a [`Tape`].
//!
//! The kernel's write-back cache is off, so a call is on the tape by the time that it returns. Locks
//! are left to the kernel.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::*;
use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, IFlags};
use tempfile::TempDir;

use super::tape::{Event, Ino, Inode, ROOT, Tape};

/// The path recorded for the implicit sync after a write to a file with `chattr +S`.
pub const BY_MARK: &str = "+S";
/// The kernel may cache for long, because every change goes through it.
const TTL: Duration = Duration::from_secs(3600);

#[derive(Default)]
struct State {
    /// Indexed by inode number from [`ROOT`] on, each with the path that it was created under.
    inodes: Vec<(Inode, String)>,
    /// The files that `chattr +S` has marked, each write of which is synced.
    synchronous: Vec<INodeNo>,
    tape: Tape,
}

impl State {
    fn inode(&self, ino: INodeNo) -> &Inode {
        &self.inodes[(ino.0 - ROOT) as usize].0
    }

    fn record(&mut self, ino: INodeNo, event: Event) {
        self.inodes[(ino.0 - ROOT) as usize].0.apply(&event);
        self.tape.events.push((ino.0, event));
    }

    fn sync(&mut self, ino: INodeNo) {
        self.record(ino, Event::Sync(self.inodes[(ino.0 - ROOT) as usize].1.clone()));
    }

    fn name(&mut self, parent: INodeNo, name: &OsStr, ino: Option<Ino>) {
        self.record(parent, Event::Names(vec![(name.to_owned(), ino)]));
    }

    fn add(&mut self, path: String) -> Ino {
        let (ino, is_directory) = (ROOT + self.inodes.len() as Ino, path.ends_with('/'));
        self.tape.directories.extend(is_directory.then_some(ino));
        self.inodes.push((Inode { is_directory, ..Inode::default() }, path));
        ino
    }

    fn make(&mut self, parent: INodeNo, name: &OsStr, suffix: &str) -> FileAttr {
        let above = &self.inodes[(parent.0 - ROOT) as usize].1;
        let ino = self.add(format!("{above}{}{suffix}", name.display()));
        self.name(parent, name, Some(ino));
        self.attr(INodeNo(ino))
    }

    fn attr(&self, ino: INodeNo) -> FileAttr {
        let inode = self.inode(ino);
        let [atime, mtime, ctime, crtime] = [UNIX_EPOCH; 4];
        let kind = if inode.is_directory { FileType::Directory } else { FileType::RegularFile };
        let (size, blocks, perm, blksize) = (inode.len, inode.pages.len() as u64 * 8, 0o700, 4096);
        // The kernel decrements the link count itself, and treats an inode with no links as deleted.
        let (nlink, rdev, flags) = (2, 0, 0);
        // Only the owner of a file may set the flags that sled asks for.
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        FileAttr {
            ino,
            size,
            blocks,
            atime,
            mtime,
            ctime,
            crtime,
            kind,
            perm,
            nlink,
            uid,
            gid,
            rdev,
            blksize,
            flags,
        }
    }
}

/// The mounted filesystem, which is unmounted on drop.
pub struct Recorder {
    state: Arc<Mutex<State>>,
    _session: BackgroundSession,
    mountpoint: TempDir,
}

impl Recorder {
    pub fn mount() -> Self {
        let (state, mountpoint) = (Arc::<Mutex<State>>::default(), TempDir::new().unwrap());
        state.lock().add("/".to_owned());
        let session = spawn_mount(Calls(state.clone()), &mountpoint, &Config::default());
        Self { state, _session: session.expect("FUSE can be mounted"), mountpoint }
    }

    pub fn path(&self) -> &Path {
        self.mountpoint.path()
    }

    /// The current position on the tape.
    pub fn now(&self) -> usize {
        self.state.lock().tape.events.len()
    }

    pub fn into_tape(self) -> Tape {
        std::mem::take(&mut self.state.lock().tape)
    }
}

struct Calls(Arc<Mutex<State>>);

// The trait's signatures, one argument a line, would hide the little that each call does.
#[rustfmt::skip]
impl Filesystem for Calls {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let state = self.0.lock();
        match state.inode(parent).entries.get(name) {
            Some(ino) => reply.entry(&TTL, &state.attr(INodeNo(*ino)), Generation(0)),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&TTL, &self.0.lock().attr(ino));
    }

    fn setattr(
        &self, _: &Request, ino: INodeNo, _: Option<u32>, _: Option<u32>, _: Option<u32>,
        size: Option<u64>, _: Option<TimeOrNow>, _: Option<TimeOrNow>, _: Option<SystemTime>,
        _: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<BsdFileFlags>, _: bool, reply: ReplyAttr,
    ) {
        let mut state = self.0.lock();
        size.into_iter().for_each(|size| state.record(ino, Event::Resize(size)));
        reply.attr(&TTL, &state.attr(ino));
    }

    fn mkdir(
        &self, _: &Request, parent: INodeNo, name: &OsStr, _: u32, _: u32, _: Owner,
        reply: ReplyEntry,
    ) {
        reply.entry(&TTL, &self.0.lock().make(parent, name, "/"), Generation(0));
    }

    fn create(
        &self, _: &Request, parent: INodeNo, name: &OsStr, _: u32, _: u32, _: i32, _: bool,
        _: Owner, reply: ReplyCreate,
    ) {
        let attr = self.0.lock().make(parent, name, "");
        reply.created(&TTL, &attr, Generation(0), FileHandle(0), FopenFlags::empty());
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let mut state = self.0.lock();
        state.name(parent, name, Some(ino.0));
        reply.entry(&TTL, &state.attr(ino), Generation(0));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.0.lock().name(parent, name, None);
        reply.ok();
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.unlink(request, parent, name, reply);
    }

    fn rename(
        &self, _: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr,
        _: RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        if parent != new_parent {
            return reply.error(Errno::EXDEV);
        }
        let mut state = self.0.lock();
        let ino = state.inode(parent).entries.get(name).copied();
        state.record(parent, Event::Names(vec![(name.into(), None), (new_name.into(), ino)]));
        reply.ok();
    }

    fn read(
        &self, _: &Request, ino: INodeNo, _: FileHandle, at: u64, len: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        reply.data(&self.0.lock().inode(ino).read(at..at + u64::from(len)));
    }

    fn write(
        &self, _: &Request, ino: INodeNo, _: FileHandle, at: u64, bytes: &[u8], _: WriteFlags,
        _: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let mut state = self.0.lock();
        state.record(ino, Event::Write(at, bytes.to_vec()));
        if state.synchronous.contains(&ino) {
            state.record(ino, Event::Sync(BY_MARK.to_owned()));
        }
        reply.written(bytes.len() as u32);
    }

    /// Only the ioctls that get and set a file's flags arrive here. A get always reports no flags.
    fn ioctl(
        &self, _: &Request, ino: INodeNo, _: FileHandle, _: IoctlFlags, _: u32, given: &[u8],
        wanted: u32, reply: ReplyIoctl,
    ) {
        let flags = given.first_chunk().map(|it| IFlags::from_bits_retain(u32::from_ne_bytes(*it)));
        self.0.lock().synchronous.extend(flags.filter(|it| it.contains(IFlags::SYNC)).map(|_| ino));
        reply.ioctl(0, &vec![0; wanted as usize]);
    }

    fn fallocate(
        &self, _: &Request, ino: INodeNo, _: FileHandle, at: u64, len: u64, mode: i32,
        reply: ReplyEmpty,
    ) {
        if !FallocateFlags::from_bits_retain(mode as _).contains(FallocateFlags::PUNCH_HOLE) {
            return reply.error(Errno::EINVAL);
        }
        self.0.lock().record(ino, Event::Punch(at..at + len));
        reply.ok();
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.0.lock().sync(ino);
        reply.ok();
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, it: FileHandle, _: bool, reply: ReplyEmpty) {
        self.fsync(request, ino, it, false, reply);
    }

    /// A cursor is an inode's number, so that it survives deletions.
    fn readdir(&self, _: &Request, ino: INodeNo, _: FileHandle, after: u64, mut reply: ReplyDirectory) {
        let state = self.0.lock();
        let mut entries: Vec<_> = state.inode(ino).entries.iter().map(|(name, it)| (*it, name)).collect();
        entries.sort();
        for (ino, name) in entries.into_iter().filter(|(ino, _)| *ino > after) {
            if reply.add(INodeNo(ino), ino, state.attr(INodeNo(ino)).kind, name) {
                break;
            }
        }
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        reply.statfs(1 << 30, 1 << 30, 1 << 30, 0, 0, 4096, 255, 4096);
    }
}
