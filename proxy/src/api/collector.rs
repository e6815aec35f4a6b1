//! Collecting each volume's garbage in the background: periodically, and sooner when that is worth it.

use std::collections::HashMap;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use async_trait::async_trait;
use weftfs_kv_client::{BlockStore, Worker, WorkerContext, WorkerError};

use super::Maintenance;
use crate::error::Result;
use crate::maintenance::collect::{Grace, LONGEST_GRACE};
use crate::maintenance::schedule::{Backlog, Size};
use crate::{Error, Progress};

/// An operator who sets a longer interval than this wants collection left alone until then.
const LONGEST_EAGER_INTERVAL: Duration = Duration::from_hours(24);
const RETRY_PAUSE: Duration = Duration::from_mins(5);
/// How often the backlog of a volume is read: while it changes, while it doesn't, and after a failure.
const BUSY_PAUSE: Duration = Duration::from_secs(1);
const IDLE_PAUSE: Duration = Duration::from_secs(3);
const FAILURE_PAUSE: Duration = Duration::from_secs(30);
/// How often the size of a volume is read while its backlog doesn't change.
const SIZE_PAUSE: Duration = Duration::from_secs(20);
const LOOK_TIMEOUT: Duration = Duration::from_secs(5);

/// A node's background worker that collects the garbage of every volume and keyspace. One node does it for all.
#[derive(Default)]
pub struct Collector {
    volumes: HashMap<String, Watched>,
}

/// What the collector knows of one volume or keyspace.
struct Watched {
    /// When it was first seen or last tried, and why that failed.
    tried: Instant,
    failure: Option<String>,
    next_look: Instant,
    /// Its backlog and size, and when the size was read.
    seen: Option<(Backlog, Size, Instant)>,
}

#[async_trait(?Send)]
impl Worker for Collector {
    fn name(&self) -> &'static str {
        "gc"
    }

    fn pause(&self) -> Duration {
        BUSY_PAUSE
    }

    async fn run(&mut self, context: &WorkerContext) -> std::result::Result<(), WorkerError> {
        let volumes = if context.leads() { context.epochs() } else { Default::default() };
        self.volumes.retain(|name, _| volumes.contains_key(name));
        for (name, &epoch) in &volumes {
            let watched = self.volumes.entry(name.clone()).or_insert_with(Watched::new);
            let Some(grace) = watched.due(context, name, epoch).await else { continue };
            let outcome = collect(context, name, grace).await;
            watched.tried = Instant::now();
            if outcome.is_err() {
                watched.next_look = watched.tried + FAILURE_PAUSE;
            }
            // The collection that overtook this one does its work.
            let failure = outcome.err().filter(|it| *it != Error::Overtaken);
            watched.failure = failure.map(|it| format!("{name:?}: {it}"));
        }
        self.volumes.values().find_map(|it| it.failure.clone()).map_or(Ok(()), |it| Err(it.into()))
    }
}

impl Watched {
    fn new() -> Self {
        Self { tried: Instant::now(), failure: None, next_look: Instant::now(), seen: None }
    }

    /// The grace of the collection that is due, if one is. `epoch` is that of the last.
    async fn due(&mut self, context: &WorkerContext, name: &str, epoch: u64) -> Option<Grace> {
        let (every, began) =
            (context.settings().collect_every, UNIX_EPOCH + Duration::from_millis(epoch));
        let age = SystemTime::now().duration_since(began).ok().filter(|_| epoch > 0);
        let (age, grace) = (age.unwrap_or_else(|| self.tried.elapsed()), every.min(LONGEST_GRACE));
        let is_time = match self.failure {
            Some(_) => self.tried.elapsed() > every.min(RETRY_PAUSE),
            None => age > every,
        };
        if is_time {
            return Some(Grace::Always(grace));
        }
        if every > LONGEST_EAGER_INTERVAL || Instant::now() < self.next_look {
            return None;
        }
        let seen = self.look(context, name).await.unwrap_or_else(|error| {
            tracing::debug!(volume = name, "cannot estimate the garbage: {error}");
            self.next_look = Instant::now() + FAILURE_PAUSE;
            None
        });
        let (backlog, size) = seen?;
        backlog.is_due(size, epoch, age).then_some(Grace::ForAbsentMounts(grace))
    }

    /// Returns `None` for a keyspace, whose garbage nobody counts.
    async fn look(
        &mut self,
        context: &WorkerContext,
        name: &str,
    ) -> Result<Option<(Backlog, Size)>> {
        let Ok(id) = context.map().find(name) else { return Ok(None) };
        let volume = context.client().volume_by_id(id)?.with_timeout(LOOK_TIMEOUT);
        let backlog = Backlog::read(&volume).await?;
        let is_idle = self.seen.is_some_and(|(before, ..)| before == backlog);
        let (size, read) = match self.seen {
            Some((_, size, read)) if is_idle && read.elapsed() < SIZE_PAUSE => (size, read),
            _ => (Size::read(volume.space().await?, &volume).await?, Instant::now()),
        };
        self.seen = Some((backlog, size, read));
        self.next_look = Instant::now() + if is_idle { IDLE_PAUSE } else { BUSY_PAUSE };
        Ok(Some((backlog, size)))
    }
}

async fn collect(context: &WorkerContext, name: &str, grace: Grace) -> Result<()> {
    let swept = match context.client().keyspace(name).await {
        Ok(keyspace) => keyspace.collect(grace.longest()).await.map_err(Into::into),
        Err(_) => {
            let Some(maintenance) = Maintenance::open(context.client(), name).await? else {
                return Ok(());
            };
            let report = |it: Progress| context.report(it.done, it.total);
            let swept = maintenance.collect_once(grace, &report).await;
            maintenance.close().await;
            swept
        }
    };
    tracing::info!(volume = name, freed_bytes = swept?.freed_bytes, "collected garbage");
    Ok(())
}
