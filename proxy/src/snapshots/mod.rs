//! Snapshots of a volume.
//!
//! The store takes one of all records at an instant, and a record of the same batch gives it its label.
//! An eventual volume has no such instant. There a snapshot is a clone of the tree, in a hidden directory.

pub(crate) mod frozen;
mod store;

use std::num::NonZero;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use weftfs_kvstore::{Batch, Key, Outcome, Reach, Record, RecordStore};

use self::frozen::{COPIES, COPIES_NAME, Frozen, SNAPSHOTS};
pub(crate) use self::store::WithSnapshots;
use crate::error::Result;
use crate::format::keys::{self, Part};
use crate::format::{Entry, Iblock, Stored, decode, encode};
use crate::local::Local;
use crate::namespace::check_name;
use crate::records::{Attempts, Versioned, get, parse, scan_all};
use crate::{Error, Ino, Kind, NewInode, Timestamp, Upkeep};

/// The most that a volume has at once.
pub const MAX_SNAPSHOTS: usize = 4096;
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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub label: String,
    pub time: Timestamp,
    /// The frozen number of its top directory.
    pub root: Ino,
}

impl Stored for Listed {
    const WHAT: &str = "a snapshot's label";

    fn is_sound(&self) -> bool {
        self.root.thawed().is_some()
    }
}

fn key(label: &str) -> Key {
    keys::listed(&keys::entry(SNAPSHOTS, label.as_bytes()))
}

fn copy_name(copy: Ino) -> bytes::Bytes {
    copy.0.to_string().into()
}

impl Upkeep {
    /// Keeps all committed files as they are now, under `.snapshots/LABEL`.
    pub async fn take_snapshot(&self, label: &str) -> Result<()> {
        if check_name(label.as_bytes()).is_err() || label.contains(char::is_control) {
            return Err(Error::BadLabel);
        }
        let (local, mut copy) = (&self.local, None);
        local.check_writable(Ino::ROOT)?;
        loop {
            let [count] = get(&*local.records, [keys::snapshot_count()]).await?;
            let all = list(&*local.records).await?;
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
            let outcome = if local.is_eventual {
                let root = if let Some(root) = copy { root } else { local.copy_tree().await? };
                name(Frozen::Copy.number(*copy.insert(root)));
                local.records.commit(batch).await?
            } else {
                // Numbers go round, so that one that is freed is the last to be used again.
                let last = count.as_ref().map_or(0, Record::counter);
                let root = |step: i64| {
                    let number = NonZero::new(last.wrapping_add(step) as u16)?;
                    let root = Frozen::Cut(number).number(Ino::ROOT);
                    all.iter().all(|it| it.root != root).then_some((step, number, root))
                };
                let (step, number, root) = (1..).find_map(root).ok_or(Error::TooManySnapshots)?;
                name(root);
                batch.expect(keys::snapshot_count(), count.map(|it| it.version));
                batch.add(keys::snapshot_count(), step);
                self.volume.take_snapshot(number.get().into(), batch).await?
            };
            if outcome != Outcome::Conflict {
                return self.spread(&[key(label)]).await;
            }
        }
    }

    /// The oldest first.
    pub async fn snapshots(&self) -> Result<Vec<Snapshot>> {
        let mut all = list(&*self.local.records).await?;
        all.sort_by_key(|it| it.time);
        Ok(all.into_iter().map(|it| Snapshot { label: it.label, time: it.time }).collect())
    }

    /// The blocks that only it had go at the next collection.
    pub async fn delete_snapshot(&self, label: &str) -> Result<()> {
        self.local.check_writable(Ino::ROOT)?;
        loop {
            let (listed, mut batch) = (self.local.snapshot(label).await?, Batch::default());
            batch.expect(key(label), Some(listed.version)).delete(key(label));
            let thawed = listed.root.thawed();
            let outcome = match thawed {
                Some((Frozen::Cut(number), _)) => {
                    self.volume.drop_snapshot(number.get().into(), batch).await?
                }
                _ => self.local.records.commit(batch).await?,
            };
            match (outcome, thawed) {
                (Outcome::Conflict, _) => {}
                (_, Some((Frozen::Copy, copy))) => {
                    return self.local.erase(COPIES, copy_name(copy)).await;
                }
                _ => return Ok(()),
            }
        }
    }

    /// Makes the volume's files those of the snapshot again, by ordinary changes to what differs. One
    /// that is cut short can be run again. On an eventual volume it needs every replica.
    pub async fn restore_snapshot(&self, label: &str) -> Result<()> {
        let restore = async |local: &Local| {
            let listed = local.snapshot(label).await?;
            local.mirror(listed.root, Ino::ROOT, (key(label), listed.version)).await
        };
        if !self.local.is_eventual {
            return restore(&self.local).await;
        }
        // What one replica lacks of the copy would be deleted.
        let (all, budget) = (self.volume.with_reach(Reach::All), self.local.dblocks.budget.clone());
        let local = Local::attach_to(all, self.local.options, budget).await?;
        let outcome = restore(&local).await;
        local.leave().await;
        outcome
    }
}

async fn list(records: &dyn RecordStore) -> Result<Vec<Listed>> {
    let all = scan_all(records, &keys::snapshots(), usize::MAX).await?;
    all.iter().map(|(_, record)| decode(&record.value)).collect()
}

impl Local {
    async fn snapshot(&self, label: &str) -> Result<Versioned<Listed>> {
        let [record] = get(&*self.records, [key(label)]).await?;
        let listed = parse::<Listed>(record)?.filter(|it| it.label == label);
        listed.ok_or_else(|| Error::NoSuchSnapshot(label.to_owned()))
    }

    async fn copy_tree(&self) -> Result<Ino> {
        let (mut batch, now) = (Batch::default(), Timestamp::now());
        let copies = Iblock::new(&NewInode::new(Kind::Directory, 0o700, 0, 0), Ino::ROOT, now);
        let entry = Entry { name: COPIES_NAME.into(), ino: COPIES, kind: Kind::Directory };
        batch.expect(Part::Iblock.of(COPIES), None).put(Part::Iblock.of(COPIES), encode(&copies));
        self.attach_entry(&mut batch, Ino::ROOT, &entry, now);
        // It has a fixed number, so two that are made at once are one.
        if matches!(self.iblock(COPIES).await, Err(Error::Stale)) {
            Attempts::new(self).commit(batch, &[]).await?;
        }
        let name = bytes::Bytes::from(format!("new-{}", self.unique()));
        let copy = self.clone_tree(Ino::ROOT, COPIES, name.clone()).await?;
        self.rename(COPIES, name, COPIES, copy_name(copy), crate::RenameMode::NoReplace).await?;
        Ok(copy)
    }

    /// Removes what a snapshot of an eventual volume left, if taking or deleting it was cut short.
    pub async fn erase_stray_copies(&self, records: &dyn RecordStore) -> Result<()> {
        let copies = scan_all(records, &keys::entries(COPIES), usize::MAX).await?;
        let listed = if copies.is_empty() { Vec::new() } else { list(records).await? };
        for (_, record) in copies {
            let Entry { name, ino, .. } = decode(&record.value)?;
            let age = |it: &Versioned<Iblock>| Timestamp::now().since(it.btime);
            if listed.iter().all(|it| it.root != Frozen::Copy.number(ino))
                && self.iblock(ino).await.is_ok_and(|it| age(&it) > Some(LONGEST_COPYING))
            {
                self.erase(COPIES, name).await?;
            }
        }
        Ok(())
    }
}
