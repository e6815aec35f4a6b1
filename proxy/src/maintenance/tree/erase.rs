//! Removing a tree.

use bytes::Bytes;
use futures_util::future::try_join_all;

use super::Listing;
use crate::error::Result;
use crate::metadata::{Committed, Metadata};
use crate::{Error, Ino, Kind};

fn unless_gone(outcome: Result<()>) -> Result<()> {
    outcome.or_else(|error| if error == Error::NotFound { Ok(()) } else { Err(error) })
}

/// Removes the name and all beneath it, if it is there.
pub(crate) async fn erase(metadata: &Metadata, dir: Ino, name: Bytes) -> Result<()> {
    // Each with whether it has been gone through.
    let mut left = vec![(dir, name, false)];
    while let Some((dir, name, is_emptied)) = left.pop() {
        if is_emptied {
            unless_gone(metadata.rmdir(dir, name).await)?;
            continue;
        }
        let attr = match metadata.lookup(dir, &name, &Committed).await {
            Err(Error::NotFound) => continue,
            found => found?,
        };
        if attr.kind != Kind::Directory {
            unless_gone(metadata.unlink(dir, name).await)?;
            continue;
        }
        left.push((dir, name, true));
        let mut listing = Listing::of(attr.ino);
        while let Some(mut entries) = listing.next(metadata).await? {
            let inner = entries.extract_if(.., |it| it.kind == Kind::Directory);
            left.extend(inner.map(|it| (attr.ino, it.name, false)));
            let unlink = async |name| unless_gone(metadata.unlink(attr.ino, name).await);
            try_join_all(entries.into_iter().map(|it| unlink(it.name))).await?;
        }
    }
    Ok(())
}
