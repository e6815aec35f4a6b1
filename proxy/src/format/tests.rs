//! Golden vectors: volumes that exist hold these bytes, so a change here needs a new version.

use std::time::{Duration, UNIX_EPOCH};

use proptest::prelude::*;
use weftfs_kv_client::Block;

use super::keys::Part;
use super::*;
use crate::{Handle, Ino, Kind, Lock, LockKind, LockSpace, NewInode, Timestamp};

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The encoding, which must read back as the same value.
fn pinned<T: Stored + Serialize + PartialEq + std::fmt::Debug>(value: T) -> String {
    let bytes = encode(&value);
    assert_eq!(decode::<T>(&bytes), Ok(value));
    hex(&bytes)
}

fn iblock(data: Data) -> Iblock {
    let time = Timestamp::from(UNIX_EPOCH - Duration::new(1, 999_999_998));
    let content = Content { stamp: 5, size: 300, data }.into();
    Iblock { content, ..Iblock::new(&NewInode::new(Kind::File, 0o644, 10, 20), Ino(258), time) }
}

fn leaf() -> Node {
    let block = Block::new("abc".into()).unwrap().reference();
    Node::Leaf(vec![Extent { start: 100, len: 2, block: block.into(), skip: 1 }])
}

#[test]
fn values_are_pinned() {
    let block = Block::new("abc".into()).unwrap().reference();
    let lock = Lock::new(LockSpace::File, 4, LockKind::Exclusive);
    let encoded = [
        pinned(Superblock { dblock_bytes: 1 << 20 }),
        pinned(iblock(Data::Inline("hi".into()))),
        pinned(iblock(Data::Tree(leaf()))),
        pinned(iblock(Data::Patched(
            Node::Leaf(vec![]),
            vec![Patch { start: 7, bytes: "hi".into() }],
        ))),
        pinned(Node::Branch { level: 2, children: vec![Child { slot: 3, block, allocated: 4 }] }),
        pinned(Entry { name: "a".into(), ino: Ino(258), kind: Kind::Symlink }),
        pinned(Xattrs::from([("user.a".into(), "b".into())])),
        pinned(Lease { mount: MountId(1), beat: 2, open: vec![fingerprint(Ino(258))] }),
        pinned(vec![Held { mount: MountId(1), handle: Handle(2), lock }]),
    ];
    assert_eq!(
        encoded,
        [
            "01808040",
            "0100a4030a14010082020000030203020302030205ac0200026869",
            "0100a4030a14010082020000030203020302030205ac0201000164026437b3ac38465133ffb63b75273a8db548c558465d79db03fd359c6cd5bd9d850301",
            "0100a4030a14010082020000030203020302030205ac020200000107026869",
            "01010201036437b3ac38465133ffb63b75273a8db548c558465d79db03fd359c6cd5bd9d850304",
            "010161820202",
            "010106757365722e610162",
            "01010201e8e701",
            "01010102010400ffffffffffffffffff010200"
        ]
    );
}

#[test]
fn keys_are_pinned() {
    let ino = keys::ino(1, 2);
    let keys = [
        keys::superblock(),
        keys::serials(),
        keys::lease(MountId(7)),
        keys::inode_count(2),
        keys::orphan(ino),
        keys::entry(ino, b"name"),
        Part::Iblock.of(ino),
        Part::Turn.of(ino),
    ];
    let keys = keys.map(|key| format!("{} {}", key.partition, hex(&key.name)));
    assert_eq!(
        keys,
        [
            "0 73",
            "0 61",
            "0 6d0000000000000007",
            "2 6e",
            "2 6f0000000000000102",
            "2 6500000000000001022d4883e36d4dc6e8",
            "2 69000000000000010200",
            "2 69000000000000010205"
        ]
    );
}

#[test]
fn a_receipt_is_pinned() {
    let receipt = Receipt { stamp: 5, time: Timestamp::default() };
    let key = keys::receipt(2, MountId(7), 1);
    assert_eq!(
        [hex(&key.name), pinned(receipt)],
        ["7200000000000000070000000000000001", "01050000"]
    );
}

#[test]
fn a_queue_is_pinned() {
    let (ino, lock) = (keys::ino(1, 2), Lock::new(LockSpace::File, 4, LockKind::Shared));
    let wanted = Held { mount: MountId(7), handle: Handle(3), lock: Lock { last: 5, ..lock } };
    assert_eq!(pinned(vec![Ticket { number: 9, ino, wanted }]), "01010982020703010400050100");
    let keys = [
        Part::LockQueue.of(ino),
        Part::CommitQueue.of(ino),
        keys::long_waits(),
        keys::bell(ino, 9),
    ];
    assert_eq!(
        keys.map(|key| hex(&key.name)),
        [
            "69000000000000010206",
            "69000000000000010207",
            "64",
            "6200000000000001020000000000000009"
        ]
    );
}

#[test]
fn an_unknown_version_is_refused_by_name() {
    let error = decode::<Iblock>(&[9, 0]).unwrap_err().to_string();
    assert_eq!(
        error,
        "an iblock has format 9, and this version reads 1; use the weftfs that wrote it"
    );
}

proptest! {
    #[test]
    fn a_damaged_iblock_is_refused_or_usable(changes in prop::collection::vec(any::<(usize, u8)>(), 1..4)) {
        let mut bytes = encode(&iblock(Data::Tree(leaf()))).to_vec();
        for (at, byte) in changes {
            let at = at % bytes.len();
            bytes[at] = byte;
        }
        if let Ok(iblock) = decode::<Iblock>(&bytes) {
            let attr = iblock.attr(Ino(258));
            let _ = std::time::SystemTime::from(attr.mtime);
            prop_assert!(attr.size <= crate::MAX_FILE_BYTES);
        }
    }
}

#[test]
fn packed_blocks_and_their_extents_are_pinned() {
    let key = "07".repeat(32).parse().unwrap();
    let packing = crate::data::Packing::default();
    packing.compresses.store(true, std::sync::atomic::Ordering::Relaxed);
    assert_eq!(packing.pack(b"too short").unwrap(), None);
    let compressed = packing.pack(&[b'a'; 100]).unwrap().unwrap();
    let _ = packing.cipher.set(crate::cipher::KeyCheck::new(&key, [1; 16]).cipher(&key));
    let sealed = packing.pack(b"hi").unwrap().unwrap();
    assert_eq!(packing.unpack(sealed.clone(), 2), Ok(Some("hi".into())));
    assert_eq!(packing.unpack([&[!sealed[0]], &sealed[1..]].concat().into(), 2), Ok(None));
    let Node::Leaf(mut extents) = leaf() else { panic!() };
    extents[0].block.plain_len = Some(9);
    let root = Frozen::Snapshot(3.try_into().unwrap()).number(Ino::ROOT);
    let listed = Listed { label: "a".into(), time: Timestamp::default(), root };
    let found = [hex(&compressed), hex(&sealed), pinned(Node::Leaf(extents)), pinned(listed)];
    assert_eq!(
        found,
        [
            "011f6101004a60616161616161",
            "2354f58ba94aa96626dca17e959e4a5c3bcf3a89edc2017c944d805b9feeadeb99524b0dcdcc181d760a1a",
            "01020164026437b3ac38465133ffb63b75273a8db548c558465d79db03fd359c6cd5bd9d8503010109",
            "0101610000818080808080b0808001"
        ]
    );
}
