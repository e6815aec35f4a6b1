//! Reading a range of a block.
//!
//! A healthy read fetches only that range of the data fragments. What is missing, overdue or fails its
//! checksums comes from a complete copy, or is decoded from the same columns of other fragments.
//! So is what lies in a site that is further away than enough others.

use std::ops::Range;

use bytes::Bytes;
use futures_util::future::join_all;

use super::volume::Placement;
use super::{Miss, NEARER, RETRY_PAUSE, Volume};
use crate::ids::Part;
use crate::wire::Response;
use crate::{BlockHash, BlockRef, Error, Failures, checksum};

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
    /// `None` until the node has said.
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
    /// Whether it goes around holders that are slow, and whether it has.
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

    async fn fetch_rows(&mut self, rows: Vec<(usize, Range<usize>)>) {
        let wanted = rows.into_iter().map(|(row, range)| (row, Part::Fragment(row as u8), range));
        for (row, span) in self.fetch(wanted.collect()).await {
            self.holders[row].span = Some(span);
        }
    }

    fn columns(&self, row: usize, range: &Range<usize>) -> Option<Bytes> {
        self.holders[row].span.as_ref()?.get(range)
    }

    /// The range, if every data fragment that it touches is in hand.
    fn assemble(&self) -> Option<Bytes> {
        let located = self.placement.layout.locate(self.range.clone());
        let mut parts =
            located.map(|(row, range)| self.columns(row, &range)).collect::<Option<Vec<_>>>()?;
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
            .filter(|(row, at)| self.columns(*row, at).is_none())
            .collect();
        let ranges = lost.iter().map(|(_, range)| range.clone());
        let columns = ranges.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))?;
        let rows = loop {
            let rows: Vec<_> = (0..layout.rows()).map(|row| self.columns(row, &columns)).collect();
            let short = layout.data.saturating_sub(rows.iter().flatten().count());
            if short == 0 {
                break rows;
            }
            let mut untried: Vec<_> = (0..layout.rows())
                .filter(|row| rows[*row].is_none() && !self.holders[*row].fragment_failed)
                .collect();
            untried.sort_by_key(|row| self.distances[*row]);
            // A row in hand for other columns is fetched whole, so that it serves for both.
            let extent = |row: usize| match self.holders[row].span {
                Some(_) => 0..layout.fragment_len,
                None => columns.clone(),
            };
            let next: Vec<_> =
                untried.into_iter().take(short).map(|row| (row, extent(row))).collect();
            if next.len() < short {
                return None;
            }
            self.fetch_rows(next).await;
        };
        let data = layout.decode(&rows)?;
        for (row, _) in lost {
            self.holders[row].span = Some(Span { start: columns.start, bytes: data[row].clone() });
        }
        let whole = self.range.len() == self.block.len as usize;
        self.assemble().filter(|bytes| !whole || BlockHash::of(bytes) == self.block.hash)
    }

    async fn run(&mut self) -> Option<Bytes> {
        let mut nearest = self.distances.clone();
        nearest.sort_unstable();
        let reach = nearest[self.placement.layout.data - 1] + NEARER;
        let rows = self.placement.layout.locate(self.range.clone());
        self.fetch_rows(rows.filter(|(row, _)| self.distances[*row] < reach).collect()).await;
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

impl Volume {
    pub(super) async fn read_block(
        &self,
        block: BlockRef,
        range: Range<usize>,
    ) -> Result<Bytes, Error> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let deadline = self.client.deadline();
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
            if !self.client.pause(RETRY_PAUSE, deadline).await {
                let reached = holders.iter().filter(|holder| holder.span.is_some()).count();
                let (what, needed) =
                    (format!("reading block {}", block.hash), placement.layout.data);
                return Err(Error::NoQuorum { what, needed, reached, failures });
            }
        }
    }
}
