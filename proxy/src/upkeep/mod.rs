//! Work on a whole volume, beside its mounts: collecting garbage, checking, and finding blocks.
//! Snapshots, clones, versions and watches add to [`Upkeep`] in their own modules.

pub(crate) mod census;
mod chore;
pub(crate) mod collect;
mod fsck;
mod layout;

use std::sync::Arc;
use std::time::Duration;

use weftfs_kvstore::{Client, Reach, Swept, Volume};

use self::census::Census;
pub use self::chore::Collector;
pub use self::fsck::{Check, Checked, Problem};
pub use self::layout::Extent;
use crate::budget::Budget;
use crate::error::Result;
use crate::eventual::Converging;
use crate::local::Local;
use crate::{Error, Features, Options};

const BUDGET_BYTES: usize = 16 << 20;

/// How far a long piece of work has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// What is being done.
    pub stage: &'static str,
    /// Of `total` steps of that.
    pub done: u64,
    /// An estimate, or zero if there is none.
    pub total: u64,
}

pub(crate) type Report<'a> = &'a (dyn Fn(Progress) + Sync);

/// A volume that is open for upkeep. To its mounts it is one more, until it is closed.
pub struct Upkeep {
    pub(crate) local: Arc<Local>,
    pub(crate) volume: Volume,
}

impl Upkeep {
    /// Opens the volume called `name`. `None` if it has never been mounted, and so has nothing.
    pub async fn open(client: &Client, name: &str) -> Result<Option<Self>> {
        let (volume, options) =
            (client.volume(name).await?, Options { is_upkeep: true, ..Options::default() });
        if weftfs_kvstore::RecordStore::get(
            &volume.with_reach(Reach::Reachable),
            &[crate::format::keys::superblock()],
        )
        .await?[0]
            .is_none()
        {
            return Ok(None);
        }
        let local = Local::attach(client, name, options, Budget::new(BUDGET_BYTES)).await?;
        Ok(Some(Self { local, volume: volume.with_timeout(options.timeout) }))
    }

    fn census(&self, reach: Reach) -> Census {
        let volume = self.volume.with_reach(reach);
        match self.local.is_eventual {
            true => {
                Census { records: Arc::new(Converging(volume.clone())), eventual: Some(volume) }
            }
            false => Census { records: Arc::new(volume), eventual: None },
        }
    }

    /// Deletes the blocks that no file and no mount has, but for those stored within `grace`. It
    /// deletes nothing unless it has been through every file.
    pub async fn collect(
        &self,
        grace: Duration,
        report: &(dyn Fn(Progress) + Sync),
    ) -> Result<Swept> {
        self.volume.may_collect()?;
        let all = self.census(Reach::All).records;
        crate::versions::trim(&*all, Features::read(&*all).await?.versions).await?;
        self.local.erase_stray_copies(&*all).await?;
        self.volume.trim().await?;
        collect::reap(&self.local, report).await?;
        let collection = parking_lot::Mutex::new(self.volume.begin_collection().await?);
        let epoch = collection.lock().epoch();
        let keep = |block| collection.lock().mark(block);
        let logical_bytes =
            collect::mark(&self.local, &self.census(Reach::All), epoch, &keep, report).await?;
        let swept = |done| report(Progress { stage: "sweeping", done, total: 256 });
        collection.into_inner().sweep(grace, logical_bytes, swept).await.map_err(Error::from)
    }

    /// How many mounts of the volume are alive. It takes a few seconds to tell.
    pub async fn mounts(&self) -> Result<u32> {
        self.local.other_mounts().await
    }

    /// On an eventual volume, takes what this has written to the other replicas that are up.
    pub(crate) async fn spread(&self, keys: &[weftfs_kvstore::Key]) -> Result<()> {
        self.census(Reach::Reachable).siblings(keys).await.map(drop)
    }

    /// Ends its lease.
    pub async fn close(self) {
        self.local.leave().await;
    }
}
