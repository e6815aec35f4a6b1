//! Where a file's bytes are.

use std::ops::Range;
use std::sync::Arc;

use weftfs_kv_client::{BlockRef, BlockStatus};

use crate::data::{Dblocks, Source, View};
use crate::error::Result;
use crate::format::Content;
use crate::store::Store;

const EXTENTS_AT_ONCE: usize = 256;

/// A run of a file's bytes that are in one place.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Extent {
    /// Which bytes.
    pub range: Range<u64>,
    /// `None` if they are in the iblock.
    pub block: Option<(BlockRef, BlockStatus)>,
}

/// Shows `visit` each extent of a file's committed content, in order. Holes have none.
pub(crate) async fn visit_extents(
    content: Arc<Content>,
    dblocks: &Dblocks,
    store: &dyn Store,
    mut visit: impl FnMut(Extent),
) -> Result<()> {
    let mut from = 0;
    while from < content.size {
        let mut view = View::of(content.clone(), from..content.size);
        let spans = view.data(dblocks, EXTENTS_AT_ONCE).await?;
        let block = |source: &Source| {
            if let Source::Block { block, .. } = source { Some(block.stored) } else { None }
        };
        let blocks: Vec<_> = spans.iter().filter_map(|span| block(&span.source)).collect();
        let mut found = store.locate(&blocks, false).await?.into_iter();
        for span in spans {
            let block = block(&span.source).and_then(|block| Some((block, found.next()?)));
            visit(Extent { range: span.range, block });
        }
        from = view.range.end;
    }
    Ok(())
}
