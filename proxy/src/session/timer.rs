//! The commits that no call asks for: of drafts that have grown old, and of those whose commit failed.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::table::Hold;
use super::{COMMITS_AT_ONCE, Flusher};

const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// When a draft is tried again. The longest pause outlasts the time for which a failure shortens
/// the client's timeout, or else a commit that takes longer than that would never get through.
pub(super) fn next_try(earlier_failures: u32) -> Instant {
    Instant::now() + RETRY_PAUSE * (1 << earlier_failures.min(2))
}

/// Commits each draft when it is due, for as long as the proxy lives.
pub(crate) async fn commit_when_due(flusher: Arc<Flusher>) {
    let (mut commits, mut running) = (JoinSet::new(), HashSet::new());
    let permits = Arc::new(Semaphore::new(COMMITS_AT_ONCE));
    loop {
        while let Some(ended) = commits.try_join_next() {
            ended.iter().for_each(|ino| _ = running.remove(ino));
        }
        // No draft that begins or fails from now on is due before this.
        let (now, delay) = (Instant::now(), flusher.delay);
        let mut next = now + delay.map_or(RETRY_PAUSE, |delay| delay.min(RETRY_PAUSE));
        for session in flusher.table.dirty() {
            match session.summary().and_then(|summary| summary.due) {
                Some(due) if due > now => next = next.min(due),
                Some(_) if running.insert(session.ino) => {
                    let (flusher, permits) = (flusher.clone(), permits.clone());
                    commits.spawn(async move {
                        let _permit = permits.acquire().await;
                        commit_if_due(&flusher, &session).await;
                        session.ino
                    });
                }
                _ => {}
            }
        }
        sleep_until(next).await;
    }
}

async fn commit_if_due(flusher: &Flusher, session: &Hold) {
    let _call = flusher.fences.enter();
    let mut state = session.lock().await;
    if state.pending.as_ref().and_then(|it| it.due).is_some_and(|due| due <= Instant::now())
        && let Err(error) = flusher.commit(&mut state).await
    {
        tracing::debug!("cannot commit inode {} yet: {error}", session.ino);
    }
}
