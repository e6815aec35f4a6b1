//! Collecting each volume's garbage in the background.

use std::collections::HashMap;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use async_trait::async_trait;
use weftfs_kvstore::{Chore, ChoreError, Shift};

use super::{Progress, Upkeep};

/// Spares most of what is about to be written again. Safety doesn't rest on it.
const LONGEST_GRACE: Duration = Duration::from_mins(10);
const RETRY_PAUSE: Duration = Duration::from_mins(5);

/// A node's chore of collecting the garbage of every volume and keyspace. One node does it for all.
#[derive(Default)]
pub struct Collector {
    /// By volume: when it was first seen or last tried, and why that failed.
    tried: HashMap<String, (Instant, Option<String>)>,
}

#[async_trait(?Send)]
impl Chore for Collector {
    fn name(&self) -> &'static str {
        "gc"
    }

    async fn run(&mut self, shift: &Shift) -> Result<(), ChoreError> {
        let volumes = if shift.leads() { shift.epochs() } else { Default::default() };
        self.tried.retain(|name, _| volumes.contains_key(name));
        let every = shift.settings().collect_every;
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
                let outcome = collect(shift, name, every.min(LONGEST_GRACE)).await;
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

async fn collect(shift: &Shift, name: &str, grace: Duration) -> crate::error::Result<()> {
    let swept = match shift.client().keyspace(name).await {
        Ok(keyspace) => keyspace.collect(grace).await.map_err(Into::into),
        Err(_) => {
            let Some(upkeep) = Upkeep::open(shift.client(), name).await? else { return Ok(()) };
            let swept =
                upkeep.collect(grace, &|it: Progress| shift.report(it.done, it.total)).await;
            upkeep.close().await;
            swept
        }
    };
    tracing::info!(volume = name, freed_bytes = swept?.freed_bytes, "collected garbage");
    Ok(())
}
