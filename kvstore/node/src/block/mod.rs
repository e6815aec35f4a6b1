//! The node's side of the block store. A **piece** is one fragment of a block, or a complete copy of it.
//! Pieces are appended to **segment** files, and are indexed in the engine.

mod compaction;
mod pieces;
pub(crate) mod segments;
pub(crate) mod store;

pub(crate) use pieces::{Pieces, is_damage};
pub(crate) use store::{DeleteRule, PieceStore, Put};
