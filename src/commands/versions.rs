//! `weftfs versions` and `weftfs restore`: the old versions of a file.

use std::path::Path;

use weftfs_proxy::{FileVersion, Upkeep};

use crate::args::{ClusterArg, Parsed};
use crate::error::{Error, Result};
use crate::mounted_path::{MountedPath, about};
use crate::output::{rfc3339, say, table};
use crate::size::size;

pub fn version_id(text: &str) -> Parsed<u32> {
    u32::from_str_radix(text, 16).map_err(|_| "give one that `weftfs versions` shows".to_owned())
}

pub async fn list(cluster: &ClusterArg, path: &Path) -> Result<()> {
    let found = MountedPath::find(path)?;
    let list = async |it: &Upkeep| it.versions(&found.at.path).await.map_err(about(path));
    let all = found.with_volume(cluster, list).await?;
    if all.is_empty() {
        return Err(Error::NoVersions(path.to_owned()));
    }
    let row = |it: FileVersion| {
        let state = if it.is_current { "current" } else { "" };
        [format!("{:08x}", it.id), rfc3339(it.time), size(it.size), state.to_owned()]
    };
    say(table(["VERSION", "CLOSED", "SIZE", ""], all.into_iter().map(row)));
    Ok(())
}

pub async fn restore(cluster: &ClusterArg, path: &Path, id: Option<u32>) -> Result<()> {
    let found = MountedPath::find(path)?;
    let restore = async |it: &Upkeep| it.restore(&found.at.path, id).await.map_err(about(path));
    let version = found.with_volume(cluster, restore).await?;
    say(format_args!("restored version {:08x} of {}", version.id, rfc3339(version.time)));
    Ok(())
}
