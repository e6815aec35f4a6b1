//! Removing the files of deleted volumes. It goes by the folders that are there, as the volumes that
//! a cluster has ever had are without bound.

use std::io::ErrorKind;
use std::path::Path;

use crate::NodeError;
use crate::error::At;
use crate::ids::VolumeId;
use crate::map::ClusterMap;
use crate::platform::disk;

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
