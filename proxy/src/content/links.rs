//! The blocks that a content refers to, and going through all that lie beneath them.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use weftfs_kvstore::{Block, BlockRef};

use super::index::MAX_LEVEL;
use super::{Content, Node};
use crate::dblocks::Dblocks;
use crate::error::Result;
use crate::format::{Stored, decode};

const LEAVES_AT_ONCE: usize = 8;
const BLOCKS_AT_ONCE: usize = 4;

/// A reference to a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Link {
    pub block: BlockRef,
    /// That of an index block. `None` for a dblock.
    pub level: Option<u8>,
}

impl Stored for Vec<Link> {
    const WHAT: &str = "a list of blocks to keep";
}

impl Content {
    /// Those in the iblock itself.
    pub fn links(&self) -> Vec<Link> {
        self.root().map(Node::links).unwrap_or_default()
    }
}

impl Node {
    fn links(&self) -> Vec<Link> {
        let mut links: Vec<_> = match self {
            Self::Leaf(extents) => {
                extents.iter().map(|it| Link { block: it.block.stored, level: None }).collect()
            }
            Self::Branch { level, children } => {
                let level = Some(level.saturating_sub(1));
                children.iter().map(|it| Link { block: it.block, level }).collect()
            }
        };
        links.dedup();
        links
    }
}

impl Link {
    /// What an index block refers to.
    pub async fn beneath(self, dblocks: &Dblocks) -> Result<Vec<Self>> {
        let Some(level) = self.level else { return Ok(Vec::new()) };
        let node: Node = decode(&dblocks.read(self.block, 0..self.block.len, true).await?)?;
        let is_leaf = matches!(node, Node::Leaf(_));
        let is_sound = node.level() == level && level < MAX_LEVEL && is_leaf == (level == 0);
        is_sound
            .then(|| node.links())
            .ok_or_else(|| crate::Error::Damaged(format!("index block {}", self.block.hash)))
    }
}

/// Shows `visit` each of `links` and all beneath them. `excuse` says whether an index block that
/// can't be read may be passed over.
pub(crate) fn walk<'a>(
    dblocks: &'a Dblocks,
    links: Vec<Link>,
    visit: &'a (dyn Fn(BlockRef) + Sync),
    excuse: fn(&crate::Error) -> bool,
) -> BoxFuture<'a, Result<()>> {
    links.iter().for_each(|link| visit(link.block));
    let at_once = if links.iter().any(|it| it.level > Some(0)) { 1 } else { LEAVES_AT_ONCE };
    let descend = move |link: Link| async move {
        match link.beneath(dblocks).await {
            Err(error) if excuse(&error) => Ok(()),
            links => walk(dblocks, links?, visit, excuse).await,
        }
    };
    let indexes = links.into_iter().filter(|link| link.level.is_some());
    stream::iter(indexes).map(descend).buffer_unordered(at_once).try_collect().boxed()
}

/// Reads and stores again all that `links` lead to, but for what is also among `safe`, or in the same
/// place beneath it. It fails if a block is gone.
pub(crate) fn restore(
    dblocks: &Arc<Dblocks>,
    links: Vec<Link>,
    safe: Vec<Link>,
) -> BoxFuture<'_, Result<()>> {
    async move {
        let mut again = Vec::new();
        for (at, link) in links.iter().enumerate().filter(|(_, link)| !safe.contains(link)) {
            let twin = safe.get(at).filter(|twin| twin.level == link.level);
            let safe = match twin {
                Some(twin) => twin.beneath(dblocks).await?,
                None => safe.clone(),
            };
            restore(dblocks, link.beneath(dblocks).await?, safe).await?;
            again.push(link.block);
        }
        let store = |block: BlockRef| async move {
            let bytes = dblocks.read(block, 0..block.len, false).await?;
            Ok(dblocks.store.put(&Block::new(bytes)?).await?)
        };
        stream::iter(again).map(store).buffer_unordered(BLOCKS_AT_ONCE).try_collect().await
    }
    .boxed()
}
