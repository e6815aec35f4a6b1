//! The client's side of blocks: coding, storing, reading and repairing them.
//!
//! A **piece** is what one node holds of a block: a **fragment** of its code, or a complete **copy**
//! where too few nodes were up for the fragments.

mod inventory;
mod placement;
mod put;
mod read;
mod space;

use weftfs_kv_core::ids::VolumeId;
use weftfs_kv_core::{Error, VolumeInfo};

pub use self::inventory::{BlockStatus, PieceStatus};
pub(crate) use self::space::deduplicated_bytes;
use crate::router::Router;

/// The operations on one volume's blocks, with the timeout of one router.
#[derive(Clone, Copy)]
pub struct Blocks<'a> {
    pub(crate) router: &'a Router,
    pub(crate) id: VolumeId,
    pub(crate) info: &'a VolumeInfo,
}

impl Blocks<'_> {
    /// The error for a volume that the map no longer has.
    pub(crate) fn deleted(self) -> Error {
        Error::NoSuchVolume(self.info.name.clone())
    }
}
