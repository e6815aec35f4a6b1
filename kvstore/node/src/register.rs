//! The node's side of coded registers. An **element** is this node's share of a register's value, and its
//! **label** has the tag that orders the writes. Every call here blocks on the disk.
//!
//! A small element is in the engine, with its label. A large one has its own file, so that it is written once
//! and its space is freed when it is replaced. A key alternates between two file names: the label points to
//! the new file only once that is on disk, and a leftover of a crash is overwritten later.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use weftfs_kv_core::NodeError;
use weftfs_kv_core::encoding::encode;
use weftfs_kv_core::error::At;
use weftfs_kv_core::ids::VolumeId;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::platform::files::sync_parent;
use weftfs_kv_core::platform::{Opening, disk};
use weftfs_kv_core::wire::register::{Element, Label, MAX_LISTED_KEYS, Tag};

use crate::disk::{PutError, remove_deleted, room_for_pieces};
use crate::engine::{Engine, keys};

const MAX_INLINE_BYTES: usize = 32 << 10;

#[derive(Debug, Serialize, Deserialize)]
enum Location {
    Inline(Bytes),
    /// Which of the key's two file names holds the element.
    File(bool),
}

#[derive(Debug, Serialize, Deserialize)]
struct Stored {
    label: Label,
    place: Location,
}

pub(crate) struct Put {
    pub volume: VolumeId,
    pub name: Bytes,
    /// The row of the coding matrix that the element was made with.
    pub row: u8,
    pub element: Element,
}

#[derive(Clone)]
pub(crate) struct Store {
    folder: PathBuf,
    engine: Arc<dyn Engine>,
}

impl Store {
    /// The engine must have been synced since the node's last run.
    pub fn new(folder: &Path, engine: Arc<dyn Engine>) -> Self {
        Self { folder: folder.to_owned(), engine }
    }

    fn volume_folder(&self, volume: VolumeId) -> PathBuf {
        self.folder.join("elements").join(volume.0.to_string())
    }

    fn path(&self, volume: VolumeId, name: &[u8], which: bool) -> PathBuf {
        self.volume_folder(volume).join(format!("{}.{}", blake3::hash(name), u8::from(which)))
    }

    fn stored(&self, volume: VolumeId, name: &[u8]) -> Result<Option<Stored>, NodeError> {
        self.engine.load(&keys::element(volume, name))
    }

    /// Reads an element from the engine alone. `None` if its bytes are wanted and are in a file.
    pub fn peek(
        &self,
        volume: VolumeId,
        name: &[u8],
        with_bytes: bool,
    ) -> Result<Option<Element>, NodeError> {
        Ok(match self.stored(volume, name)? {
            None => Some(Element::default()),
            Some(Stored { label, .. }) if !with_bytes => {
                Some(Element { label, bytes: Bytes::new() })
            }
            Some(Stored { label, place: Location::Inline(bytes) }) => {
                Some(Element { label, bytes })
            }
            Some(_) => None,
        })
    }

    /// Reads an element. Its bytes are not verified, and are empty if its file can't be read.
    pub fn read(&self, volume: VolumeId, name: &[u8]) -> Result<Element, NodeError> {
        let Some(Stored { label, place }) = self.stored(volume, name)? else {
            return Ok(Element::default());
        };
        let bytes = match place {
            Location::Inline(bytes) => bytes,
            Location::File(which) => {
                let read =
                    disk().read(&self.path(volume, name, which), weftfs_kv_core::MAX_BLOCK_BYTES);
                read.unwrap_or_default().into()
            }
        };
        Ok(Element { label, bytes })
    }

    /// Up to `limit` names, and whether there are more.
    pub fn list(
        &self,
        volume: VolumeId,
        prefix: &[u8],
        from: &[u8],
        limit: usize,
    ) -> Result<(Vec<Bytes>, bool), NodeError> {
        let mut range = keys::with_prefix(keys::element(volume, prefix));
        let skip = range.start.len() - prefix.len();
        range.start = range.start.max(keys::element(volume, from));
        let mut names = self.engine.scan(range).map(|pair| Ok(Bytes::from(pair?.0).slice(skip..)));
        let page = names.by_ref().take(limit.clamp(1, MAX_LISTED_KEYS));
        Ok((page.collect::<Result<_, NodeError>>()?, names.next().is_some()))
    }

    /// Stores `puts`, and returns for each the tag now on disk, which is its own or a higher one. The caller
    /// must keep readers away from these keys until it returns.
    pub fn put_all(&self, puts: &[Put]) -> Result<Vec<Result<Tag, PutError>>, NodeError> {
        let intact: Vec<_> = puts.iter().map(|it| it.element.is_intact(&it.name, it.row)).collect();
        let mut highest = BTreeMap::<(VolumeId, &Bytes), &Put>::new();
        for (put, _) in puts.iter().zip(&intact).filter(|(_, is_intact)| **is_intact) {
            let best = highest.entry((put.volume, &put.name)).or_insert(put);
            if put.element.label.tag.replaces(best.element.label.tag) {
                *best = put;
            }
        }
        let mut room = room_for_pieces(&self.folder).unwrap_or(u64::MAX);
        let (mut changes, mut results) = (Vec::new(), BTreeMap::new());
        let (mut folders, mut replaced) = (BTreeSet::new(), Vec::new());
        for ((volume, name), put) in highest {
            let old = self.stored(volume, name)?;
            let (tag, held) =
                (put.element.label.tag, old.as_ref().map_or(Tag::NONE, |it| it.label.tag));
            let is_repair =
                || Ok::<_, NodeError>(!self.read(volume, name)?.is_intact(name, put.row));
            results.insert((volume, name), Ok(tag.max(held)));
            if !(tag.replaces(held) || tag == held && is_repair()?) {
                continue;
            }
            let old_file = match old {
                Some(Stored { place: Location::File(which), .. }) => Some(which),
                _ => None,
            };
            match self.place(put, old_file, &mut room) {
                Ok(place) => {
                    folders.extend(
                        matches!(place, Location::File(_)).then(|| self.volume_folder(volume)),
                    );
                    replaced.extend(old_file.map(|which| self.path(volume, name, which)));
                    let stored = Stored { label: put.element.label, place };
                    changes.push((keys::element(volume, name), Some(encode(&stored))));
                }
                Err(error) => _ = results.insert((volume, name), Err(PutError::Disk(error.kind()))),
            }
        }
        for folder in folders {
            disk().sync_folder(&folder).at(&folder)?;
        }
        if !changes.is_empty() {
            self.engine.write(changes)?;
            self.engine.sync()?;
        }
        replaced.into_iter().for_each(|path| _ = disk().remove_file(&path));
        let result = |(put, is_intact): (&Put, bool)| {
            let result = results.get(&(put.volume, &put.name)).filter(|_| is_intact);
            result.cloned().unwrap_or(Err(PutError::Checksum))
        };
        Ok(puts.iter().zip(intact).map(result).collect())
    }

    fn place(&self, put: &Put, old_file: Option<bool>, room: &mut u64) -> io::Result<Location> {
        let bytes = &put.element.bytes;
        *room = room.checked_sub(bytes.len() as u64).ok_or(ErrorKind::StorageFull)?;
        if bytes.len() <= MAX_INLINE_BYTES {
            return Ok(Location::Inline(bytes.clone()));
        }
        let (folder, which) = (self.volume_folder(put.volume), old_file == Some(false));
        if !disk().exists(&folder) {
            disk().create_folder(&folder)?;
            folder.ancestors().take(2).try_for_each(sync_parent)?;
        }
        let path = self.path(put.volume, &put.name, which);
        let file = disk().open(&path, Opening::Replace)?;
        let written = file.write_all_at(&[bytes], 0).and_then(|()| file.sync());
        written.inspect_err(|_| _ = disk().remove_file(&path)).map(|()| Location::File(which))
    }

    /// Deletes keys without a tombstone. A file left by a crash is overwritten if the key is written again.
    pub fn delete(&self, volume: VolumeId, names: &[Bytes]) -> Result<(), NodeError> {
        if !names.is_empty() {
            self.engine
                .write(names.iter().map(|it| (keys::element(volume, it), None)).collect())?;
            self.engine.sync()?;
        }
        let paths =
            names.iter().flat_map(|it| [true, false].map(|which| self.path(volume, it, which)));
        paths.for_each(|path| _ = disk().remove_file(&path));
        Ok(())
    }

    /// Removes the files of deleted keyspaces. `Replicas` purges their engine keys, as for any volume.
    pub fn follow(&self, map: &ClusterMap) -> Result<(), NodeError> {
        remove_deleted(&self.folder.join("elements"), map)
    }
}

#[cfg(test)]
mod tests {
    use hex::encode as hex;

    use super::*;
    use crate::engine::LossyEngine;

    const VOLUME: VolumeId = VolumeId(1);

    fn put(number: u64, len: usize) -> Put {
        let (tag, bytes) = (Tag { number, writer: 7 }, vec![number as u8; len].into());
        let element = Element::new(b"k", 2, tag, Some(2 * len as u32), bytes);
        Put { volume: VOLUME, name: "k".into(), row: 2, element }
    }

    #[test]
    fn a_key_keeps_one_element_that_of_its_highest_tag() {
        let (folder, engine) = (tempfile::tempdir().unwrap(), Arc::new(LossyEngine::default()));
        let store = Store::new(folder.path(), engine.clone());
        let files = || store.volume_folder(VOLUME).read_dir().unwrap().count();
        let garbled = Put { row: 3, ..put(9, 5) };
        let results = store.put_all(&[put(1, 40_000), put(3, 40_000), garbled, put(2, 9)]).unwrap();
        let held = || Ok(Tag { number: 3, writer: 7 });
        assert_eq!(results, [held(), held(), Err(PutError::Checksum), held()]);
        store.put_all(&[put(4, 50_000)]).unwrap();
        store.put_all(&[put(2, 50_000)]).unwrap();
        engine.crash();
        assert_eq!((store.read(VOLUME, b"k").unwrap(), files()), (put(4, 50_000).element, 1));

        // A reader's write-back repairs a damaged element.
        std::fs::write(store.path(VOLUME, b"k", true), "rot").unwrap();
        assert!(!store.read(VOLUME, b"k").unwrap().is_intact(b"k", 2));
        store.put_all(&[put(4, 50_000)]).unwrap();
        assert_eq!(store.read(VOLUME, b"k").unwrap(), put(4, 50_000).element);

        store.put_all(&[put(5, 3)]).unwrap();
        let key = keys::element(VOLUME, b"k");
        let stored = [&key, &engine.get(&key).unwrap().unwrap()].map(hex);
        assert_eq!(
            (stored, files()),
            (["65000000016b".into(), "050701069ee0eee50c0003050505".into()], 0)
        );
    }
}
