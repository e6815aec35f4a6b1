//! `weftfs snapshot`: takes, lists, deletes and restores a volume's snapshots.

use clap::Subcommand;
use weftfs_proxy::{Error as ProxyError, Upkeep};

use crate::args::ClusterArg;
use crate::confirm::Confirm;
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
    Delete(Confirmed),
    /// Roll a volume back to a snapshot. Later changes are lost
    Restore(Confirmed),
}

#[derive(clap::Args)]
pub struct Named {
    /// The volume
    name: String,
    /// The snapshot
    label: String,
}

#[derive(clap::Args)]
pub struct Confirmed {
    #[command(flatten)]
    named: Named,
    #[command(flatten)]
    confirm: Confirm,
}

/// Names a snapshot with its time, or fails if there is none with that label.
async fn describe(upkeep: &Upkeep, label: &str) -> Result<String> {
    let found = upkeep.snapshots().await?.into_iter().find(|it| it.label == label);
    let found = found.ok_or_else(|| ProxyError::NoSuchSnapshot(label.to_owned()))?;
    Ok(format!("snapshot {label} of {}", rfc3339(found.time)))
}

pub async fn run(command: SnapshotCommand, cluster: &ClusterArg) -> Result<()> {
    let client = &cluster.connect().await?;
    match command {
        SnapshotCommand::Create(Named { name, label }) => {
            with_volume(client, &name, async |it| Ok(it.take_snapshot(&label).await?)).await?;
            say(format_args!("took snapshot {label} of volume {name}"));
        }
        SnapshotCommand::Delete(Confirmed { named: Named { name, label }, confirm }) => {
            let delete = async |it: &Upkeep| {
                let question =
                    async { Ok(format!("Delete {}, permanently?", describe(it, &label).await?)) };
                confirm.ask(question).await?;
                Ok(it.delete_snapshot(&label).await?)
            };
            with_volume(client, &name, delete).await?;
            say(format_args!("deleted snapshot {label} of volume {name}"));
        }
        SnapshotCommand::Restore(Confirmed { named: Named { name, label }, confirm }) => {
            let restore = async |it: &Upkeep| {
                let question = async {
                    let snapshot = describe(it, &label).await?;
                    Ok(format!(
                        "Roll volume {name} back to {snapshot}, and lose all later changes?"
                    ))
                };
                confirm.ask(question).await?;
                Ok(it.restore_snapshot(&label).await?)
            };
            with_volume(client, &name, restore).await?;
            say(format_args!("rolled volume {name} back to snapshot {label}"));
        }
        SnapshotCommand::List { name } => {
            let all = with_progress(client, &name, async |it, _| it.snapshots().await).await?;
            let rows = all.into_iter().map(|it| [rfc3339(it.time), it.label]);
            say(table(["TAKEN", "LABEL"], rows));
        }
    }
    Ok(())
}
