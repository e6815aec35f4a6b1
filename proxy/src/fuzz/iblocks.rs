//! Iblocks, index blocks and the other records. They replace those of a small volume, on which a
//! new mount then reads, writes and changes names.

use std::fmt::Debug;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use serde::Serialize;
use weftfs_kv_client::{Block, Key, Record, Version};

use super::harness::{input, parts};
use super::scene::{Scene, new, parts_of};
use crate::data::walk;
use crate::error::Result;
use crate::format::keys::{self, Keep, Part};
use crate::format::*;
use crate::*;

/// The kind of a part that is a block. Lower ones are places in [`records`].
const BLOCK: u8 = 16;
const OTHER_MOUNT: MountId = MountId(7);

type RoundTrip = fn(&[u8]);

/// The records that an input can replace, each with the check of its type.
fn records(&Scene { dir, file, .. }: &Scene) -> [(Key, RoundTrip); 13] {
    let (partition, counter) = (keys::partition(file), |_: &[u8]| ());
    [
        (Part::Iblock.of(file), round_trip::<Iblock>),
        (Part::Iblock.of(dir), round_trip::<Iblock>),
        (keys::entry(dir, b"f"), round_trip::<Entry>),
        (Part::Xattrs.of(file), round_trip::<Xattrs>),
        (Part::Locks.of(file), round_trip::<Vec<Held>>),
        (keys::lease(OTHER_MOUNT), round_trip::<Lease>),
        (keys::fence(partition), round_trip::<Fence>),
        (keys::keep(partition, 1, Keep::Unique(1)), round_trip::<Vec<Link>>),
        (keys::superblock(), round_trip::<Superblock>),
        (Part::Modified.of(dir), round_trip::<Timestamp>),
        (Part::Subdirectories.of(dir), counter),
        (keys::inode_count(partition), counter),
        (keys::serials(), counter),
    ]
}

fn round_trip<T: Stored + Serialize + PartialEq + Debug>(bytes: &[u8]) {
    if let Ok(value) = decode::<T>(bytes) {
        assert_eq!(decode::<T>(&encode(&value)), Ok(value));
    }
}

/// Each part of `input` is a record or a block.
pub fn check(input: &[u8]) {
    Scene::play(async |scene| {
        scene.proxy.close().await.unwrap();
        let records = records(&scene);
        for (kind, bytes) in parts(input) {
            let value = Bytes::copy_from_slice(bytes);
            if let Some((key, round_trip)) = records.get(usize::from(kind)) {
                round_trip(bytes);
                let record = Record { version: Version(u64::MAX), value };
                scene.cluster.records.lock().insert(key.clone(), record);
            } else {
                round_trip::<Node>(bytes);
                scene.blocks.held.lock().push(Block::new(value).unwrap());
            }
        }
        let close_to_open = input.len().is_multiple_of(2);
        let Ok(proxy) = Scene::mount(&scene.cluster, &scene.blocks, close_to_open).await else {
            return;
        };
        let _ = use_content(&proxy, scene.file).await;
        use_names(&proxy, &scene).await;
        let _ = proxy.close().await;
    });
}

async fn use_content(proxy: &Proxy, file: Ino) -> Result<()> {
    let Opened { handle, attr, .. } = proxy.open(file, OpenMode::Write).await?;
    let _ = [attr.atime, attr.mtime, attr.ctime, attr.btime].map(SystemTime::from);
    assert!(attr.size <= MAX_FILE_BYTES);
    let links = parts_of(proxy).metadata.iblock(file).await?.content.links();
    let _ = walk(&parts_of(proxy).dblocks, links, &drop, |_| true).await;

    let data = proxy.seek(handle, 1, Seek::Data).await.unwrap_or_default().unwrap_or(0);
    let _ = proxy.seek(handle, data, Seek::Hole).await;
    for offset in [0, data, attr.size.saturating_sub(9)] {
        if let Ok(bytes) = proxy.read(handle, offset, 200).await {
            assert_eq!(bytes.len() as u64, attr.size.saturating_sub(offset).min(200));
        }
    }
    let lock = Lock::new(LockSpace::Range, 1, LockKind::Shared);
    let _ = proxy.set_lock(handle, lock, Duration::ZERO).await;

    let offset = proxy.write(handle, Position::At(data), "new".into(), true).await?;
    proxy.write(handle, Position::End, "end".into(), false).await?;
    proxy.fsync(handle).await?;
    parts_of(proxy).metadata.iblock(file).await.expect("a commit leaves a sound iblock");
    assert_eq!(proxy.read(handle, offset, 3).await?, "new");
    proxy.copy(handle, offset, handle, 1 << 40, 20).await?;
    let changes = AttrChanges { size: Some(attr.size / 2), ..AttrChanges::default() };
    proxy.setattr(file, Some(handle), changes).await?;
    proxy.release(handle).await
}

async fn use_names(proxy: &Proxy, &Scene { dir, file, .. }: &Scene) {
    let _ = proxy.lookup(dir, "f".into()).await;
    let _ = proxy.getattr(dir).await;
    let _ = proxy.readdir(dir, 0, 9, true).await;
    let _ = proxy.readlink(file).await;
    let _ = proxy.set_xattr(file, "user.b".into(), "c".into(), XattrMode::Any).await;
    let _ = proxy.list_xattrs(file).await;
    let _ = proxy.link(file, dir, "g".into()).await;
    let _ = proxy.make(dir, "e".into(), new(Kind::Directory)).await;
    if let Ok(other) = proxy.make(Ino::ROOT, "o".into(), new(Kind::Directory)).await {
        let (from, to) = ((Ino::ROOT, "o".into()), (dir, "o".into()));
        let _ = proxy.rename(from.0, from.1, to.0, to.1, RenameMode::Replace).await;
        let _ = proxy.rename(dir, "f".into(), other.ino, "f".into(), RenameMode::Replace).await;
        let _ = proxy.unlink(other.ino, "f".into()).await;
    }
    let _ = proxy.rmdir(Ino::ROOT, "d".into()).await;
    let _ = proxy.usage().await;
}

/// Files that a proxy wrote: inline, with extents, and with one and three levels of index blocks.
/// Then one of each other record.
pub fn samples() -> Vec<Vec<u8>> {
    let steady = |iblock| {
        let (time, iblock): (_, Iblock) = (Timestamp::default(), iblock);
        let content = Content { stamp: 1, ..(*iblock.content).clone() }.into();
        Iblock { atime: time, mtime: time, ctime: time, btime: time, content, ..iblock }
    };
    let file = |offsets: &[u64]| {
        Scene::play(async |Scene { proxy, blocks, file, .. }| {
            let handle = proxy.open(file, OpenMode::Write).await.unwrap().handle;
            for offset in offsets {
                proxy.write(handle, Position::At(*offset), "data".into(), false).await.unwrap();
            }
            proxy.release(handle).await.unwrap();
            let iblock =
                encode(&steady(parts_of(&proxy).metadata.iblock(file).await.unwrap().value));
            let blocks =
                blocks.held.lock().clone().into_iter().map(|it| (BLOCK, it.bytes().clone()));
            input([(0, iblock)].into_iter().chain(blocks))
        })
    };
    let mut samples = [&[2][..], &[2, 9000], &[2, 9 << 20], &[1 << 40]].map(file).to_vec();

    let ino = Scene::play(async |scene| scene.file);
    let iblock = |kind| Iblock::new(&new(kind), Ino::ROOT, Timestamp::default());
    let lock = Lock { first: 1, last: 9, ..Lock::new(LockSpace::Range, 1, LockKind::Exclusive) };
    let link = Link { block: Block::new("data".into()).unwrap().reference(), level: None };
    let count = Bytes::copy_from_slice(&5i64.to_le_bytes());
    let values = [
        encode(&Iblock { has_xattrs: true, ..iblock(Kind::File) }),
        encode(&iblock(Kind::Directory)),
        encode(&Entry { name: "f".into(), ino, kind: Kind::File }),
        encode(&Xattrs::from([("user.a".into(), "b".into())])),
        encode(&vec![Held { mount: OTHER_MOUNT, handle: Handle(1), lock }]),
        encode(&Lease { mount: OTHER_MOUNT, beat: 1, open: vec![fingerprint(ino)] }),
        encode(&Fence { epoch: 1, phase: Phase::Marking, swept: 0 }),
        encode(&vec![link]),
        encode(&Superblock { dblock_bytes: DBLOCK_BYTES }),
        encode(&Timestamp::default()),
        count.clone(),
        count.clone(),
        count,
    ];
    samples.push(input((0..).zip(values)));
    samples
}
