//! Ranges of a file, each with the place that its bytes come from.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use crate::format::{Dblock, Extent};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Hole,
    Memory(Bytes),
    /// From `skip` bytes into the block.
    Block {
        block: Dblock,
        skip: u32,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub range: Range<u64>,
    pub source: Source,
}

impl Span {
    pub fn hole(range: Range<u64>) -> Self {
        Self { range, source: Source::Hole }
    }

    pub fn memory(start: u64, bytes: Bytes) -> Self {
        Self { range: start..start + bytes.len() as u64, source: Source::Memory(bytes) }
    }

    pub fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    pub fn is_hole(&self) -> bool {
        self.source == Source::Hole
    }

    pub fn memory_bytes(&self) -> usize {
        if let Source::Memory(bytes) = &self.source { bytes.len() } else { 0 }
    }

    /// The part within `range`, if there is one.
    pub fn clip(&self, range: &Range<u64>) -> Option<Self> {
        let range = self.range.start.max(range.start)..self.range.end.min(range.end);
        if range.is_empty() {
            return None;
        }
        let (from, to) = (range.start - self.range.start, range.end - self.range.start);
        let source = match &self.source {
            Source::Hole => Source::Hole,
            Source::Memory(bytes) => Source::Memory(bytes.slice(from as usize..to as usize)),
            Source::Block { block, skip } => {
                Source::Block { block: *block, skip: skip + from as u32 }
            }
        };
        Some(Self { range, source })
    }

    /// The same bytes, in a file where `from` has become `to`.
    pub fn moved(self, from: u64, to: u64) -> Self {
        Self { range: self.range.start - from + to..self.range.end - from + to, ..self }
    }

    /// What is left of it within `range`. A slice keeps its whole buffer alive, so one that has
    /// shrunk past a power of two is copied out.
    fn remnant(&self, range: &Range<u64>) -> Option<Self> {
        let mut part = self.clip(range)?;
        if let Source::Memory(bytes) = &mut part.source
            && bytes.len().ilog2() < self.len().ilog2()
        {
            *bytes = Bytes::copy_from_slice(bytes);
        }
        Some(part)
    }
}

impl From<&Extent> for Span {
    fn from(extent: &Extent) -> Self {
        let source = Source::Block { block: extent.block, skip: extent.skip };
        Self { range: extent.start..extent.end(), source }
    }
}

/// Spans that don't overlap. A later one replaces what it covers.
#[derive(Clone, Debug, Default)]
pub(super) struct Spans {
    by_start: BTreeMap<u64, Span>,
    memory_bytes: usize,
}

impl Spans {
    pub fn count(&self) -> usize {
        self.by_start.len()
    }

    pub fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Span> {
        self.by_start.values()
    }

    /// The last span that starts at or before `offset`.
    pub fn before(&self, offset: u64) -> Option<&Span> {
        self.by_start.range(..=offset).next_back().map(|(_, span)| span)
    }

    /// In order, and clipped.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Span> {
        let first = self.before(range.start).map_or(range.start, |span| span.range.start);
        let overlapping = self.by_start.range(first..range.end.max(first));
        overlapping.filter_map(move |(_, span)| span.clip(&range))
    }

    pub fn remove(&mut self, start: u64) -> Option<Span> {
        self.by_start.remove(&start).inspect(|span| self.memory_bytes -= span.memory_bytes())
    }

    pub fn insert(&mut self, span: Span) {
        let Range { start, end } = span.range;
        if start >= end {
            return;
        }
        while let Some(old) = self.before(end - 1).filter(|old| old.range.end > start)
            && let Some(old) = self.remove(old.range.start)
        {
            let kept = [old.remnant(&(0..start)), old.remnant(&(end..u64::MAX))];
            kept.into_iter().flatten().for_each(|part| self.add(part));
        }
        self.add(span);
    }

    fn add(&mut self, span: Span) {
        self.memory_bytes += span.memory_bytes();
        self.by_start.insert(span.range.start, span);
    }

    /// Without the holes.
    pub fn into_data(self) -> Vec<Span> {
        self.by_start.into_values().filter(|span| !span.is_hole()).collect()
    }
}

impl FromIterator<Span> for Spans {
    fn from_iter<I: IntoIterator<Item = Span>>(spans: I) -> Self {
        let mut all = Self::default();
        spans.into_iter().for_each(|span| all.insert(span));
        all
    }
}
