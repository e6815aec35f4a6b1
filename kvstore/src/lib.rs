//! The weftfs cluster: immutable, erasure-coded blocks and small, versioned records.
//!
//! A [`Client`] reaches the cluster that a [`ClusterFile`] names. It opens a [`Keyspace`] of plain
//! keys and values, or a [`Volume`], which is a [`BlockStore`] and a [`RecordStore`]. A [`Node`] is
//! one member of the cluster. Nothing here knows of files.
//!
//! This crate has no code. It lists the stable names of `weftfs-kv-core`, `weftfs-kv-client` and
//! `weftfs-kv-node`.

pub use weftfs_kv_client::{
    Announcement, BlockStatus, CacheGrant, Change, Client, ClusterStatus, Collection,
    CredentialInfo, Cursor, Expected, Feed, Footprint, Keyspace, KeyspaceStatus, Leases, Listing,
    NewNode, NodeStatus, PieceStatus, ProxiedClient, Reach, SnapshotValues, Swept, Volume,
    VolumeStatus, Watch, Worker, WorkerContext, WorkerError,
};
pub use weftfs_kv_core::{
    Access, Address, Batch, Block, BlockHash, BlockRef, BlockStore, ClusterFile, Code, Condition,
    Consistency, EngineKind, Error, Failures, Key, KeyspaceInfo, Labels, MAX_BATCH_BYTES,
    MAX_BLOCK_BYTES, MAX_KEY_BYTES, MAX_KEYSPACE_VALUE_BYTES, MAX_VALUE_BYTES, Mutation, NodeError,
    NodeId, NodeState, Outcome, Page, PlacementRule, Protocol, Quorums, Record, RecordStore,
    RegisterCode, Release, Retention, ScrubStatus, Settings, Space, Succession, Unit, Version,
    VolumeInfo, WorkerStatus, check_cpu,
};
#[doc(hidden)]
pub use weftfs_kv_core::{net, platform, plural};
pub use weftfs_kv_node::Node;
#[cfg(fuzzing)]
pub use weftfs_kv_node::fuzz;

// The names that release 0.1.0 used for some of the types above.
#[doc(hidden)]
pub use self::{
    CacheGrant as Loan, NodeState as Standing, PlacementRule as Siting, ProxiedClient as Guest,
    SnapshotValues as Kept, Worker as Chore, WorkerContext as Shift, WorkerError as ChoreError,
    WorkerStatus as ChoreStatus,
};
