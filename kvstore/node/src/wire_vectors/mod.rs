//! Golden vectors: the bytes of every message of wire version 4, as its release encoded them.
//!
//! `wire4.txt` has a line for each message, with the name of its list and its bytes in hex. Released
//! nodes and clients send those bytes, so the file never changes. A later version gets its own file.
//!
//! The fields of a sample differ from each other, so that swapping two changes the bytes. Numbers are as wide
//! as their types where that is cheap, so that narrowing a type is caught too.

mod clients;
mod maps;
mod peers;
mod wire5;

use std::fmt::Debug;

use bytes::Bytes;
use hex::encode as hex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use weftfs_kv_core::encoding::{decode, encode};
use weftfs_kv_core::ids::{GroupId, VolumeId};
use weftfs_kv_core::wire::eventual::MvRegister;

const VOLUME: VolumeId = VolumeId(70_000);
const GROUP: GroupId = GroupId { volume: VOLUME, partition: 300 };
const KEY: Bytes = Bytes::from_static(b"key");

/// Asserts that each of `messages` encodes to its line of the list called `name`, and decodes from it.
#[track_caller]
pub(crate) fn assert_pinned<T: Debug + Serialize + DeserializeOwned>(
    name: &str,
    messages: impl IntoIterator<Item = T>,
) {
    let lines = include_str!("wire4.txt").lines().filter_map(|line| line.split_once(' '));
    let mut vectors = lines.filter(|(list, _)| *list == name).map(|(_, vector)| vector);
    for message in messages {
        let bytes = encode(&message);
        assert_eq!(Some(&hex(&bytes)[..]), vectors.next(), "{message:?}");
        assert_eq!(decode::<T>(&bytes).as_ref().map(encode), Some(bytes), "{message:?}");
    }
    assert_eq!(vectors.next(), None, "the list {name} has a vector with no message");
}

/// Builds a value whose fields are private from their names.
#[track_caller]
pub(crate) fn from_fields<T: DeserializeOwned>(fields: serde_json::Value) -> T {
    serde_json::from_value(fields).unwrap()
}

/// An eventual record with a dot of each kind.
fn register() -> MvRegister {
    from_fields(json!({
        "dots": [
            {"node": 1, "stamp": 1_u64 << 50, "attempt": 2, "value": {"Bytes": "value"}},
            {"node": 3, "stamp": 4, "attempt": u64::MAX, "value": {"Count": -5}},
            {"node": 6, "stamp": 7, "attempt": 8, "value": null},
        ],
        "void": [[9, 10]],
    }))
}
