//! Golden vectors: the bytes between a thin mount and its node at wire version 4, as its release
//! encoded them, and those of the notices that mounts leave for watchers.
//!
//! `wire4.txt` has a line for each message, with its name and its bytes in hex. Released mounts and
//! nodes send those bytes, so the file never changes. A later version gets its own file.

use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::format::{Notice, What, from_bytes, to_bytes};
use crate::rpc::Call;
use crate::rpc::remote::{Answer, Request};
use crate::*;

const DIR: Ino = Ino(1 << 60);
const INO: Ino = Ino(2);
const HANDLE: Handle = Handle(1 << 40);
const GENERATION: Generation = Generation(1 << 41);
const NAME: Bytes = Bytes::from_static(b"name");
const DATA: Bytes = Bytes::from_static(b"data");

/// The lines of the file that have yet to be compared.
struct Vectors(std::vec::IntoIter<&'static str>);

impl Vectors {
    fn of(section: &str) -> Self {
        let lines = include_str!("wire4.txt").lines();
        Self(lines.filter(|line| line.starts_with(section)).collect::<Vec<_>>().into_iter())
    }

    /// Asserts that `message` encodes to the next line, and decodes from it.
    #[track_caller]
    fn assert_next<T: Serialize + DeserializeOwned>(&mut self, name: &str, message: &T) {
        let bytes = to_bytes(message);
        assert_eq!(Some(&format!("{name} {bytes:x}")[..]), self.0.next());
        assert_eq!(from_bytes::<T>(&bytes).as_ref().map(to_bytes), Some(bytes), "{name}");
    }

    /// An output is encoded twice: by itself, and as the bytes of an answer.
    #[track_caller]
    fn assert_output<T: Serialize + DeserializeOwned>(&mut self, name: &str, output: &T) {
        let bytes = to_bytes(output);
        assert_eq!(from_bytes::<T>(&bytes).as_ref().map(to_bytes), Some(bytes.clone()), "{name}");
        self.assert_next(name, &Answer::Ok(bytes));
    }

    #[track_caller]
    fn assert_end(mut self) {
        assert_eq!(self.0.next(), None, "a vector has no message");
    }
}

/// Pins each call and its output. The closure never runs: it gives the output the method's type.
macro_rules! assert_calls {
    ($vectors:ident: $($name:ident($($field:ident: $value:expr),*) -> $output:expr;)*) => {$({
        let call = Request::Call(Call::$name { $($field: $value),* });
        $vectors.assert_next(concat!("call ", stringify!($name)), &call);
        let output = $output;
        let _ = async |proxy: Proxy| same_type(&proxy.$name($($value),*).await.unwrap(), &output);
        $vectors.assert_output(concat!("call ", stringify!($name), " answer"), &output);
    })*};
}

fn same_type<T>(_: &T, _: &T) {}

fn time(seconds: u64) -> Timestamp {
    (UNIX_EPOCH + Duration::new(seconds, 123_456_789)).into()
}

fn attr(kind: Kind) -> Attr {
    Attr {
        ino: INO,
        kind,
        mode: 0o4751,
        links: 3,
        uid: 70_000,
        gid: 4,
        size: 1 << 42,
        allocated: 5,
        device: 6,
        atime: (UNIX_EPOCH - Duration::new(7, 8)).into(),
        mtime: time(9),
        ctime: time(10),
        btime: time(1 << 33),
    }
}

fn lock(space: LockSpace, kind: LockKind) -> Lock {
    Lock { first: 11, last: u64::MAX, pid: 12, ..Lock::new(space, 13, kind) }
}

#[test]
fn calls_and_their_answers_are_pinned() {
    use LockKind::*;
    use LockSpace::Range;
    let new = || NewInode {
        umask: 0o22,
        device: 14,
        target: DATA,
        ..NewInode::new(Kind::Symlink, 0o777, 15, 16)
    };
    let (atime, mtime) = (Some(time(17)), Some(time(18)));
    let (mode, uid, gid, size) = (Some(0o644), Some(19), Some(20), Some(1 << 43));
    let changes = AttrChanges { mode, uid, gid, size, atime, mtime };
    let opened = Opened { handle: HANDLE, attr: attr(Kind::File), generation: GENERATION };
    let entry = |attr| DirEntry { name: NAME, ino: INO, kind: Kind::Fifo, cursor: 1 << 61, attr };
    let entries = vec![entry(None), entry(Some(attr(Kind::Fifo)))];
    let wait = Duration::new(21, 22);
    let mut vectors = Vectors::of("call ");
    assert_calls! { vectors:
        lookup(dir: DIR, name: NAME) -> attr(Kind::Directory);
        getattr(ino: INO) -> attr(Kind::Socket);
        getattr_open(handle: HANDLE) -> attr(Kind::File);
        setattr(ino: INO, handle: Some(HANDLE), changes: changes) -> attr(Kind::CharDevice);
        readlink(ino: INO) -> DATA;
        readdir(dir: DIR, cursor: 23, limit: 70_001, with_attrs: true) -> entries;
        make(dir: DIR, name: NAME, new: new()) -> attr(Kind::Symlink);
        create(dir: DIR, name: Some(NAME), new: new()) -> opened;
        link(ino: INO, dir: DIR, name: NAME) -> attr(Kind::BlockDevice);
        unlink(dir: DIR, name: NAME) -> ();
        rmdir(dir: DIR, name: NAME) -> ();
        rename(dir: DIR, name: NAME, new_dir: INO, new_name: DATA, mode: RenameMode::Replace) -> ();
        rename(dir: DIR, name: NAME, new_dir: INO, new_name: DATA, mode: RenameMode::NoReplace) -> ();
        rename(dir: DIR, name: NAME, new_dir: INO, new_name: DATA, mode: RenameMode::Exchange) -> ();
        open(ino: INO, mode: OpenMode::Read) -> opened;
        open(ino: INO, mode: OpenMode::Write) -> opened;
        open(ino: INO, mode: OpenMode::Truncate) -> opened;
        refresh(handle: HANDLE) -> opened;
        read(handle: HANDLE, offset: 1 << 44, len: 70_002) -> DATA;
        write(handle: HANDLE, position: Position::At(24), data: DATA, unprivileged: true) -> 24;
        write(handle: HANDLE, position: Position::End, data: DATA, unprivileged: false) -> 1 << 44;
        allocate(handle: HANDLE, offset: 25, len: 26, allocation: Allocation::Extend) -> ();
        allocate(handle: HANDLE, offset: 25, len: 26, allocation: Allocation::Punch) -> ();
        allocate(handle: HANDLE, offset: 25, len: 26, allocation: Allocation::Zero) -> ();
        seek(handle: HANDLE, offset: 27, sought: Seek::Data) -> None;
        seek(handle: HANDLE, offset: 27, sought: Seek::Hole) -> Some(1 << 44);
        copy(source: HANDLE, from: 28, target: Handle(29), to: 30, len: 31) -> 1 << 44;
        flush(handle: HANDLE, lock_owner: u64::MAX) -> GENERATION;
        fsync(handle: HANDLE) -> GENERATION;
        release(handle: HANDLE) -> ();
        test_lock(handle: HANDLE, lock: lock(Range, Shared)) -> Some(lock(Range, Exclusive));
        set_lock(handle: HANDLE, lock: lock(LockSpace::File, Unlocked), wait: wait) -> GENERATION;
        get_xattr(ino: INO, name: NAME) -> DATA;
        list_xattrs(ino: INO) -> vec![NAME];
        set_xattr(ino: INO, name: NAME, value: DATA, mode: XattrMode::Any) -> ();
        set_xattr(ino: INO, name: NAME, value: DATA, mode: XattrMode::Create) -> ();
        set_xattr(ino: INO, name: NAME, value: DATA, mode: XattrMode::Replace) -> ();
        remove_xattr(ino: INO, name: NAME) -> ();
        usage() -> Usage { used_bytes: 32, free_bytes: 1 << 45, inodes: 33 };
        other_mounts() -> 70_003;
        sync() -> ();
        close() -> ();
    }
    vectors.assert_end();
}

#[test]
fn the_start_of_a_connection_is_pinned() {
    let (timeout, first_owner) = (Duration::new(1, 2), (3, 70_000));
    let options = Options { close_to_open: false, timeout, first_owner, ..Options::default() };
    let mut vectors = Vectors::of("connection ");
    vectors.assert_next("connection attach", &Request::Attach { volume: "vol".into(), options });
    vectors.assert_next("connection ping", &Request::Ping);
    vectors.assert_output("connection answer", &());
    vectors.assert_end();
}

#[test]
fn errors_are_pinned() {
    use Error::*;
    let why = || "why".to_owned();
    #[rustfmt::skip]
    let errors = [
        NotFound, Exists, NotDirectory, IsDirectory, NotEmpty, NameTooLong, BadName, NameCollision,
        Loop, WrongKind, TooManyLinks, FileTooLarge, RequestTooLarge, NoXattr, XattrsTooLarge, Stale,
        BadHandle, NotWritable, WouldBlock, BadRange, TooManyLocks, LockLost, Contended, Full(why()),
        Cluster(why()), Damaged(why()), UnknownFormat(why()), Quota(why()), ReadOnly, Lost(why()),
        Overtaken, Unmarkable, Unpinned(300), NoKey, WrongKey, NotEncrypted, InUse, BadAcl, BadLabel,
        SnapshotExists(why()), NoSuchSnapshot(why()), TooManySnapshots, Frozen, NoSuchVersion,
        CursorTooOld(why()),
    ];
    let mut vectors = Vectors::of("error ");
    for error in errors {
        vectors.assert_next(&format!("error {error:?}"), &Answer::Err(error));
    }
    vectors.assert_end();
}

#[test]
fn notices_are_pinned() {
    use What::*;
    let mut vectors = Vectors::of("notice ");
    for what in [Created, Linked, Removed, MovedFrom((Ino(3), DATA)), Written, Changed] {
        let (kind, spot) = (Kind::Symlink, (DIR, NAME));
        vectors
            .assert_next("notice", &Notice { what, ino: INO, kind, spot, links: 4, time: time(5) });
    }
    vectors.assert_end();
}
