//! Making the index of a file's next content from the last one and a list of changes.

use std::ops::Range;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};

use super::spans::Spans;
use super::view::assemble;
use super::{Dblocks, Source, Span, Uploads, chunk_end};
use crate::error::Result;
use crate::format::{CHUNK, Child, Extent, FANOUT, Node, encode, slot_range, width};

/// A chunk with more extents has the cheapest run of them merged, which leaves about half as many.
/// This bounds the size of a leaf, and the reads that a chunk takes.
const MAX_CHUNK_EXTENTS: usize = 32;
const LEAVES_AT_ONCE: usize = 8;

pub(super) struct Rewrite<'a> {
    pub dblocks: &'a Arc<Dblocks>,
    pub uploads: &'a Uploads,
    /// Holes and blocks only. Whatever the old content has past the new size is under a hole.
    pub changes: &'a Spans,
}

impl Rewrite<'_> {
    pub async fn root(&self, mut root: Node, size: u64) -> Result<Node> {
        while let Node::Branch { level, children } = &root
            && size <= width(level - 1)
        {
            root = match children.first().filter(|child| child.slot == 0) {
                Some(child) => Node::load(self.dblocks, child, level - 1, 0).await?,
                None => Node::empty(0),
            };
        }
        let end = self.changes.iter().rfind(|span| !span.is_hole()).map_or(0, |it| it.range.end);
        while width(root.level()) < end {
            let children = self.store(&root, 0).await?.into_iter().collect();
            root = Node::Branch { level: root.level() + 1, children };
        }
        self.node(root, 0).await
    }

    /// `None` for an empty node.
    async fn store(&self, node: &Node, slot: u8) -> Result<Option<Child>> {
        let allocated = node.allocated();
        if allocated == 0 {
            return Ok(None);
        }
        let block = self.dblocks.put_index(encode(node), self.uploads).await?;
        Ok(Some(Child { slot, block, allocated }))
    }

    fn node(&self, node: Node, start: u64) -> BoxFuture<'_, Result<Node>> {
        match node {
            Node::Leaf(extents) => self.leaf(extents, start).boxed(),
            Node::Branch { level, children } => self.branch(level, children, start).boxed(),
        }
    }

    async fn branch(&self, level: u8, old: Vec<Child>, start: u64) -> Result<Node> {
        let (mut children, mut touched) = (Vec::new(), Vec::new());
        for slot in 0..FANOUT {
            let range = slot_range(level, start, slot);
            let child = old.binary_search_by_key(&slot, |it| it.slot).ok().map(|at| old[at]);
            match self.changes.within(range.clone()).next() {
                None => children.extend(child),
                Some(first) if first == Span::hole(range.clone()) => {}
                Some(_) => touched.push(self.child(child, slot, level - 1, range)),
            }
        }
        let at_once = if level == 1 { LEAVES_AT_ONCE } else { 1 };
        let rewritten: Vec<_> =
            stream::iter(touched).buffer_unordered(at_once).try_collect().await?;
        children.extend(rewritten.into_iter().flatten());
        children.sort_by_key(|child| child.slot);
        Ok(Node::Branch { level, children })
    }

    async fn child(
        &self,
        old: Option<Child>,
        slot: u8,
        level: u8,
        range: Range<u64>,
    ) -> Result<Option<Child>> {
        let node = match old {
            Some(child) => Node::load(self.dblocks, &child, level, range.start).await?,
            None => Node::empty(level),
        };
        self.store(&self.node(node, range.start).await?, slot).await
    }

    async fn leaf(&self, old: Vec<Extent>, start: u64) -> Result<Node> {
        let changes = self.changes.within(start..start + width(0));
        let spans: Spans = old.iter().map(Span::from).chain(changes).collect();
        let mut extents = Vec::new();
        for chunk in (start..start + width(0)).step_by(CHUNK as usize) {
            let mut in_chunk = joined(spans.within(chunk..chunk_end(chunk)));
            if in_chunk.len() > MAX_CHUNK_EXTENTS {
                self.merge(&mut in_chunk).await?;
            }
            extents.append(&mut in_chunk);
        }
        Ok(Node::Leaf(extents))
    }

    async fn merge(&self, extents: &mut Vec<Extent>) -> Result<()> {
        let count = extents.len() - MAX_CHUNK_EXTENTS / 2;
        let covered = |first: usize| extents[first].start..extents[first + count - 1].end();
        let cost = |first: &usize| covered(*first).end - covered(*first).start;
        let first = (0..=extents.len() - count).min_by_key(cost).unwrap_or(0);
        let (run, range) = (first..first + count, covered(first));
        let spans = extents[run.clone()].iter().map(Span::from).collect();
        let bytes = assemble(self.dblocks, spans, range.clone(), false).await?;
        let block = self.dblocks.put(bytes, self.uploads).await?;
        extents.splice(run, [Extent { start: range.start, len: block.len(), block, skip: 0 }]);
        Ok(())
    }
}

/// The spans of blocks as extents, with neighbours that continue each other made one.
fn joined(spans: impl Iterator<Item = Span>) -> Vec<Extent> {
    let mut extents = Vec::<Extent>::new();
    for span in spans {
        let Source::Block { block, skip } = span.source else { continue };
        let (start, len) = (span.range.start, span.len() as u32);
        match extents.last_mut() {
            Some(last)
                if (last.end(), last.block, last.skip + last.len) == (start, block, skip) =>
            {
                last.len += len;
            }
            _ => extents.push(Extent { start, len, block, skip }),
        }
    }
    extents
}
