//! What makes the filesystem converge on an eventual volume, where mounts may make changes that
//! exclude each other and a batch may arrive in parts.
//!
//! Each name is also recorded with its inode, as a *claim*, which only the unlinking or renaming of
//! that inode takes away. So claims survive any race, and entries, link counts and parents are put
//! right from them. Every change leaves a *mark* on its inode, which stays until the healer has found
//! the inode sound in a reading of all replicas. Of two changes that clash, the one that is checked
//! last is thus checked with both in view.

mod healer;
mod mending;
mod survey;

use async_trait::async_trait;
use bytes::Bytes;
use weftfs_kvstore::{Batch, Error, Key, Mutation, Outcome, Page, Record, RecordStore, Volume};

pub(crate) use self::healer::{heal, make_refuge};
pub(crate) use self::mending::LOST_AND_FOUND;
use crate::format::{Iblock, SET_GID, SET_UID, decode, encode, keys};

/// An eventual volume's records, with siblings merged on the way in and marks added on the way out.
pub(crate) struct Converging(pub Volume);

/// One iblock from concurrent ones, the last writer's first.
///
/// That one wins, but the bytes are those that were written last: a rename or a `chmod` replaces the
/// whole iblock too, and must not undo a write.
fn merge_iblocks(siblings: &[Iblock]) -> Option<Iblock> {
    let mut merged = siblings.first()?.clone();
    for other in siblings {
        if other.content.stamp > merged.content.stamp {
            (merged.content, merged.mtime) = (other.content.clone(), other.mtime);
            // That write may have cleared them.
            merged.mode &= other.mode | !(SET_UID | SET_GID);
        }
        merged.ctime = merged.ctime.max(other.ctime);
        // Until the healer has counted, no name that either side kept may lead nowhere.
        merged.links = merged.links.max(other.links);
        merged.has_xattrs |= other.has_xattrs;
    }
    Some(merged)
}

fn merge(key: &Key, siblings: Vec<Record>) -> Option<Record> {
    if siblings.len() > 1
        && keys::is_iblock(key)
        && let Ok(iblocks) =
            siblings.iter().map(|it| decode(&it.value)).collect::<Result<Vec<_>, _>>()
    {
        return Some(Record {
            version: siblings[0].version,
            value: encode(&merge_iblocks(&iblocks)?),
        });
    }
    siblings.into_iter().next()
}

#[async_trait]
impl RecordStore for Converging {
    fn partitions(&self) -> u16 {
        self.0.partitions()
    }

    async fn get(&self, keys: &[Key]) -> Result<Vec<Option<Record>>, Error> {
        let siblings = self.0.siblings(keys).await?;
        Ok(keys.iter().zip(siblings).map(|(key, siblings)| merge(key, siblings)).collect())
    }

    async fn scan(&self, prefix: &Key, from: &[u8], limit: u32) -> Result<Page, Error> {
        self.0.scan(prefix, from, limit).await
    }

    async fn commit(&self, mut batch: Batch) -> Result<Outcome, Error> {
        let marks = batch.mutations.iter().flat_map(|mutation| match mutation {
            Mutation::Put(key, _) | Mutation::Add(key, _) => keys::marks_for(key),
            // The reaper's deletion of an iblock needs no check.
            Mutation::Delete(key) if keys::claimed(key).is_some() => keys::marks_for(key),
            _ => Vec::new(),
        });
        for mark in marks.collect::<std::collections::BTreeSet<_>>() {
            batch.put(mark, Bytes::new());
        }
        self.0.commit(batch).await
    }
}
