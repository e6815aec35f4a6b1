//! What the client and the node of a weftfs cluster share: ids, errors, the store traits, coding, the cluster
//! map, every wire message, connections, and the platform layer that the simulator replaces.
//!
//! Programs use the `weftfs-kvstore` crate, which re-exports the names at this crate's root. The modules are
//! public for the client and the node only, and may change in any release.

#![allow(missing_docs, reason = "weftfs-kvstore has the stable names, and they are documented")]

mod address;
pub mod checksum;
pub mod clock;
pub mod cluster_file;
pub mod code;
pub mod encoding;
mod engine_kind;
pub mod error;
pub mod identity;
pub mod ids;
mod limits;
pub mod map;
pub mod net;
pub mod platform;
pub mod plural;
mod protocol;
pub mod quorums;
pub mod register_code;
pub mod release;
mod retention;
pub mod scan;
pub mod sections;
pub mod store;
mod validation;
pub mod value;
pub mod wire;

pub use address::Address;
pub use cluster_file::ClusterFile;
pub use code::Code;
pub use engine_kind::EngineKind;
pub use error::{Error, Failures, NodeError};
pub use identity::Access;
pub use ids::{BlockHash, NodeId};
pub use limits::{
    MAX_BATCH_BYTES, MAX_BLOCK_BYTES, MAX_KEY_BYTES, MAX_KEYSPACE_VALUE_BYTES, MAX_VALUE_BYTES,
};
pub use map::{
    Consistency, Labels, NodeState, PlacementRule, Settings, Succession, Unit, VolumeInfo,
};
pub use protocol::{KeyspaceInfo, Protocol};
pub use quorums::Quorums;
pub use register_code::RegisterCode;
pub use release::Release;
pub use retention::Retention;
pub use store::{
    Batch, Block, BlockRef, BlockStore, Condition, Key, Mutation, Outcome, Page, Record,
    RecordStore, Space, Version,
};
pub use validation::check_cpu;
pub use wire::{ScrubStatus, WorkerStatus};
