//! Tells a reader that waits at the end of a file from one that is on its way through.
//!
//! The kernel serves reads from its pages and never shows a descriptor's offset. All that a mount sees is an
//! *ask*: a request for the size, for an `fstat` or for a `read` that goes past the end. Every ask finds what
//! other mounts have appended. A rewrite is found only by the third ask of one kind, after a pause and with no
//! bytes read in between. A reader that gets to the end asks twice, for its last bytes and for none, and a
//! shell reads past the end for every line of a script and seeks back.

use std::time::{Duration, Instant};

const ASKS_TO_REACH_THE_END: u32 = 2;
/// A buffered reader asks once more at once. A follower sleeps first.
const PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ask {
    Stat,
    Read,
}

/// The asks of one kind that were answered from content which has been rewritten.
#[derive(Clone, Copy, Default)]
struct Series {
    count: u32,
    reached_end: Option<Instant>,
}

/// What a mount has seen of the readers of one open file.
#[derive(Default)]
pub(crate) struct Tail {
    /// The size that the kernel was last told.
    size: u64,
    /// How far the kernel has read, if it has read at all since it was told that size.
    read_to: Option<u64>,
    read_asks: u32,
    series: [Series; 2],
}

impl Tail {
    pub fn note_size(&mut self, size: u64) -> bool {
        let has_changed = size != self.size;
        if has_changed {
            *self = Self { size, read_asks: self.read_asks, ..Self::default() };
        }
        has_changed
    }

    pub fn note_read(&mut self, end: u64) {
        self.read_to = self.read_to.max(Some(end));
        self.series = Default::default();
    }

    /// Counts an ask. Returns false for those that one pass through the file makes.
    pub fn asks_again(&mut self, ask: Ask) -> bool {
        self.read_asks = self.read_asks.saturating_add((ask == Ask::Read).into());
        ask == Ask::Stat || self.read_asks > ASKS_TO_REACH_THE_END
    }

    /// Whether this ask is to find a rewrite.
    pub fn is_at_end(&self, ask: Ask) -> bool {
        let is_midway = ask == Ask::Stat && self.read_to.is_some_and(|end| end < self.size);
        !is_midway && self.series[ask as usize].reached_end.is_some_and(|at| at.elapsed() >= PAUSE)
    }

    /// Notes whether an ask was answered from rewritten content, and returns whether it began a series.
    pub fn note_answer(&mut self, ask: Ask, is_behind: bool) -> bool {
        let series = &mut self.series[ask as usize];
        series.count = series.count.saturating_add(1);
        if series.count == ASKS_TO_REACH_THE_END {
            series.reached_end = Some(Instant::now());
        }
        let is_first = is_behind && series.count == 1;
        if !is_behind {
            self.series = Default::default();
        }
        is_first
    }
}
