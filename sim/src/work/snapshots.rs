//! The worker that takes snapshots and makes clones, while files change and garbage is collected.

use std::path::Path;

use rand::{random_bool, random_range};
use weftfs_kvstore::Client;
use weftfs_proxy::{Error, Upkeep};

use super::{AnyError, Worker};
use crate::history::Snapshot;
use crate::run::NAME;
use crate::world::note;

/// The number is small because the checks read every snapshot.
const MAX_SNAPSHOTS: usize = 3;

impl Worker<'_> {
    pub(super) async fn snapshot_or_clone(&self) -> Result<(), AnyError> {
        let client = Client::connect(&self.run.cluster, self.run.plan.timeout).await?;
        let upkeep = Upkeep::open(&client, NAME).await?.ok_or("the volume seems new")?;
        let outcome = if random_bool(0.6) {
            self.rotate_snapshots(&upkeep).await
        } else {
            self.clone_scratch(&upkeep).await
        };
        upkeep.close().await;
        Ok(super::tree::unless_refused(outcome)?)
    }

    async fn rotate_snapshots(&self, upkeep: &Upkeep) -> Result<(), Error> {
        let history = &self.run.history;
        if history.snapshots.borrow().len() == MAX_SNAPSHOTS {
            let old = history.snapshots.borrow_mut().remove(random_range(0..MAX_SNAPSHOTS));
            note(format_args!("deletes the snapshot {}", old.label));
            return upkeep.delete_snapshot(&old.label).await;
        }
        let mut kept_files = history.kept_files.borrow().clone();
        kept_files.retain(|it| it.data.is_some());
        let label = format!("s{}", history.stamp());
        note(format_args!("takes the snapshot {label}"));
        upkeep.take_snapshot(&label).await?;
        history.snapshots.borrow_mut().push(Snapshot { label, kept_files });
        Ok(())
    }

    /// Clones a file that is soon overwritten, so that only the clone then refers to its block.
    async fn clone_scratch(&self, upkeep: &Upkeep) -> Result<(), Error> {
        let clients = self.run.clients();
        let source = format!("scratch-{}", clients[random_range(1..clients.len())]);
        let target = format!("clone-{}", self.run.history.stamp());
        upkeep.clone_path(Path::new(&source), Path::new(&target)).await?;
        self.run.history.claims.borrow_mut().push(target);
        Ok(())
    }
}
