//! The threads that hold a node's blocks, eventual records and registers, and the queues to them.

pub(crate) mod block;
mod checkpoint;
mod event;
pub(crate) mod eventual;
pub(crate) mod register;

use std::sync::Arc;

use weftfs_kv_client::internal::Board;

use self::block::Blocks;
pub(crate) use self::checkpoint::Checkpoint;
pub(crate) use self::event::Event;
use self::eventual::Eventual;
use self::register::Registers;
use crate::engine::Checked;
use crate::marks::Marks;

/// Handles to a node's storage threads and shared state, other than the Raft groups.
#[derive(Clone)]
pub(crate) struct Stores {
    pub engine: Arc<Checked>,
    pub marks: Arc<Marks>,
    pub blocks: Blocks,
    pub eventual: Eventual,
    pub registers: Registers,
    pub checkpoint: Arc<Checkpoint>,
    pub board: Arc<Board>,
}
