//! The weftfs cluster: immutable, erasure-coded blocks and small, versioned records.
//!
//! A [`Client`] reaches the cluster that a [`ClusterFile`] names. It opens a [`Keyspace`] of plain
//! keys and values, or a [`Volume`], which is a [`BlockStore`] and a [`RecordStore`]. A [`Node`] is
//! one member of the cluster. Nothing here knows of files.

mod checksum;
mod client;
mod clock;
mod cluster_file;
mod code;
mod disk;
mod encoding;
mod engine;
mod error;
mod eventual;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod gossip;
mod identity;
mod ids;
mod map;
#[doc(hidden)]
pub mod net;
mod node;
mod past;
#[doc(hidden)]
pub mod platform;
mod progress;
mod protocol;
mod quorums;
mod records;
mod registers;
mod release;
mod sections;
mod store;
mod value;
mod wire;
#[cfg(test)]
mod wire_vectors;

pub use client::{
    Announcement, BlockStatus, Change, Client, ClusterStatus, Collection, CredentialInfo, Cursor,
    Expected, Feed, Footprint, Kept, Keyspace, KeyspaceStatus, Leases, Listing, Loan, NewNode,
    NodeStatus, PieceStatus, Reach, Swept, Volume, VolumeStatus, Watch,
};
pub use cluster_file::ClusterFile;
pub use code::{Code, check_cpu};
pub use engine::EngineKind;
pub use error::{Error, Failures, NodeError};
pub use identity::Access;
pub use ids::{BlockHash, NodeId};
pub use map::{Consistency, Labels, Settings, Siting, Standing, Succession, Unit, VolumeInfo};
pub use node::{Chore, ChoreError, ChoreStatus, Guest, Node, ScrubStatus, Shift};
pub use past::Retention;
pub use protocol::{KeyspaceInfo, Protocol};
pub use quorums::Quorums;
pub use registers::RegisterCode;
pub use release::Release;
pub use store::{
    Batch, Block, BlockRef, BlockStore, Condition, Key, MAX_BATCH_BYTES, MAX_BLOCK_BYTES,
    MAX_KEY_BYTES, MAX_KEYSPACE_VALUE_BYTES, MAX_VALUE_BYTES, Mutation, Outcome, Page, Record,
    RecordStore, Space, Version,
};
