//! Stores through a mapping, which reach a session as whole pages of its caller's cache.
//!
//! Only the bytes that the program changed may replace another mount's. They are found by comparing
//! a page with its *origin*, the content that it was read from. That is put off until the session
//! moves onto another mount's commit, so a file with one writer pays nothing for it.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use rangemap::{RangeMap, RangeSet};

use super::Guard;
use crate::data::{Dblocks, Divergence, Span, View};
use crate::error::Result;
use crate::format::{Content, Link};
use crate::{DBLOCK_BYTES, MAX_FILE_BYTES};

/// Past either limit the origins are forgotten, and cached pages are taken to be up to date.
const MAX_RANGES: usize = 16 << 10;
const MAX_ORIGINS: usize = 256;

#[derive(Clone)]
struct Origin(Arc<Content>);

impl PartialEq for Origin {
    fn eq(&self, other: &Self) -> bool {
        self.0.stamp == other.0.stamp
    }
}

impl Eq for Origin {}

type Origins = RangeMap<u64, Origin>;

fn within(origins: &Origins, range: &Range<u64>) -> Vec<(Range<u64>, Origin)> {
    let clip = |part: &Range<u64>| part.start.max(range.start)..part.end.min(range.end);
    origins.overlapping(range).map(|(part, origin)| (clip(part), origin.clone())).collect()
}

#[derive(Default)]
pub(super) struct Pages {
    /// Whether the caller may have pages that a program can store to.
    pub is_tracked: bool,
    /// Where a cached page may be older than what the session reads.
    cached: Origins,
    /// The pages in the draft, each with the content whose bytes it has where it was not changed.
    drafted: Origins,
}

impl Pages {
    /// The session leaves `base` for another mount's content. It reads the same as before in `kept`.
    pub fn note_move(&mut self, base: &Arc<Content>, kept: impl Iterator<Item = Range<u64>>) {
        if !self.is_tracked {
            return;
        }
        let mut behind: RangeSet<_> = self.cached.gaps(&(0..MAX_FILE_BYTES)).collect();
        kept.for_each(|range| behind.remove(range));
        self.cached.extend(behind.into_iter().map(|range| (range, Origin(base.clone()))));
        let origins: HashSet<_> = self.cached.iter().map(|(_, origin)| origin.0.stamp).collect();
        if origins.len() > MAX_ORIGINS || self.cached.len() > MAX_RANGES {
            self.cached.clear();
        }
    }

    /// The caller's cache now has what the session reads in `range`, or has nothing there.
    pub fn note_current(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.cached.remove(range);
        }
        if self.cached.len() > MAX_RANGES {
            self.cached.clear();
        }
    }

    /// Every byte of `range` has been written on purpose.
    pub fn note_write(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.drafted.remove(range.clone());
        }
        self.note_current(range);
    }

    pub fn end_draft(&mut self) {
        self.drafted.clear();
    }

    /// The caller's cache lacks the other mount's bytes that were merged into `runs`.
    fn note_merge(&mut self, runs: Vec<Range<u64>>, origin: &Origin) {
        if self.cached.len() + runs.len() <= MAX_RANGES {
            let gaps: Vec<_> = runs.iter().flat_map(|run| self.cached.gaps(run)).collect();
            self.cached.extend(gaps.into_iter().map(|gap| (gap, origin.clone())));
        }
    }

    /// The blocks that a comparison may read.
    pub fn links(&self) -> Vec<Link> {
        let mut seen = HashSet::new();
        let origins = self.cached.iter().chain(self.drafted.iter()).map(|(_, origin)| &origin.0);
        origins.filter(|it| seen.insert(it.stamp)).flat_map(|it| it.links()).collect()
    }
}

/// Returns what is to be drafted for pages that the caller writes back at `offset`.
pub(super) async fn take_pages(
    dblocks: &Arc<Dblocks>,
    state: &mut Guard<'_>,
    offset: u64,
    mut data: Bytes,
) -> Result<Bytes> {
    let (range, mut merges) = (offset..offset + data.len() as u64, Vec::new());
    for (part, origin) in within(&state.pages.cached, &range) {
        let views =
            [View::of(origin.0.clone(), part.clone()), state.view(part.clone(), usize::MAX)];
        if let Some(found) = Divergence::between(dblocks, part.clone(), views).await? {
            let mut ours = Vec::from(data);
            let part = (part.start - offset) as usize..(part.end - offset) as usize;
            merges.push((found.merge_into(&mut ours[part]), origin));
            data = ours.into();
        }
    }
    let mut new = RangeSet::from_iter([range.clone()]);
    let drafted = state.pending.iter().flat_map(|it| it.draft.ranges(range.clone()));
    drafted.for_each(|part| new.remove(part));
    let base = Origin(state.base.clone());
    state.pages.drafted.extend(new.into_iter().map(|part| (part, base.clone())));
    state.pages.note_current(range);
    merges.into_iter().for_each(|(runs, origin)| state.pages.note_merge(runs, &origin));
    Ok(data)
}

/// Gives the draft's pages the bytes of the session's content wherever they were not changed.
pub(super) async fn merge_pages(dblocks: &Arc<Dblocks>, state: &mut Guard<'_>) -> Result<()> {
    let base = Origin(state.base.clone());
    let drafted = state.pages.drafted.iter().filter(|(_, origin)| **origin != base);
    let behind: Vec<_> = drafted.map(|(range, it)| (range.clone(), it.clone())).collect();
    for (mut rest, origin) in behind {
        while !rest.is_empty() {
            let end = (rest.start + 1).next_multiple_of(DBLOCK_BYTES.into()).min(rest.end);
            merge_part(dblocks, state, rest.start..end, &origin).await?;
            state.pages.drafted.insert(rest.start..end, base.clone());
            rest.start = end;
        }
    }
    Ok(())
}

async fn merge_part(
    dblocks: &Arc<Dblocks>,
    state: &mut Guard<'_>,
    part: Range<u64>,
    origin: &Origin,
) -> Result<()> {
    let views = [&origin.0, &state.base].map(|it| View::of(it.clone(), part.clone()));
    let Some(found) = Divergence::between(dblocks, part.clone(), views).await? else {
        return Ok(());
    };
    let ours = state.view(part.clone(), usize::MAX).read(dblocks, false).await?;
    let (mut ours, uploads) = (Vec::from(ours), &state.session.uploads);
    let runs = found.merge_into(&mut ours);
    if let Some(pending) = state.pending.as_mut().filter(|_| !runs.is_empty()) {
        let draft = &mut pending.draft;
        draft.put(Span::memory(part.start, ours.into()), dblocks, uploads).await?;
        if draft.weight_bytes() > dblocks.budget.draft_bytes() {
            draft.seal(dblocks, uploads).await?;
        }
        state.pages.note_merge(runs, origin);
    }
    Ok(())
}
