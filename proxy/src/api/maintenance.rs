//! [`Maintenance`]: the calls that work on a whole volume or tree.

mod lookup;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use weftfs_kv_client::{Client, Cursor, Reach, Swept};

use crate::data::{Budget, Keying, garbage};
use crate::error::Result;
use crate::format::keys;
use crate::maintenance::collect::Grace;
use crate::maintenance::{
    Cloner, Fsck, History, Report, Snapshots, clone_path, collect, visit_extents,
};
use crate::metadata::{Committed, get};
use crate::mount::{Mount, Setup};
use crate::store::Store;
use crate::{
    Attr, Check, Checked, Error, Extent, FileVersion, Ino, Options, Progress, Snapshot, Watch,
};

const BUDGET_BYTES: usize = 16 << 20;

/// A volume that is open for maintenance. It counts as one more mount until it is closed.
pub struct Maintenance {
    mount: Mount,
    /// The volume, with a timeout that doesn't shorten the mount's.
    store: Arc<dyn Store>,
}

/// The released name of [`Maintenance`].
pub type Upkeep = Maintenance;

fn setup(budget: Arc<Budget>) -> Setup {
    Setup { keying: Keying::Maintenance, ..Setup::new(Options::default(), budget) }
}

impl Maintenance {
    /// Opens the volume called `name`. `None` if it has never been mounted, and so has nothing.
    pub async fn open(client: &Client, name: &str) -> Result<Option<Self>> {
        Self::start(&client.volume(name).await?).await
    }

    pub(crate) async fn start(store: &dyn Store) -> Result<Option<Self>> {
        let [Some(_)] = get(&*store.with_reach(Reach::Reachable), [keys::superblock()]).await?
        else {
            return Ok(None);
        };
        let setup = setup(Budget::new(BUDGET_BYTES));
        let timeout = setup.options.timeout;
        let mount = Mount::start(store.with_timeout(timeout), setup).await?;
        Ok(Some(Self { mount, store: store.with_timeout(timeout) }))
    }

    /// Ends its lease.
    pub async fn close(self) {
        self.mount.leave().await;
    }

    /// How many mounts of the volume are alive. It takes a few seconds to tell.
    pub async fn mounts(&self) -> Result<u32> {
        self.mount.lease.other_mounts().await
    }

    /// Deletes the blocks that no file and no mount has, except those stored within `grace`. It
    /// deletes nothing unless it has been through every file.
    pub async fn collect(
        &self,
        grace: Duration,
        report: &(dyn Fn(Progress) + Sync),
    ) -> Result<Swept> {
        // A node may begin a collection of its own at the same moment. It doesn't try again.
        match self.collect_once(Grace::Always(grace), report).await {
            Err(Error::Overtaken) => self.collect_once(Grace::Always(grace), report).await,
            outcome => outcome,
        }
    }

    pub(crate) async fn collect_once(&self, grace: Grace, report: Report<'_>) -> Result<Swept> {
        collect::run(&self.mount.metadata, &self.mount.dblocks, &*self.store, grace, report).await
    }

    /// Checks every name, link count and block.
    pub async fn check(&self, check: Check, report: &(dyn Fn(Progress) + Sync)) -> Result<Checked> {
        let Mount { metadata, dblocks, .. } = &self.mount;
        Fsck { metadata, dblocks, store: &*self.store, check, report }.run().await
    }

    /// The committed attributes of an inode.
    pub async fn attr(&self, ino: Ino) -> Result<Attr> {
        self.mount.metadata.getattr(ino, &Committed).await
    }

    /// Shows `visit` each extent of a file's committed content, in order. Holes have none.
    pub async fn extents(&self, ino: Ino, visit: impl FnMut(Extent)) -> Result<()> {
        let content = self.mount.metadata.iblock(ino).await?.value.content;
        visit_extents(content, &self.mount.dblocks, &*self.store, visit).await
    }

    /// Keeps all committed files as they are now, under `.snapshots/LABEL`.
    pub async fn take_snapshot(&self, label: &str) -> Result<()> {
        self.snapshots_through(&self.mount).take(label).await
    }

    /// The volume's snapshots, the oldest first.
    pub async fn snapshots(&self) -> Result<Vec<Snapshot>> {
        self.snapshots_through(&self.mount).list().await
    }

    /// Deletes a snapshot. The blocks that only it had go at the next collection.
    pub async fn delete_snapshot(&self, label: &str) -> Result<()> {
        self.snapshots_through(&self.mount).delete(label).await?;
        if let Err(error) = garbage::count_unknown(&*self.store).await {
            tracing::debug!("the snapshot's blocks are left to the periodic collection: {error}");
        }
        Ok(())
    }

    /// Makes the volume's files those of the snapshot again, by ordinary changes to what differs. One
    /// that is cut short can be run again. On an eventual volume it needs every replica.
    pub async fn restore_snapshot(&self, label: &str) -> Result<()> {
        if self.mount.metadata.strategy.has_atomic_batches() {
            return self.snapshots_through(&self.mount).restore(label).await;
        }
        // A file of the copy that one replica lacks would be deleted from the volume.
        let setup = setup(self.mount.dblocks.budget.clone());
        let mount = Mount::start(self.store.with_reach(Reach::All), setup).await?;
        let outcome = self.snapshots_through(&mount).restore(label).await;
        mount.leave().await;
        outcome
    }

    /// Makes `target` a copy of the committed file or tree at `source`, which shares its blocks. Both
    /// are paths from the volume's top directory. Owners, modes, mtimes, extended attributes and hard
    /// links within it are kept. A tree is not read at one instant, unless it is in a snapshot.
    pub async fn clone_path(&self, source: &Path, target: &Path) -> Result<()> {
        clone_path(cloner(&self.mount), source, target).await
    }

    /// The versions of the file at `path` from the volume's top directory, the oldest first. The file and
    /// its directories may have been deleted.
    pub async fn versions(&self, path: &Path) -> Result<Vec<FileVersion>> {
        History(cloner(&self.mount)).list(path).await
    }

    /// Gives `path` the bytes of the version `id` again, or of the newest that is not current, and
    /// returns that version. Directories that are missing are made as they were.
    pub async fn restore(&self, path: &Path, id: Option<u32>) -> Result<FileVersion> {
        History(cloner(&self.mount)).restore(path, id).await
    }

    /// The changes at and under `path` from the volume's top directory, after `cursor` or from now.
    pub async fn watch(&self, path: &Path, cursor: Option<Cursor>) -> Result<Watch> {
        Watch::start(self.mount.metadata.clone(), &*self.store, path, cursor).await
    }

    fn snapshots_through<'a>(&'a self, mount: &'a Mount) -> Snapshots<'a> {
        Snapshots { cloner: cloner(mount), store: &*self.store }
    }
}

fn cloner(mount: &Mount) -> Cloner<'_> {
    Cloner { metadata: &mount.metadata, fences: &mount.fences }
}
