//! `weftfs info`: shows which nodes hold each block of a file.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use weftfs_kvstore::{BlockStatus, PieceStatus};
use weftfs_proxy::{Extent, Ino, Upkeep};

use crate::args::ClusterArg;
use crate::error::{At, Error, Result};
use crate::mounted_path::MountedPath;
use crate::output::say;
use crate::size::size;

pub async fn run(cluster: &ClusterArg, path: &Path) -> Result<()> {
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
    let piece = |PieceStatus { node, row: fragment, is_there, .. }: &PieceStatus| {
        let state = is_there.map_or(" (down)", |it| if it { "" } else { " (missing)" });
        format!("{} on {node}{state}", fragment.map_or("copy".to_owned(), |it| it.to_string()))
    };
    let pieces: Vec<_> = pieces.iter().map(piece).collect();
    let spare = spare.map_or("unreadable".to_owned(), |spare| format!("can lose {spare}"));
    format!("{range:?}  block {:.16}  {spare}: {}", block.hash.to_string(), pieces.join(", "))
}
