//! The messages between a thin mount and the node that serves it. Calls are carried out.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::harness::{input, parts};
use super::scene::{Scene, new, parts_of};
use crate::format::{from_bytes, to_bytes};
use crate::rpc::Call;
use crate::rpc::remote::{Answer, Request};
use crate::*;

const REQUEST: u8 = 0;
const ANSWER: u8 = 1;
/// Handles are random, so this stands for one of the open file.
const HANDLE: Handle = Handle(0x1234_5678);

/// Each part of `input` is the head of one frame.
pub fn check(input: &[u8]) {
    Scene::play(async |Scene { proxy, file, .. }| {
        let handle = proxy.open(file, OpenMode::Write).await.unwrap().handle;
        for (kind, bytes) in parts(input).take(12) {
            if kind != REQUEST {
                read::<Answer>(bytes).into_iter().for_each(heed);
            } else if let Some(Request::Call(call)) = read(&with_handle(bytes, handle)) {
                heed(call.run(parts_of(&proxy)).await);
            }
        }
        let _ = proxy.close().await;
        // No call may leave a record that the proxy itself refuses.
        let outcome = proxy.getattr(file).await;
        assert!(!matches!(outcome, Err(Error::Damaged(_) | Error::UnknownFormat(_))));
    });
}

fn with_handle(bytes: &[u8], handle: Handle) -> Vec<u8> {
    let (stand_in, mut bytes) = (to_bytes(&HANDLE), bytes.to_vec());
    for at in (0..bytes.len()).rev() {
        if bytes[at..].starts_with(&stand_in) {
            bytes.splice(at..at + stand_in.len(), to_bytes(&handle));
        }
    }
    bytes
}

/// What is accepted must come out the same when it is sent on.
fn read<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    from_bytes(bytes).inspect(|value| {
        let bytes = to_bytes(value);
        assert_eq!(from_bytes::<T>(&bytes).as_ref().map(to_bytes), Some(bytes));
    })
}

fn heed(answer: Answer) {
    let Ok(bytes) = answer else { return };
    let listed = read::<Vec<DirEntry>>(&bytes).into_iter().flatten().filter_map(|it| it.attr);
    for attr in listed.chain(read::<Attr>(&bytes)).chain(read::<Opened>(&bytes).map(|it| it.attr)) {
        let _ = [attr.atime, attr.mtime, attr.ctime, attr.btime].map(SystemTime::from);
    }
}

/// Every call that takes arguments, in short series that succeed.
pub fn samples() -> Vec<Vec<u8>> {
    let (dir, ino) = Scene::play(async |scene| (scene.dir, scene.file));
    let (handle, [name, other, xattr]) =
        (HANDLE, ["f", "g", "user.a"].map(|it| move || Bytes::from(it)));
    let write = |position| Call::write { handle, position, data: name(), unprivileged: true };
    let (size, mtime) = (Some(9), Some(Timestamp::default()));
    let changes = AttrChanges { size, mtime, mode: Some(1), ..AttrChanges::default() };
    let lock = Lock::new(LockSpace::Range, 1, LockKind::Shared);
    let series = [
        vec![
            write(Position::At(9 << 20)),
            Call::fsync { handle },
            write(Position::End),
            Call::copy { source: handle, from: 9 << 20, target: handle, to: 5, len: 2 },
            Call::read { handle, offset: 1, len: 9 },
            Call::seek { handle, offset: 1, sought: Seek::Data },
        ],
        vec![
            write(Position::At(1)),
            Call::allocate { handle, offset: 1, len: 2, allocation: Allocation::Zero },
            Call::setattr { ino, handle: Some(handle), changes },
            Call::getattr_open { handle },
            Call::flush { handle, lock_owner: 1 },
            Call::refresh { handle },
            Call::read_pages { handle, offset: 0, len: 9 },
            Call::write_pages { handle, offset: 1, data: name() },
        ],
        vec![
            Call::set_lock { handle, lock, wait: Duration::from_secs(1) },
            Call::wait_lock { handle, lock, waiter: 1, finds_deadlocks: true },
            Call::end_lock_wait { handle, waiter: 1 },
            Call::test_lock { handle, lock },
            Call::release { handle },
            Call::open { ino, mode: OpenMode::Truncate },
        ],
        vec![
            Call::link { ino, dir, name: other() },
            Call::rename {
                dir,
                name: name(),
                new_dir: Ino::ROOT,
                new_name: other(),
                mode: RenameMode::Replace,
            },
            Call::readdir { dir, cursor: 0, limit: 9, with_attrs: true },
            Call::unlink { dir, name: other() },
            Call::rmdir { dir: Ino::ROOT, name: "d".into() },
        ],
        vec![
            Call::make { dir, name: other(), new: new(Kind::Symlink) },
            Call::create { dir, name: None, new: new(Kind::File) },
            Call::lookup { dir, name: other() },
            Call::readlink { ino },
            Call::getattr { ino },
        ],
        vec![
            Call::set_xattr { ino, name: xattr(), value: name(), mode: XattrMode::Create },
            Call::get_xattr { ino, name: xattr() },
            Call::list_xattrs { ino },
            Call::remove_xattr { ino, name: xattr() },
        ],
    ];
    let request = |request| (REQUEST, to_bytes(&request));
    let mut samples =
        series.map(|calls| input(calls.into_iter().map(Request::Call).map(request))).to_vec();
    let attr = format::Iblock::new(&new(Kind::File), dir, Timestamp::default()).attr(ino);
    samples.push(input([
        request(Request::Attach { volume: "v".to_owned(), options: Options::default() }),
        (ANSWER, to_bytes(&Answer::Ok(to_bytes(&attr)))),
        (ANSWER, to_bytes(&Answer::Err(Error::Damaged("it".to_owned())))),
    ]));
    samples
}
