//! Whether each snapshot can be read, is a tree, and has all that was closed before it, once.

use weftfs_proxy::{Ino, Proxy};

use super::tree::check_shape;
use crate::Failure;
use crate::run::{Run, achieve};
use crate::work::{self, Archived, Opened, View};

async fn read(proxy: &Proxy, label: &str) -> Result<View, Box<dyn std::error::Error>> {
    let all = proxy.lookup(Ino::ROOT, ".snapshots".into()).await?.ino;
    Ok(work::walk(proxy, proxy.lookup(all, label.to_owned().into()).await?.ino).await?)
}

/// Unless changes are atomic it is a copy made over some time, and need only be readable.
pub(super) async fn check(run: &Run, is_atomic: bool) -> Result<(), Failure> {
    for Archived { label, keepsakes } in run.history.snapshots.take() {
        let view = achieve("a snapshot to be read", async || {
            let Opened::Volume(proxy) = work::open(run, None).await? else {
                return Ok(View::new());
            };
            let view = read(&proxy, &label).await;
            proxy.close().await?;
            view
        });
        let view = view.await?;
        if !is_atomic {
            continue;
        }
        check_shape(&view)?;
        for keepsake in keepsakes {
            let is_it = |(name, data): &(&[u8], &Option<bytes::Bytes>)| {
                name.starts_with(b"k") && **data == keepsake.data
            };
            let count =
                view.iter().map(|((_, name), it)| (&name[..], &it.data)).filter(is_it).count();
            if count != 1 {
                return Err(Failure::Lost(format!(
                    "{}, which {label} has {count} times",
                    keepsake.ino
                )));
            }
        }
    }
    Ok(())
}
