//! Making the index of a file's next content from the last one and a list of changes.

use std::ops::Range;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};

use super::spans::Spans;
use super::view::assemble;
use super::{Dblocks, Source, Span, Uploads, chunk_end, repack};
use crate::error::Result;
use crate::format::{CHUNK, Child, Extent, FANOUT, Node, encode, slot_range, width};

/// A leaf with more extents is not kept in the iblock, which every commit sends whole.
const MAX_ROOT_EXTENTS: usize = 256;
const LEAVES_AT_ONCE: usize = 8;

pub(super) struct Rewrite<'a> {
    pub dblocks: &'a Arc<Dblocks>,
    pub uploads: &'a Uploads,
    /// Holes and blocks only. Whatever the old content has past the new size is under a hole.
    pub changes: &'a Spans,
    /// The file's new size.
    pub size: u64,
}

impl Rewrite<'_> {
    pub async fn root(&self, mut root: Node) -> Result<Node> {
        while let Node::Branch { level, children } = &root
            && self.size <= width(level - 1)
        {
            root = match children.first().filter(|child| child.slot == 0) {
                Some(child) => Node::load(self.dblocks, child, level - 1, 0).await?,
                None => Node::empty(0),
            };
        }
        let end = self.changes.iter().rfind(|span| !span.is_hole()).map_or(0, |it| it.range.end);
        while width(root.level()) < end {
            root = self.parent_of(&root).await?;
        }
        let root = self.node(root, 0).await?;
        match &root {
            Node::Leaf(extents) if extents.len() > MAX_ROOT_EXTENTS => self.parent_of(&root).await,
            _ => Ok(root),
        }
    }

    async fn parent_of(&self, root: &Node) -> Result<Node> {
        let children = self.store(root, 0).await?.into_iter().collect();
        Ok(Node::Branch { level: root.level() + 1, children })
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
            let range = chunk..chunk_end(chunk);
            let mut in_chunk = joined(spans.within(range.clone()));
            let writes = self.changes.within(range).map(|change| !change.is_hole());
            if let Some(is_written) = writes.max()
                && let Some(due) = repack::due(&in_chunk, self.size, is_written)
            {
                let repacked = self.repack(&in_chunk[due.clone()]).await?;
                in_chunk.splice(due, repacked);
            }
            extents.append(&mut in_chunk);
        }
        Ok(Node::Leaf(extents))
    }

    /// Stores the bytes of `extents`, which are of one chunk, as one dblock.
    async fn repack(&self, extents: &[Extent]) -> Result<Vec<Extent>> {
        let (mut spans, mut places, mut end) = (Vec::new(), Vec::new(), 0);
        for run in repack::runs(extents) {
            let (start, len) = (run[0].start, run[run.len() - 1].end() - run[0].start);
            spans.extend(run.iter().map(|extent| Span::from(extent).moved(start, end)));
            places.push((start, len as u32, end as u32));
            end += len;
        }
        let bytes = assemble(self.dblocks, spans, 0..end, false).await?;
        let block = self.dblocks.put(bytes, self.uploads).await?;
        Ok(places
            .into_iter()
            .map(|(start, len, skip)| Extent { start, len, block, skip })
            .collect())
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
