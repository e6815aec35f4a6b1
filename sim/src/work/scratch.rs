//! The worker that makes garbage for the nodes to collect by themselves, in files without a name.
//!
//! A scratch file shares one small dblock many times, so it counts as much garbage and costs little.

use rand::random_range;
use weftfs_proxy::{AttrChanges, Error, Handle, Ino, Kind, Options, Position, Proxy};

use super::files::{close, new};
use super::{AnyError, collect};
use crate::failure::Failure;
use crate::run::{NAME, Run};
use crate::values::content;

const BLOCK_BYTES: usize = 64 << 10;
const DOUBLINGS: u32 = 7;
/// Enough to have a part of the first chunk repacked.
const TINY_WRITES: usize = 140;

async fn connect(run: &Run) -> Result<Proxy, Error> {
    let mut options = Options::default();
    options.timeout = run.plan.timeout;
    Proxy::connect(&run.cluster, NAME, options).await
}

/// Writes and commits a scratch file, and returns its first bytes.
async fn fill(proxy: &Proxy, handle: Handle) -> Result<Vec<u8>, Error> {
    let mut head = content(random_range(1..u32::MAX).into(), BLOCK_BYTES).to_vec();
    proxy.write(handle, Position::At(0), head.clone().into(), false).await?;
    proxy.fsync(handle).await?;
    for len in (0..DOUBLINGS).map(|it| (BLOCK_BYTES as u64) << it) {
        proxy.copy(handle, 0, handle, len, len).await?;
    }
    for at in (0..TINY_WRITES).map(|it| it * 100) {
        head[at] ^= 1;
        proxy.write(handle, Position::At(at as u64), vec![head[at]].into(), false).await?;
    }
    proxy.fsync(handle).await.map(|_| head)
}

async fn verify(run: &Run, proxy: &Proxy, handle: Handle, head: &[u8]) -> Result<(), Error> {
    if proxy.read(handle, 0, BLOCK_BYTES as u32).await? != head {
        run.fail(Failure::Garbled("a scratch file".to_owned()));
    }
    Ok(())
}

/// Fills a scratch file and empties it.
pub(super) async fn make_garbage(run: &Run) -> Result<(), Error> {
    let proxy = connect(run).await?;
    let work = async {
        let opened = proxy.create(Ino::ROOT, None, new(Kind::File)).await?;
        let edit = async {
            verify(run, &proxy, opened.handle, &fill(&proxy, opened.handle).await?).await?;
            let mut changes = AttrChanges::default();
            changes.size = Some(0);
            proxy.setattr(opened.attr.ino, Some(opened.handle), changes).await.map(drop)
        };
        close(&proxy, opened.handle, edit.await).await
    };
    work.await.and(proxy.close().await)
}

/// Collects garbage while a scratch file is open, which only its mount's lease keeps from the reaper.
pub async fn collect_beside_orphan(
    run: &Run,
    client: &weftfs_kvstore::Client,
) -> Result<(), AnyError> {
    let proxy = connect(run).await?;
    let opened = proxy.create(Ino::ROOT, None, new(Kind::File)).await?;
    let head = fill(&proxy, opened.handle).await?;
    collect(run, client).await?;
    proxy.write(opened.handle, Position::End, head.clone().into(), false).await?;
    if let Err(error @ (Error::Stale | Error::Lost(_))) = proxy.fsync(opened.handle).await {
        run.fail(Failure::Lost(format!("an open file without a name: {error}")));
    }
    verify(run, &proxy, opened.handle, &head).await?;
    close(&proxy, opened.handle, Ok(())).await?;
    Ok(proxy.close().await?)
}
