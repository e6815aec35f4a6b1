//! Taking, listing, deleting and restoring the snapshots of a volume.
//!
//! The store takes a snapshot of all records at an instant, and a record of the same batch gives it
//! its *label*. An eventual volume has no such instant. There a snapshot is a *copy*: a clone of the
//! tree, in a hidden directory.

use std::num::NonZero;
use std::time::Duration;

use bytes::Bytes;
use weftfs_kv_client::{Batch, Key, Outcome, Reach, Record, RecordStore};

use super::Cloner;
use super::tree::{clone_tree, erase, mirror};
use crate::error::Result;
use crate::format::keys::Part;
use crate::format::{
    COPIES, COPIES_NAME, Entry, Frozen, Iblock, Listed, SNAPSHOTS, Versioned, decode, encode, keys,
    parse,
};
use crate::metadata::plans::attach_entry;
use crate::metadata::{Metadata, check_name, get};
use crate::store::{Store, scan_all};
use crate::{Error, Ino, Kind, MAX_SNAPSHOTS, NewInode, RenameMode, Timestamp};

/// A copy that is this old and has no label was cut short.
const LONGEST_COPYING: Duration = Duration::from_hours(24);

/// One snapshot of a volume.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// Its name under `.snapshots`.
    pub label: String,
    /// When it was taken.
    pub time: Timestamp,
}

fn key(label: &str) -> Key {
    keys::listed(&keys::entry(SNAPSHOTS, label.as_bytes()))
}

fn copy_name(copy: Ino) -> Bytes {
    copy.0.to_string().into()
}

async fn labels(records: &dyn RecordStore) -> Result<Vec<Listed>> {
    let all = scan_all(records, keys::snapshots(), usize::MAX).await?;
    all.iter().map(|(_, record)| decode(&record.value)).collect()
}

pub(crate) struct Snapshots<'a> {
    pub cloner: Cloner<'a>,
    /// The volume, with a timeout of its own.
    pub store: &'a dyn Store,
}

impl Snapshots<'_> {
    pub async fn take(&self, label: &str) -> Result<()> {
        if check_name(label.as_bytes()).is_err() || label.contains(char::is_control) {
            return Err(Error::BadLabel);
        }
        let (metadata, mut copy) = (self.cloner.metadata, None);
        metadata.committer.check_writable(Ino::ROOT)?;
        loop {
            let [count] = get(&*metadata.records, [keys::snapshot_count()]).await?;
            let all = labels(&*metadata.records).await?;
            if all.iter().any(|it| key(&it.label) == key(label)) {
                return Err(Error::SnapshotExists(label.to_owned()));
            }
            if all.len() >= MAX_SNAPSHOTS {
                return Err(Error::TooManySnapshots);
            }
            let mut batch = Batch::default();
            let mut name = |root| {
                let listed = Listed { label: label.to_owned(), time: Timestamp::now(), root };
                batch.expect(key(label), None).put(key(label), encode(&listed));
            };
            let outcome = if !metadata.strategy.has_atomic_batches() {
                let root = if let Some(root) = copy { root } else { self.copy_tree().await? };
                name(Frozen::Copy.number(*copy.insert(root)));
                metadata.records.commit(batch).await?
            } else {
                // Numbers go round, so that one that is freed is the last to be used again.
                let last = count.as_ref().map_or(0, Record::counter);
                let root = |step: i64| {
                    let number = NonZero::new(last.wrapping_add(step) as u16)?;
                    let root = Frozen::Snapshot(number).number(Ino::ROOT);
                    all.iter().all(|it| it.root != root).then_some((step, number, root))
                };
                let (step, number, root) = (1..).find_map(root).ok_or(Error::TooManySnapshots)?;
                name(root);
                batch.expect(keys::snapshot_count(), count.map(|it| it.version));
                batch.add(keys::snapshot_count(), step);
                self.store.take_snapshot(number.get().into(), batch).await?
            };
            if outcome != Outcome::Conflict {
                // On an eventual volume this read takes the label to every replica that is up.
                self.store.with_reach(Reach::Reachable).siblings(&[key(label)]).await?;
                return Ok(());
            }
        }
    }

    pub async fn list(&self) -> Result<Vec<Snapshot>> {
        let mut all = labels(&*self.cloner.metadata.records).await?;
        all.sort_by_key(|it| it.time);
        Ok(all.into_iter().map(|it| Snapshot { label: it.label, time: it.time }).collect())
    }

    pub async fn delete(&self, label: &str) -> Result<()> {
        let metadata = self.cloner.metadata;
        metadata.committer.check_writable(Ino::ROOT)?;
        loop {
            let (listed, mut batch) = (self.find(label).await?, Batch::default());
            batch.expect(key(label), Some(listed.version)).delete(key(label));
            let thawed = listed.root.thawed();
            let outcome = match thawed {
                Some((Frozen::Snapshot(number), _)) => {
                    self.store.drop_snapshot(number.get().into(), batch).await?
                }
                _ => metadata.records.commit(batch).await?,
            };
            match (outcome, thawed) {
                (Outcome::Conflict, _) => {}
                (_, Some((Frozen::Copy, copy))) => {
                    return erase(metadata, COPIES, copy_name(copy)).await;
                }
                _ => return Ok(()),
            }
        }
    }

    pub async fn restore(&self, label: &str) -> Result<()> {
        let listed = self.find(label).await?;
        mirror(self.cloner, listed.root, Ino::ROOT, (key(label), listed.version)).await
    }

    async fn find(&self, label: &str) -> Result<Versioned<Listed>> {
        let [record] = get(&*self.cloner.metadata.records, [key(label)]).await?;
        let listed = parse::<Listed>(record)?.filter(|it| it.label == label);
        listed.ok_or_else(|| Error::NoSuchSnapshot(label.to_owned()))
    }

    /// Clones the whole tree into the directory of copies, and returns the clone.
    async fn copy_tree(&self) -> Result<Ino> {
        let (metadata, mut batch, now) = (self.cloner.metadata, Batch::default(), Timestamp::now());
        let copies = Iblock::new(&NewInode::new(Kind::Directory, 0o700, 0, 0), Ino::ROOT, now);
        let entry = Entry { name: COPIES_NAME.into(), ino: COPIES, kind: Kind::Directory };
        batch.expect(Part::Iblock.of(COPIES), None).put(Part::Iblock.of(COPIES), encode(&copies));
        attach_entry(metadata, &mut batch, Ino::ROOT, &entry, now);
        // It has a fixed number, so two that are made at once are one.
        if matches!(metadata.iblock(COPIES).await, Err(Error::Stale)) {
            metadata.committer.attempts().commit(batch, &[]).await?;
        }
        let name = Bytes::from(format!("new-{}", metadata.committer.unique()));
        let copy = clone_tree(self.cloner, Ino::ROOT, COPIES, name.clone()).await?;
        metadata.rename(COPIES, name, COPIES, copy_name(copy), RenameMode::NoReplace).await?;
        Ok(copy)
    }
}

/// Removes what a snapshot of an eventual volume left, if taking or deleting it was cut short.
pub(crate) async fn erase_stray_copies(
    metadata: &Metadata,
    records: &dyn RecordStore,
) -> Result<()> {
    let copies = scan_all(records, keys::entries(COPIES), usize::MAX).await?;
    let listed = if copies.is_empty() { Vec::new() } else { labels(records).await? };
    for (_, record) in copies {
        let Entry { name, ino, .. } = decode(&record.value)?;
        let age = |it: &Versioned<Iblock>| Timestamp::now().since(it.btime);
        if listed.iter().all(|it| it.root != Frozen::Copy.number(ino))
            && metadata.iblock(ino).await.is_ok_and(|it| age(&it) > Some(LONGEST_COPYING))
        {
            erase(metadata, COPIES, name).await?;
        }
    }
    Ok(())
}
