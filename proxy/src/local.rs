//! A proxy that runs in this process: what its parts share, and how it starts and ends.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::task::AbortHandle;
use weftfs_kvstore::{
    Access, Batch, BlockStore, Client, Consistency, Leases, Record, RecordStore, Space, Volume,
};

use crate::budget::Budget;
use crate::dblocks::Dblocks;
use crate::error::Result;
use crate::eventual::{Converging, heal};
use crate::fence::{self, Fences};
use crate::format::keys::{self, Part};
use crate::format::{Iblock, MountId, Superblock, encode};
use crate::namespace::Hints;
use crate::records::{Attempts, get, parse};
use crate::session::{Hold, Table, commit_when_due, mend_tables};
use crate::snapshots::WithSnapshots;
use crate::snapshots::frozen::MAX_COUNTED_INO;
use crate::{DBLOCK_BYTES, Error, Ino, Kind, NewInode, Options, Timestamp, Usage, lease, reaper};

/// How many inode serial numbers a mount takes at a time.
const SERIALS_AT_ONCE: u64 = 4096;
/// A serial number shares an inode number with a partition.
const MAX_SERIAL: i64 = ((MAX_COUNTED_INO >> 8) - SERIALS_AT_ONCE) as i64;

pub(crate) struct Local {
    pub me: Weak<Self>,
    pub options: Options,
    pub id: MountId,
    pub records: Arc<dyn RecordStore>,
    /// The same records. Running out of time here doesn't shorten the wait of a user's call.
    pub background: Arc<dyn RecordStore>,
    /// What `records` has cached. `background` caches nothing.
    pub leases: Option<Leases>,
    /// Whether batches of different mounts can clash, and are put right afterwards.
    pub is_eventual: bool,
    /// `None` over a store that is not a cluster's.
    pub volume: Option<Volume>,
    pub keeps_versions: AtomicBool,
    pub dblocks: Arc<Dblocks>,
    pub hints: Hints,
    pub sessions: Table,
    pub fences: Fences,
    uniques: AtomicU64,
    serials: Mutex<Range<u64>>,
    tasks: OnceLock<[AbortHandle; 5]>,
}

impl Local {
    pub async fn attach(
        client: &Client,
        name: &str,
        options: Options,
        budget: Arc<Budget>,
    ) -> Result<Arc<Self>> {
        Self::attach_to(client.with_timeout(options.timeout).volume(name).await?, options, budget)
            .await
    }

    pub async fn attach_to(
        volume: Volume,
        mut options: Options,
        budget: Arc<Budget>,
    ) -> Result<Arc<Self>> {
        options.is_reader = volume.access() == Access::ReadOnly;
        options.is_sequential = volume.info().consistency == Consistency::Sequential;
        let (background, is_eventual) =
            (volume.with_timeout(options.timeout), volume.info().quorums().is_some());
        let records = |volume: &Volume| -> Arc<dyn RecordStore> {
            if is_eventual {
                Arc::new(Converging(volume.clone()))
            } else {
                Arc::new(volume.clone())
            }
        };
        let (leasing, leases) = budget.record_bytes.and_then(|it| volume.with_leases(it)).unzip();
        let live = records(leasing.as_ref().unwrap_or(&volume));
        let records =
            [Arc::new(WithSnapshots { live, volume: volume.clone() }), records(&background)];
        Self::start(Arc::new(volume), records, (Some(background), leases), options, budget).await
    }

    pub async fn start(
        blocks: Arc<dyn BlockStore>,
        [records, background]: [Arc<dyn RecordStore>; 2],
        (volume, leases): (Option<Volume>, Option<Leases>),
        options: Options,
        budget: Arc<Budget>,
    ) -> Result<Arc<Self>> {
        budget.mounts.fetch_add(1, Ordering::Relaxed);
        let id = MountId(rand::random());
        let eventual = volume.clone().filter(|it| it.info().quorums().is_some());
        let local = Arc::new_cyclic(|me| Self {
            me: me.clone(),
            options,
            id,
            records,
            background,
            leases,
            is_eventual: eventual.is_some(),
            volume,
            keeps_versions: false.into(),
            dblocks: Dblocks::new(blocks, budget),
            hints: Hints::new(),
            sessions: Table::new(),
            fences: Fences::default(),
            uniques: AtomicU64::new(id.0),
            serials: Mutex::default(),
            tasks: OnceLock::new(),
        });
        local.format_if_new().await?;
        local.unlock().await?;
        if options.is_reader {
            return Ok(local);
        }
        local.renew_lease(0).await?;
        // After the lease, so that a collection which is still marking waits for this mount.
        local.look().await?;
        local.tasks.get_or_init(|| {
            let weak = || Arc::downgrade(&local);
            let tasks = [
                tokio::spawn(lease::keep(weak())),
                tokio::spawn(reaper::run(weak())),
                tokio::spawn(fence::follow(weak())),
                tokio::spawn(commit_when_due(weak())),
                match eventual {
                    Some(volume) => tokio::spawn(heal(weak(), volume)),
                    None => tokio::spawn(mend_tables(weak())),
                },
            ];
            tasks.map(|task| task.abort_handle())
        });
        Ok(local)
    }

    async fn format_if_new(&self) -> Result<()> {
        let ours = Superblock { dblock_bytes: DBLOCK_BYTES };
        let mut attempts = Attempts::new(self);
        loop {
            let [record] = get(&*self.records, [keys::superblock()]).await?;
            match parse::<Superblock>(record)? {
                Some(found) if *found == ours => return Ok(()),
                Some(found) => {
                    let found = format!("the volume has dblocks of {} bytes", found.dblock_bytes);
                    return Err(Error::UnknownFormat(found));
                }
                None if self.options.is_reader => {
                    let why = "the volume has never been mounted; do that with a credential that may write";
                    return Err(Error::Cluster(why.to_owned()));
                }
                None => {}
            }
            let (uid, gid) = self.options.first_owner;
            let root = NewInode::new(Kind::Directory, 0o755, uid, gid);
            let root = Iblock::new(&root, Ino::ROOT, Timestamp::now());
            let mut batch = Batch::default();
            batch.expect(keys::superblock(), None).put(keys::superblock(), encode(&ours));
            batch.put(Part::Iblock.of(Ino::ROOT), encode(&root));
            batch.add(keys::inode_count(keys::partition(Ino::ROOT)), 1);
            attempts.commit(batch, &[]).await?;
        }
    }

    /// A number that looks random, and that this mount never gets twice.
    pub fn unique(&self) -> u64 {
        let spread =
            self.uniques.fetch_add(1, Ordering::Relaxed).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        spread ^ (spread >> 32)
    }

    /// An inode serial number that no mount has had. It is never zero, which is the root's.
    pub async fn serial(&self) -> Result<u64> {
        let mut attempts = Attempts::new(self);
        loop {
            if let Some(serial) = self.serials.lock().next() {
                return Ok(serial);
            }
            let mut batch = Batch::default();
            let first = if self.is_eventual {
                // Two mounts could both move a counter. They can't well both draw one of 2^42
                // ranges in the time that it takes the one to hear of the other.
                let first = (self.unique() >> 22).max(1) * SERIALS_AT_ONCE;
                let key = keys::serial_range(first);
                batch.expect(key.clone(), None).put(key, Bytes::new());
                first
            } else {
                let [counter] = get(&*self.records, [keys::serials()]).await?;
                batch.expect(keys::serials(), counter.as_ref().map(|record| record.version));
                batch.add(keys::serials(), SERIALS_AT_ONCE as i64);
                let taken = counter.as_ref().map_or(0, Record::counter);
                if !(0..MAX_SERIAL).contains(&taken) {
                    return Err(Error::Damaged("the count of inode numbers".to_owned()));
                }
                taken as u64 + 1
            };
            if attempts.commit(batch, &[]).await?.is_some() {
                *self.serials.lock() = first..first + SERIALS_AT_ONCE;
            }
        }
    }

    /// Whether no other mount hears of this one's locks on the file.
    pub fn has_own_locks(&self, ino: Ino) -> bool {
        self.is_eventual || self.options.is_reader || ino.is_frozen()
    }

    pub fn check_writable(&self, ino: Ino) -> Result<()> {
        match (self.options.is_reader, ino.is_frozen()) {
            (true, _) => Err(Error::ReadOnly),
            (_, true) => Err(Error::Frozen),
            _ => Ok(()),
        }
    }

    /// Those that have a name.
    pub async fn inode_count(&self) -> Result<u64> {
        let counters: Vec<_> = (0..self.records.partitions()).map(keys::inode_count).collect();
        let counts = self.records.get(&counters).await?;
        Ok(counts.iter().flatten().map(Record::counter).fold(0, i64::saturating_add).max(0) as u64)
    }

    pub async fn usage(&self) -> Result<Usage> {
        let (space, inodes) = tokio::join!(self.dblocks.store.space(), self.inode_count());
        let Space { used_bytes, free_bytes } = space?;
        Ok(Usage { used_bytes, free_bytes, inodes: inodes? })
    }

    /// The inode's session, begun if need be.
    pub fn hold(&self, ino: Ino) -> Hold {
        self.sessions.hold(ino, self.fences.vouched())
    }

    pub async fn close(&self) -> Result<()> {
        let synced = self.sync().await;
        self.leave().await;
        synced
    }

    /// Ends the lease, and with it the locks. What is not committed is lost.
    pub async fn leave(&self) {
        self.stop_tasks();
        if let Some(leases) = &self.leases {
            leases.surrender().await;
        }
        if !self.options.is_reader {
            tokio::join!(self.end_lease(), self.delete_receipts());
        }
    }

    fn stop_tasks(&self) {
        self.tasks.get().into_iter().flatten().for_each(AbortHandle::abort);
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        self.stop_tasks();
        self.dblocks.budget.mounts.fetch_sub(1, Ordering::Relaxed);
    }
}
