//! `weftfs gc`, `weftfs fsck` and `weftfs info`.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use weftfs_kvstore::{BlockStatus, Client, PieceStatus};
use weftfs_proxy::{Check, Extent, Ino, Progress, Upkeep};

use crate::cli::ClusterArg;
use crate::error::{At, Error, Result};
use crate::origin::MountedPath;
use crate::progress::progress_bar;
use crate::size::size;
use crate::{process, say};

type Report<'a> = &'a (dyn Fn(Progress) + Sync);

/// Runs `work` under a progress bar, and ends the lease however that goes.
pub async fn with_volume<T: Default>(
    cluster: &ClusterArg,
    name: &str,
    work: impl AsyncFnOnce(&Upkeep, Report<'_>) -> std::result::Result<T, weftfs_proxy::Error>,
) -> Result<T> {
    let client = cluster.connect().await?;
    let Some(upkeep) = Upkeep::open(&client, name).await? else { return Ok(T::default()) };
    let (bar, stop) = (progress_bar("{bar:40} {msg}", 0), process::stop_signal()?);
    let report = |it: Progress| {
        bar.set_length(it.total.max(1));
        bar.set_position(it.done);
        bar.set_message(it.stage);
    };
    let outcome = tokio::select! {
        outcome = work(&upkeep, &report) => outcome.map_err(Error::from),
        () = stop => Err(Error::Interrupted),
    };
    bar.finish_and_clear();
    upkeep.close().await;
    outcome
}

/// For work that shows no progress, on a volume that must have been mounted.
pub async fn with_files<T>(
    cluster: &ClusterArg,
    name: &str,
    work: impl AsyncFnOnce(&Upkeep) -> Result<T>,
) -> Result<T> {
    with_files_of(&cluster.connect().await?, name, work).await
}

pub async fn with_files_of<T>(
    client: &Client,
    name: &str,
    work: impl AsyncFnOnce(&Upkeep) -> Result<T>,
) -> Result<T> {
    let stop = process::stop_signal()?;
    let upkeep =
        Upkeep::open(client, name).await?.ok_or_else(|| Error::NeverMounted(name.to_owned()))?;
    let outcome = tokio::select! {
        outcome = work(&upkeep) => outcome,
        () = stop => Err(Error::Interrupted),
    };
    upkeep.close().await;
    outcome
}

pub async fn collect(cluster: &ClusterArg, name: &str, grace: Duration) -> Result<()> {
    let swept = match cluster.connect().await?.keyspace(name).await {
        Ok(keyspace) => keyspace.collect(grace).await?,
        Err(_) => {
            with_volume(cluster, name, async |it, report| it.collect(grace, report).await).await?
        }
    };
    say(format_args!("freed {}", size(swept.freed_bytes)));
    for node in swept.skipped {
        say(format_args!("{node} is down, and keeps its garbage until the next collection"));
    }
    Ok(())
}

pub async fn check(cluster: &ClusterArg, name: &str, repair: bool, verify: bool) -> Result<()> {
    let mut check = Check::default();
    (check.repair, check.verify) = (repair, verify);
    let checked =
        with_volume(cluster, name, async |it, report| it.check(check, report).await).await?;
    for problem in &checked.problems {
        let paths: Vec<_> = problem.paths.iter().map(|path| format!("{path:?}")).collect();
        let mended = if problem.is_mended { " (mended)" } else { "" };
        say(format_args!("{}: {}{mended}", paths.join(", "), problem.what));
    }
    let left = checked.problems.iter().filter(|it| !it.is_mended).count();
    let (inodes, blocks, mended) = (checked.inodes, checked.blocks, checked.problems.len() - left);
    say(format_args!(
        "checked {inodes} inodes and {blocks} blocks: {left} problems, {mended} mended"
    ));
    match left {
        0 => Ok(()),
        _ if repair => Err(Error::BeyondRepair(left)),
        _ => Err(Error::Problems(left)),
    }
}

pub async fn info(cluster: &ClusterArg, path: &Path) -> Result<()> {
    let file = path.metadata().at(path)?;
    if !file.is_file() || weftfs_fs::volume_of(path).is_none() {
        return Err(Error::NotInVolume(path.to_owned()));
    }
    let found = MountedPath::find(path)?;
    let list = async |upkeep: &Upkeep| {
        let name = &found.at.volume;
        say(format_args!("inode {} of volume {name}, {}", file.ino(), size(file.len())));
        Ok(upkeep.extents(Ino(file.ino()), |extent| say(describe(&extent))).await?)
    };
    found.with_volume(cluster, list).await
}

fn describe(Extent { range, block, .. }: &Extent) -> String {
    let Some((block, BlockStatus { pieces, spare, .. })) = block else {
        return format!("{range:?}  in the iblock");
    };
    let piece = |PieceStatus { node, row, is_there, .. }: &PieceStatus| {
        let state = is_there.map_or(" (down)", |it| if it { "" } else { " (missing)" });
        format!("{} on {node}{state}", row.map_or("copy".to_owned(), |row| row.to_string()))
    };
    let pieces: Vec<_> = pieces.iter().map(piece).collect();
    let spare = spare.map_or("unreadable".to_owned(), |spare| format!("can lose {spare}"));
    format!("{range:?}  block {:.16}  {spare}: {}", block.hash.to_string(), pieces.join(", "))
}
