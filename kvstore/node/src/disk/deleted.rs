//! Removes the files of deleted volumes. It walks the folders that exist, because the list of all volumes
//! that a cluster has ever had is unbounded.

use std::io::ErrorKind;
use std::path::Path;

use weftfs_kv_core::NodeError;
use weftfs_kv_core::error::At;
use weftfs_kv_core::ids::VolumeId;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::platform::disk;

/// `root` has a folder for each volume, named by its id.
pub(crate) fn remove_deleted(root: &Path, map: &ClusterMap) -> Result<(), NodeError> {
    let listing = match disk().list(root) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        listing => listing.at(root)?,
    };
    let id = |path: &Path| path.file_name()?.to_str()?.parse().ok().map(VolumeId);
    let folders = listing.into_iter().map(|name| root.join(name));
    let mut deleted = folders.filter(|path| id(path).is_some_and(|id| map.is_deleted(id)));
    deleted.try_for_each(|folder| disk().remove_folder(&folder).at(&folder))
}
