//! `weftfs snapshot`: takes, lists, deletes and restores a volume's snapshots.

use clap::Subcommand;

use crate::args::ClusterArg;
use crate::error::Result;
use crate::maintenance::{with_progress, with_volume};
use crate::output::{rfc3339, say, table};

#[derive(Subcommand)]
pub enum SnapshotCommand {
    /// Keep all committed files as they are now, read-only under MOUNTPOINT/.snapshots/LABEL
    Create(Named),
    /// List a volume's snapshots, the oldest first
    List {
        /// The volume
        name: String,
    },
    /// Delete a snapshot. The next garbage collection frees the space that only it used
    Delete(Named),
    /// Roll a volume back to a snapshot. Later changes are lost
    Restore(Named),
}

#[derive(clap::Args)]
pub struct Named {
    /// The volume
    name: String,
    /// The snapshot
    label: String,
}

pub async fn run(command: SnapshotCommand, cluster: &ClusterArg) -> Result<()> {
    let client = &cluster.connect().await?;
    match command {
        SnapshotCommand::Create(Named { name, label }) => {
            with_volume(client, &name, async |it| Ok(it.take_snapshot(&label).await?)).await
        }
        SnapshotCommand::Delete(Named { name, label }) => {
            with_volume(client, &name, async |it| Ok(it.delete_snapshot(&label).await?)).await
        }
        SnapshotCommand::Restore(Named { name, label }) => {
            with_volume(client, &name, async |it| Ok(it.restore_snapshot(&label).await?)).await
        }
        SnapshotCommand::List { name } => {
            let all = with_progress(client, &name, async |it, _| it.snapshots().await).await?;
            let rows = all.into_iter().map(|it| [rfc3339(it.time), it.label]);
            say(table(["TAKEN", "LABEL"], rows));
            Ok(())
        }
    }
}
