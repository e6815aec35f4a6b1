//! `weftfs versions` and `weftfs restore`: the old versions of a file.

use std::path::Path;

use weftfs_proxy::{Error as ProxyError, Features, FileVersion, Upkeep};

use crate::args::{ClusterArg, Parsed};
use crate::error::{Error, Result};
use crate::mounted_path::{MountedPath, about};
use crate::output::{note, rfc3339, say, table};
use crate::size::size;

pub fn version_id(text: &str) -> Parsed<u32> {
    u32::from_str_radix(text, 16).map_err(|_| "give one that `weftfs versions` shows".to_owned())
}

/// Returns the error that says that the path's volume keeps no versions, if that is so.
async fn versions_off(cluster: &ClusterArg, found: &MountedPath) -> Result<Option<Error>> {
    let volume = found.connect(cluster).await?.volume(&found.at.volume).await?;
    let is_off = Features::of(&volume).await?.versions.is_none();
    Ok(is_off.then(|| Error::VersionsOff(found.at.volume.clone())))
}

/// Says why `path` has no version: as `otherwise` does, unless there is a plainer cause.
async fn no_version(
    cluster: &ClusterArg,
    path: &Path,
    found: &MountedPath,
    otherwise: Error,
) -> Error {
    if path.is_dir() {
        return Error::DirectoryVersions(path.to_owned());
    }
    versions_off(cluster, found).await.ok().flatten().unwrap_or(otherwise)
}

pub async fn list(cluster: &ClusterArg, path: &Path) -> Result<()> {
    let found = MountedPath::find(path)?;
    let list = async |it: &Upkeep| it.versions(&found.at.path).await.map_err(about(path));
    let all = found.with_volume(cluster, list).await?;
    if all.is_empty() {
        return Err(no_version(cluster, path, &found, Error::NoVersions(path.to_owned())).await);
    }
    let row = |it: FileVersion| {
        let state = if it.is_current { "current" } else { "" };
        [format!("{:08x}", it.id), rfc3339(it.time), size(it.size), state.to_owned()]
    };
    say(table(["VERSION", "CLOSED", "SIZE", ""], all.into_iter().map(row)));
    if let Some(warning) = versions_off(cluster, &found).await? {
        note(warning);
    }
    Ok(())
}

pub async fn restore(cluster: &ClusterArg, path: &Path, id: Option<u32>) -> Result<()> {
    let found = MountedPath::find(path)?;
    let restore = async |it: &Upkeep| it.restore(&found.at.path, id).await.map_err(about(path));
    let version = match found.with_volume(cluster, restore).await {
        Err(error @ Error::Proxy(ProxyError::NoSuchVersion)) => {
            return Err(no_version(cluster, path, &found, error).await);
        }
        restored => restored?,
    };
    say(format_args!("restored version {:08x} of {}", version.id, rfc3339(version.time)));
    Ok(())
}
