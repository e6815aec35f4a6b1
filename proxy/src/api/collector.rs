//! Collecting each volume's garbage in the background.

use std::collections::HashMap;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use async_trait::async_trait;
use weftfs_kv_client::{Worker, WorkerContext, WorkerError};

use super::Maintenance;
use crate::Progress;
use crate::error::Result;

/// Spares most of what is about to be written again. Safety doesn't rest on it.
const LONGEST_GRACE: Duration = Duration::from_mins(10);
const RETRY_PAUSE: Duration = Duration::from_mins(5);

/// A node's background worker that collects the garbage of every volume and keyspace. One node does it for all.
#[derive(Default)]
pub struct Collector {
    /// By volume: when it was first seen or last tried, and why that failed.
    tried: HashMap<String, (Instant, Option<String>)>,
}

#[async_trait(?Send)]
impl Worker for Collector {
    fn name(&self) -> &'static str {
        "gc"
    }

    async fn run(&mut self, context: &WorkerContext) -> std::result::Result<(), WorkerError> {
        let volumes = if context.leads() { context.epochs() } else { Default::default() };
        self.tried.retain(|name, _| volumes.contains_key(name));
        let every = context.settings().collect_every;
        for (name, &epoch) in &volumes {
            let (tried, failure) =
                self.tried.entry(name.clone()).or_insert_with(|| (Instant::now(), None));
            let began = UNIX_EPOCH + Duration::from_millis(epoch);
            let is_due = match failure {
                Some(_) => tried.elapsed() > every.min(RETRY_PAUSE),
                None if epoch == 0 => tried.elapsed() > every,
                None => {
                    SystemTime::now().duration_since(began).map_or(tried.elapsed(), |age| age)
                        > every
                }
            };
            if is_due {
                let outcome = collect(context, name, every.min(LONGEST_GRACE)).await;
                (*tried, *failure) =
                    (Instant::now(), outcome.err().map(|it| format!("{name:?}: {it}")));
            }
        }
        self.tried
            .values()
            .find_map(|(_, failure)| failure.clone())
            .map_or(Ok(()), |it| Err(it.into()))
    }
}

async fn collect(context: &WorkerContext, name: &str, grace: Duration) -> Result<()> {
    let swept = match context.client().keyspace(name).await {
        Ok(keyspace) => keyspace.collect(grace).await.map_err(Into::into),
        Err(_) => {
            let Some(maintenance) = Maintenance::open(context.client(), name).await? else {
                return Ok(());
            };
            let swept =
                maintenance.collect(grace, &|it: Progress| context.report(it.done, it.total)).await;
            maintenance.close().await;
            swept
        }
    };
    tracing::info!(volume = name, freed_bytes = swept?.freed_bytes, "collected garbage");
    Ok(())
}
