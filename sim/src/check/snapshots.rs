//! Whether each snapshot can be read, is a tree, and has all that was closed before it, once.

use weftfs_proxy::{Ino, Proxy};

use super::tree::check_shape;
use crate::failure::Failure;
use crate::history::{KeptFile, Snapshot, View};
use crate::run::{Run, wait_for};
use crate::work::{self, Opened};

async fn read(proxy: &Proxy, label: &str) -> Result<View, Box<dyn std::error::Error>> {
    let all = proxy.lookup(Ino::ROOT, ".snapshots".into()).await?.ino;
    Ok(work::walk(proxy, proxy.lookup(all, label.to_owned().into()).await?.ino).await?)
}

/// Unless changes are atomic, a snapshot is a copy made over some time, and need only be readable.
pub(super) async fn check(run: &Run, is_atomic: bool) -> Result<(), Failure> {
    for Snapshot { label, kept_files } in run.history.snapshots.take() {
        let view = wait_for("a snapshot to be read", async || {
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
        for KeptFile { ino, data, .. } in kept_files {
            let kept = view.iter().filter(|((_, name), _)| name.starts_with(b"k"));
            let count = kept.filter(|(_, found)| found.data == data).count();
            if count != 1 {
                return Err(Failure::Lost(format!("{ino}, which {label} has {count} times")));
            }
        }
    }
    Ok(())
}
