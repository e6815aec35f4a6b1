//! A group's latest changes, for watchers.
//!
//! Every replica keeps them as it applies its log, so a watch continues under a new leader. They are in
//! memory only: a watcher that is further behind gets `Forgotten`, and never silently misses a change.

use std::collections::VecDeque;

use bytes::Bytes;
use weftfs_kv_core::wire::raft::{Answer, Changed};

use super::replicas::Ticket;

const CHANGE_BYTES: usize = 128;
const ANSWER_BYTES: usize = 256 << 10;
/// A watcher with no changes gets an empty answer after this long, well within the client's timeout.
const HOLD_TICKS: u32 = 10;

fn size_bytes(change: &Changed) -> usize {
    CHANGE_BYTES + change.name.len() + change.value.as_ref().map_or(0, Bytes::len)
}

#[derive(Default)]
pub(super) struct History {
    /// The memory limit. It is zero for a group that can't be watched.
    pub budget_bytes: usize,
    /// Whether watchers get the batches' announcements, as on a volume, instead of the changed records.
    pub is_announced: bool,
    /// All changes after this log index are kept.
    start: u64,
    changes: VecDeque<Changed>,
    size_bytes: usize,
}

impl History {
    /// An empty history with the same settings, which starts after log index `start`.
    pub fn after(&self, start: u64) -> Self {
        let Self { budget_bytes, is_announced, .. } = *self;
        Self { budget_bytes, is_announced, start, ..Self::default() }
    }

    pub fn note(&mut self, index: u64, name: &Bytes, value: Option<&Bytes>) {
        if self.budget_bytes == 0 {
            self.start = index;
            return;
        }
        let change = Changed { index, name: name.clone(), value: value.cloned() };
        self.size_bytes += size_bytes(&change);
        self.changes.push_back(change);
    }

    /// Drops the oldest changes that exceed the budget. Call it after answering the waiting watchers.
    pub fn trim(&mut self) {
        while self.size_bytes > self.budget_bytes
            && let Some(oldest) = self.changes.pop_front()
        {
            self.size_bytes -= size_bytes(&oldest);
            self.start = oldest.index;
        }
    }

    /// The changes after `after`, and the index up to which they are complete. `None` if some are gone.
    pub fn since(&self, after: u64, prefix: &[u8], applied: u64) -> Option<(Vec<Changed>, u64)> {
        let first = self.changes.partition_point(|change| change.index <= after);
        let (mut found, mut bytes) = (Vec::<Changed>::new(), 0);
        (after >= self.start).then_some(())?;
        for change in self.changes.range(first..).filter(|it| it.name.starts_with(prefix)) {
            match found.last().map(|last| last.index) {
                Some(last) if bytes > ANSWER_BYTES && last < change.index => {
                    return Some((found, last));
                }
                _ => bytes += size_bytes(change),
            }
            found.push(change.clone());
        }
        Some((found, after.max(applied)))
    }
}

struct Watcher {
    ticket: Ticket,
    prefix: Bytes,
    after: u64,
    waited_ticks: u32,
}

/// The watch requests that are waiting for a change.
#[derive(Default)]
pub(super) struct Watchers(Vec<Watcher>);

impl Watchers {
    pub fn add(&mut self, ticket: Ticket, prefix: Bytes, after: u64) {
        self.0.push(Watcher { ticket, prefix, after, waited_ticks: 0 });
    }

    pub fn tick(&mut self) {
        self.0.iter_mut().for_each(|watcher| watcher.waited_ticks += 1);
    }

    pub fn answer(&mut self, history: &History, applied: u64, answers: &mut Vec<(Ticket, Answer)>) {
        self.0.retain_mut(|watcher| {
            let answer = match history.since(watcher.after, &watcher.prefix, applied) {
                Some((changes, through))
                    if changes.is_empty() && watcher.waited_ticks < HOLD_TICKS =>
                {
                    watcher.after = through;
                    return true;
                }
                Some((changes, through)) => Answer::Changes(changes, through),
                None => Answer::Forgotten,
            };
            answers.push((watcher.ticket, answer));
            false
        });
    }

    pub fn abandon(&mut self) -> impl Iterator<Item = Ticket> {
        self.0.drain(..).map(|watcher| watcher.ticket)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_watcher_hears_every_change_or_that_it_cannot() {
        let (mut history, value) = (
            History { budget_bytes: 1 << 20, ..History::default() },
            Bytes::from(vec![0; 100_000]),
        );
        for index in 1..=14 {
            history.note(index, &["a", "b"][index as usize % 2].into(), Some(&value));
        }
        assert!(history.since(0, b"", 20).is_some());
        history.trim();
        let heard = |after, prefix: &str| {
            let (changes, through) = history.since(after, prefix.as_bytes(), 20)?;
            Some((changes.iter().map(|it| it.index).collect::<Vec<_>>(), through))
        };
        assert_eq!(heard(3, "b"), None);
        assert_eq!(heard(4, ""), Some((vec![5, 6, 7], 7)));
        assert_eq!(heard(10, "a"), Some((vec![12, 14], 20)));
        assert_eq!(heard(25, ""), Some((vec![], 25)));
    }
}
