//! `weftfs snapshot`.

use clap::Subcommand;

use crate::cli::ClusterArg;
use crate::error::Result;
use crate::say;
use crate::table::table;
use crate::upkeep::{with_files, with_volume};

#[derive(Subcommand)]
pub enum SnapshotCommand {
    /// Keep all committed files as they are now, read-only under MOUNTPOINT/.snapshots/LABEL
    Create(Named),
    /// List a volume's snapshots, the oldest first
    List {
        /// The volume
        name: String,
    },
    /// Delete a snapshot. The next collection gives back the space that only it took
    Delete(Named),
    /// Make a volume's files those of a snapshot again. What has changed since is lost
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
    match command {
        SnapshotCommand::Create(Named { name, label }) => {
            with_files(cluster, &name, async |it| Ok(it.take_snapshot(&label).await?)).await
        }
        SnapshotCommand::Delete(Named { name, label }) => {
            with_files(cluster, &name, async |it| Ok(it.delete_snapshot(&label).await?)).await
        }
        SnapshotCommand::Restore(Named { name, label }) => {
            with_files(cluster, &name, async |it| Ok(it.restore_snapshot(&label).await?)).await
        }
        SnapshotCommand::List { name } => {
            let all = with_volume(cluster, &name, async |it, _| it.snapshots().await).await?;

            let rows = all.into_iter().map(|it| [crate::files::moment(it.time), it.label]);
            say(table(["TAKEN", "LABEL"], rows));
            Ok(())
        }
    }
}
