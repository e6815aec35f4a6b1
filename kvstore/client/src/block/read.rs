//! Reading a range of a block.
//!
//! A healthy read fetches only that range of the data fragments. A range that is missing, overdue or damaged
//! comes from a complete copy, or is decoded from the same range of other fragments. It is also decoded if its
//! holder is in a distant site and enough nearer ones can serve.

use std::ops::Range;

use bytes::Bytes;
use futures_util::future::join_all;
use weftfs_kv_core::ids::Part;
use weftfs_kv_core::store::within;
use weftfs_kv_core::wire::Response;
use weftfs_kv_core::{BlockHash, BlockRef, Error, Failures, MAX_BLOCK_BYTES, checksum};

use super::Blocks;
use super::placement::Placement;
use crate::router::{Miss, NEARER, RETRY_PAUSE};

/// Verified bytes of a piece, from some offset on.
#[derive(Clone)]
struct Span {
    start: usize,
    bytes: Bytes,
}

impl Span {
    fn get(&self, range: &Range<usize>) -> Option<Bytes> {
        let within = range.start.checked_sub(self.start)?..range.end - self.start;
        (within.end <= self.bytes.len()).then(|| self.bytes.slice(within))
    }
}

#[derive(Clone, Default)]
struct Holder {
    span: Option<Span>,
    fragment_failed: bool,
    /// Whether the node has a complete copy. `None` until it has said.
    has_copy: Option<bool>,
}

struct Attempt<'a> {
    placement: Placement<'a>,
    block: BlockRef,
    range: Range<usize>,
    holders: Vec<Holder>,
    distances: Vec<std::time::Duration>,
    failures: Failures,
    /// Some node didn't say what it has, so trying again may help.
    incomplete: bool,
    /// Whether this attempt skips slow holders, and whether it has skipped one.
    hurries: bool,
    has_hurried: bool,
}

impl Attempt<'_> {
    /// Fetches `part` of each holder and range, and returns what came back intact.
    async fn fetch(&mut self, wanted: Vec<(usize, Part, Range<usize>)>) -> Vec<(usize, Span)> {
        let (placement, block_len, hurries) =
            (&self.placement, self.block.len as usize, self.hurries);
        let read = async |(position, part, range): (usize, Part, Range<usize>)| {
            let len = if part == Part::Copy { block_len } else { placement.layout.fragment_len };
            let range = checksum::widen(&range, len);
            let asked = range.start as u32..range.end as u32;
            let answer = match hurries {
                true => placement.read_promptly(position, part, asked).await,
                false => placement.read(position, part, asked).await,
            };
            (position, part, range, answer)
        };
        let mut spans = Vec::new();
        for (position, part, range, answer) in join_all(wanted.into_iter().map(read)).await {
            let (node, holder) = (placement.holders[position], &mut self.holders[position]);
            match answer {
                Ok((Response::Piece { sums }, bytes)) => {
                    let expected = checksum::sums(placement.piece(part), range.start, &bytes);
                    if bytes.len() == range.len() && sums == expected {
                        spans.push((position, Span { start: range.start, bytes }));
                        continue;
                    }
                    tracing::warn!("{node} holds a damaged piece of block {}", self.block.hash);
                    self.failures.note(node, "damaged");
                }
                Ok((Response::Missing { has_copy }, _)) => {
                    holder.has_copy = Some(has_copy);
                    self.failures.note_first(node, "missing");
                }
                missed => {
                    self.incomplete = true;
                    self.has_hurried |= matches!(missed, Err(Miss::Slow));
                    self.failures.note(node, missed.err().unwrap_or(Miss::Unexpected));
                }
            }
            match part {
                Part::Copy => holder.has_copy = Some(false),
                Part::Fragment(_) => holder.fragment_failed = true,
            }
        }
        spans
    }

    async fn fetch_fragments(&mut self, fragments: Vec<(usize, Range<usize>)>) {
        let wanted =
            fragments.into_iter().map(|(slot, range)| (slot, Part::Fragment(slot as u8), range));
        for (slot, span) in self.fetch(wanted.collect()).await {
            self.holders[slot].span = Some(span);
        }
    }

    fn columns(&self, slot: usize, range: &Range<usize>) -> Option<Bytes> {
        self.holders[slot].span.as_ref()?.get(range)
    }

    /// The requested range, if every data fragment that it touches has been fetched.
    fn assemble(&self) -> Option<Bytes> {
        let located = self.placement.layout.locate(self.range.clone());
        let mut parts =
            located.map(|(slot, range)| self.columns(slot, &range)).collect::<Option<Vec<_>>>()?;
        if parts.len() == 1 { parts.pop() } else { Some(parts.concat().into()) }
    }

    async fn via_copy(&mut self, candidate: impl Fn(&Holder) -> bool) -> Option<Bytes> {
        while let Some(position) = self.holders.iter().position(&candidate) {
            if let Some((_, span)) =
                self.fetch(vec![(position, Part::Copy, self.range.clone())]).await.pop()
            {
                return span.get(&self.range);
            }
        }
        None
    }

    async fn via_decoding(&mut self) -> Option<Bytes> {
        let layout = self.placement.layout;
        let lost: Vec<_> = layout
            .locate(self.range.clone())
            .filter(|(slot, at)| self.columns(*slot, at).is_none())
            .collect();
        let ranges = lost.iter().map(|(_, range)| range.clone());
        let columns = ranges.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))?;
        let fragments = loop {
            let fragments: Vec<_> =
                (0..layout.rows()).map(|slot| self.columns(slot, &columns)).collect();
            let short = layout.data.saturating_sub(fragments.iter().flatten().count());
            if short == 0 {
                break fragments;
            }
            let mut untried: Vec<_> = (0..layout.rows())
                .filter(|slot| fragments[*slot].is_none() && !self.holders[*slot].fragment_failed)
                .collect();
            untried.sort_by_key(|slot| self.distances[*slot]);
            // A fragment already fetched for another range is fetched whole, so that it serves both.
            let extent = |slot: usize| match self.holders[slot].span {
                Some(_) => 0..layout.fragment_len,
                None => columns.clone(),
            };
            let next: Vec<_> =
                untried.into_iter().take(short).map(|slot| (slot, extent(slot))).collect();
            if next.len() < short {
                return None;
            }
            self.fetch_fragments(next).await;
        };
        let data = layout.decode(&fragments)?;
        for (slot, _) in lost {
            self.holders[slot].span =
                Some(Span { start: columns.start, bytes: data[slot].clone() });
        }
        let whole = self.range.len() == self.block.len as usize;
        self.assemble().filter(|bytes| !whole || BlockHash::of(bytes) == self.block.hash)
    }

    async fn run(&mut self) -> Option<Bytes> {
        let mut nearest = self.distances.clone();
        nearest.sort_unstable();
        let reach = nearest[self.placement.layout.data - 1] + NEARER;
        let fragments = self.placement.layout.locate(self.range.clone());
        self.fetch_fragments(fragments.filter(|(slot, _)| self.distances[*slot] < reach).collect())
            .await;
        if let Some(bytes) = self.assemble() {
            return Some(bytes);
        }
        if let Some(bytes) = self.via_copy(|holder| holder.has_copy == Some(true)).await {
            return Some(bytes);
        }
        if let Some(bytes) = self.via_decoding().await {
            return Some(bytes);
        }
        self.via_copy(|holder| holder.has_copy != Some(false)).await
    }
}

impl Blocks<'_> {
    pub(crate) async fn read(self, block: BlockRef, range: Range<u32>) -> Result<Bytes, Error> {
        within("a block", block.len as usize, MAX_BLOCK_BYTES)?;
        let end = range.end.min(block.len) as usize;
        let range = (range.start as usize).min(end)..end;
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let deadline = self.router.deadline();
        // Recoding can add the fragments and drop the copies between the steps of one attempt, so
        // a block counts as lost only when two attempts have heard from everyone.
        let (mut complete_attempts, mut hurries) = (0, true);
        loop {
            let placement = self.place(block, deadline)?;
            let holders = vec![Holder::default(); placement.holders.len()];
            let (range, failures) = (range.clone(), Failures::default());
            let mut attempt = Attempt {
                distances: placement.distances(),
                placement,
                block,
                range,
                holders,
                failures,
                incomplete: false,
                hurries,
                has_hurried: false,
            };
            if let Some(bytes) = attempt.run().await {
                return Ok(bytes);
            }
            hurries = false;
            if attempt.has_hurried {
                continue;
            }
            complete_attempts += u32::from(!attempt.incomplete);
            let Attempt { placement, holders, failures, .. } = attempt;
            if complete_attempts == 2 {
                return Err(Error::BlockLost { hash: block.hash, failures });
            }
            if !self.router.pause(RETRY_PAUSE, deadline).await {
                let reached = holders.iter().filter(|holder| holder.span.is_some()).count();
                let (what, needed) =
                    (format!("reading block {}", block.hash), placement.layout.data);
                return Err(Error::NoQuorum { what, needed, reached, failures });
            }
        }
    }
}
