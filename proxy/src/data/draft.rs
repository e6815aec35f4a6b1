//! The changes that a session has made to a file and not committed.
//!
//! They are kept apart from the content they were made on, so that they can be laid over a later
//! one. Written bytes wait in memory until they fill a chunk, the budget runs short or the session
//! commits. Then they are sealed: uploaded as dblocks, of which only the names are kept.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};

use super::rewrite::Rewrite;
use super::spans::Spans;
use super::view::assemble;
use super::{Dblocks, Source, Span, Uploads, View, chunk_end, patches};
use crate::error::Result;
use crate::format::{CHUNK, Content, Data, INLINE_BYTES, Link, Node, PATCH_BYTES};
use crate::{Error, MAX_FILE_BYTES};

/// What a span costs in memory beyond its bytes.
const SPAN_BYTES: usize = 192;

#[derive(Default)]
pub(crate) struct Draft {
    spans: Spans,
    /// The file's size after a truncation, and otherwise the least that it can be.
    size: u64,
    /// The lowest size that it was truncated to.
    cut: Option<u64>,
    /// The bytes of data put in, overwritten ones too.
    written: u64,
    /// Whether no more writes are expected after its commit.
    pub is_last: bool,
}

impl Draft {
    pub fn size(&self, base: &Content) -> u64 {
        if self.cut.is_some() { self.size } else { self.size.max(base.size) }
    }

    /// An estimate, which is exact for a file written once.
    pub fn allocated(&self, base: &Content) -> u64 {
        let kept = base.allocated().min(self.cut.unwrap_or(u64::MAX));
        kept.saturating_add(self.written).min(self.size(base))
    }

    pub fn weight_bytes(&self) -> usize {
        // A buffer that is appended to has up to twice the room that it uses.
        2 * self.spans.memory_bytes() + self.spans.count() * SPAN_BYTES
    }

    /// Its sealed dblocks.
    pub fn links(&self) -> impl Iterator<Item = Link> {
        self.spans.iter().filter_map(|span| match span.source {
            Source::Block { block, .. } => Some(Link { block: block.stored, level: None }),
            _ => None,
        })
    }

    /// The parts of `range` that it changes.
    pub fn ranges(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.spans.within(range).map(|span| span.range)
    }

    pub fn extend(&mut self, size: u64) {
        self.size = self.size.max(size);
    }

    pub fn truncate(&mut self, size: u64) {
        self.spans.insert(Span::hole(size..MAX_FILE_BYTES));
        self.size = size;
        self.cut = Some(self.cut.unwrap_or(size).min(size));
    }

    pub fn punch(&mut self, range: Range<u64>) {
        self.spans.insert(Span::hole(range));
    }

    /// Lays `span` over the file, which grows if need be. A chunk that it fills is sealed.
    pub async fn put(
        &mut self,
        span: Span,
        dblocks: &Arc<Dblocks>,
        uploads: &Uploads,
    ) -> Result<()> {
        self.extend(span.range.end);
        let data_bytes = if span.is_hole() { 0 } else { span.len() };
        self.written = self.written.saturating_add(data_bytes);
        let Source::Memory(mut rest) = span.source else {
            uploads.note_added(data_bytes);
            self.spans.insert(span);
            return Ok(());
        };
        let mut offset = span.range.start;
        while !rest.is_empty() {
            let part = rest.split_to(rest.len().min((chunk_end(offset) - offset) as usize));
            let run = self.join(offset, &part);
            offset += part.len() as u64;
            if run.len() == CHUNK {
                self.seal_run(vec![run], dblocks, uploads).await?;
            } else {
                self.spans.insert(run);
            }
        }
        Ok(())
    }

    /// `bytes`, written into the run of the same chunk that they touch, if there is one.
    fn join(&mut self, offset: u64, bytes: &Bytes) -> Span {
        let touches = |run: &&Span| {
            run.memory_bytes() > 0 && run.range.end >= offset && chunk_end(run.range.start) > offset
        };
        let start = self.spans.before(offset).filter(touches).map(|run| run.range.start);
        match start.and_then(|start| self.spans.remove(start)) {
            Some(Span { range, source: Source::Memory(old) }) => {
                let (mut run, at) = (BytesMut::from(old), (offset - range.start) as usize);
                let (over, past) = bytes.split_at(bytes.len().min(run.len() - at));
                run[at..at + over.len()].copy_from_slice(over);
                run.extend_from_slice(past);
                Span::memory(range.start, run.freeze())
            }
            _ if bytes.len() as u64 == CHUNK => Span::memory(offset, bytes.clone()),
            // A copy, as the bytes may be a small part of a large buffer.
            _ => Span::memory(offset, Bytes::copy_from_slice(bytes)),
        }
    }

    /// Uploads all bytes in memory. Runs share a dblock, but those of one chunk are never parted, so
    /// a full chunk gets the same dblock in whatever order it was written.
    pub async fn seal(&mut self, dblocks: &Arc<Dblocks>, uploads: &Uploads) -> Result<()> {
        let runs: Vec<_> = self.spans.iter().filter(|it| it.memory_bytes() > 0).cloned().collect();
        let (mut pack, mut packed) = (Vec::new(), 0);
        for chunk in runs.chunk_by(|a, b| a.range.start / CHUNK == b.range.start / CHUNK) {
            let len: u64 = chunk.iter().map(Span::len).sum();
            if packed + len > CHUNK {
                self.seal_run(std::mem::take(&mut pack), dblocks, uploads).await?;
                packed = 0;
            }
            pack.extend_from_slice(chunk);
            packed += len;
        }
        self.seal_run(pack, dblocks, uploads).await
    }

    async fn seal_run(
        &mut self,
        runs: Vec<Span>,
        dblocks: &Arc<Dblocks>,
        uploads: &Uploads,
    ) -> Result<()> {
        let mut end = 0;
        let end_to_end = runs.iter().map(|run| {
            end += run.len();
            run.clone().moved(run.range.start, end - run.len())
        });
        let end_to_end: Vec<_> = end_to_end.collect();
        if end == 0 {
            return Ok(());
        }
        let block =
            dblocks.put(assemble(dblocks, end_to_end, 0..end, false).await?, uploads).await?;
        let mut skip = 0;
        for run in runs {
            let len = run.len() as u32;
            self.spans.insert(Span { range: run.range, source: Source::Block { block, skip } });
            skip += len;
        }
        Ok(())
    }

    /// Moves a draft of nothing but appends from the end of one content to the end of another.
    pub fn move_appends(&mut self, from: u64, to: u64) -> Result<()> {
        self.size = to + self.size.saturating_sub(from);
        if self.size > MAX_FILE_BYTES {
            return Err(Error::FileTooLarge);
        }
        self.spans = self.spans.within(from..u64::MAX).map(|span| span.moved(from, to)).collect();
        Ok(())
    }

    /// What `range` reads as. It ends with the file, or after `limit` changes.
    pub fn view(&self, base: &Arc<Content>, range: Range<u64>, limit: usize) -> View {
        let mut range = range.start..range.end.min(self.size(base)).max(range.start);
        let changes: Vec<_> = self.spans.within(range.clone()).take(limit).collect();
        if let Some(last) = changes.last().filter(|_| changes.len() == limit) {
            range.end = last.range.end;
        }
        View::new(base.clone(), changes, range)
    }

    /// `base` with the changes. Its blocks are stored once `uploads` have finished.
    pub async fn apply(
        &mut self,
        base: &Arc<Content>,
        stamp: u64,
        dblocks: &Arc<Dblocks>,
        uploads: &Uploads,
    ) -> Result<Content> {
        let size = self.size(base);
        if size <= INLINE_BYTES {
            let spans = self.view(base, 0..size, usize::MAX).data(dblocks, usize::MAX).await?;
            let end = spans.last().map_or(0, |span| span.range.end);
            let bytes = Bytes::copy_from_slice(&assemble(dblocks, spans, 0..end, false).await?);
            return Ok(Content {
                stamp,
                size,
                data: patches::encrypt(Data::Inline(bytes), &dblocks.packing)?,
            });
        }
        // What a file is closed with may stay for good, and takes more room in records than in blocks.
        let room = if self.is_last { INLINE_BYTES } else { PATCH_BYTES };
        if self.spans.memory_bytes() as u64 > PATCH_BYTES {
            // Once, however often this is laid over another content.
            self.seal(dblocks, uploads).await?;
        }
        let spans = patches::spans(base, &dblocks.packing)?
            .into_iter()
            .chain(self.spans.iter().cloned())
            .collect();
        let mut all = Self { spans, ..Self::default() };
        let root = base.root().cloned().unwrap_or(Node::empty(0));
        if let Some(patches) = patches::of(&all.spans, &root, room).filter(|it| !it.is_empty()) {
            let data = patches::encrypt(Data::Patched(root, patches), &dblocks.packing)?;
            return Ok(Content { stamp, size, data });
        }
        all.seal(dblocks, uploads).await?;
        let root = Rewrite { dblocks, uploads, changes: &all.spans, size }.root(root).await?;
        Ok(Content { stamp, size, data: Data::Tree(root) })
    }
}
