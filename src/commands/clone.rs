//! `weftfs clone`: copies a file or tree by sharing its blocks.

use std::path::Path;

use crate::args::ClusterArg;
use crate::error::{At, Error, Result};
use crate::mounted_path::{MountedPath, about};

pub async fn run(cluster: &ClusterArg, source: &Path, target: &Path) -> Result<()> {
    source.metadata().at(source)?;
    let (from, to) = (MountedPath::find(source)?, MountedPath::find(target)?);
    if !from.may_share_volume_with(&to) {
        return Err(Error::OtherVolume(target.to_owned()));
    }
    from.with_volume(cluster, async |it| match to.is_in(it).await? {
        true => it.clone_path(&from.at.path, &to.at.path).await.map_err(about(target)),
        false => Err(Error::OtherVolume(target.to_owned())),
    })
    .await
}
