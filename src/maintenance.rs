//! Opening a volume for maintenance, without mounting it.
//!
//! An open [`Upkeep`] holds a lease in the cluster, which is released even at Ctrl-C.

use weftfs_kvstore::Client;
use weftfs_proxy::{Progress, Upkeep};

use crate::error::{Error, Result};
use crate::output::progress_bar;
use crate::process;

/// Runs `work` on a volume. Fails with [`Error::NeverMounted`] if the volume has no filesystem yet.
pub async fn with_volume<T>(
    client: &Client,
    name: &str,
    work: impl AsyncFnOnce(&Upkeep) -> Result<T>,
) -> Result<T> {
    let stop = process::stop_signal()?;
    let upkeep = Upkeep::open(client, name).await?;
    run_and_close(upkeep.ok_or_else(|| Error::NeverMounted(name.to_owned()))?, stop, work).await
}

/// Runs `work` under a progress bar. A volume that was never mounted gives the default result.
pub async fn with_progress<T: Default>(
    client: &Client,
    name: &str,
    work: impl AsyncFnOnce(
        &Upkeep,
        &(dyn Fn(Progress) + Sync),
    ) -> std::result::Result<T, weftfs_proxy::Error>,
) -> Result<T> {
    let Some(upkeep) = Upkeep::open(client, name).await? else { return Ok(T::default()) };
    let (bar, stop) = (progress_bar("{bar:40} {msg}", 0), process::stop_signal()?);
    let report = |it: Progress| {
        bar.set_length(it.total.max(1));
        bar.set_position(it.done);
        bar.set_message(it.stage);
    };
    let outcome = run_and_close(upkeep, stop, async |it| Ok(work(it, &report).await?)).await;
    bar.finish_and_clear();
    outcome
}

async fn run_and_close<T>(
    upkeep: Upkeep,
    stop: impl Future<Output = ()>,
    work: impl AsyncFnOnce(&Upkeep) -> Result<T>,
) -> Result<T> {
    let outcome = tokio::select! {
        outcome = work(&upkeep) => outcome,
        () = stop => Err(Error::Interrupted),
    };
    upkeep.close().await;
    outcome
}
