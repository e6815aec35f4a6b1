//! Estimating how much garbage a volume has, so that a collection can begin when it is worth its cost.
//!
//! Each partition has a counter that only grows. A batch that leaves blocks behind adds their size to it,
//! which takes no message of its own. The count is too high where other files, snapshots or versions share
//! the blocks, and too low for the first release's mounts and for writes that were never committed.
//! No safety rests on it.

use weftfs_kv_client::{Batch, Record, RecordStore};

use crate::Ino;
use crate::error::Result;
use crate::format::{Content, Node, keys};
use crate::store::Store;

/// The most that one batch counts, so that the counters take an age to wrap around.
const MAX_COUNT_BYTES: u64 = 1 << 44;

/// The bytes of a file that are in blocks.
pub(crate) fn block_bytes(content: &Content) -> u64 {
    content.root().map_or(0, Node::allocated)
}

/// Has `batch` count `bytes` of garbage, in the partition of `ino`.
pub(crate) fn count(batch: &mut Batch, ino: Ino, bytes: u64) {
    if bytes > 0 {
        batch.add(keys::garbage(keys::partition(ino)), bytes.min(MAX_COUNT_BYTES) as i64);
    }
}

/// Has `batch` count what putting `new` in the place of `old` leaves behind, after `added_bytes` of
/// blocks were stored or copied for it.
pub(crate) fn count_swap(batch: &mut Batch, ino: Ino, [old, new]: [&Content; 2], added_bytes: u64) {
    let offered = block_bytes(old).saturating_add(added_bytes);
    count(batch, ino, offered.saturating_sub(block_bytes(new)));
}

/// Counts all of the volume's blocks, after a change whose garbage only a collection can find.
pub(crate) async fn count_unknown(store: &dyn Store) -> Result<()> {
    let mut batch = Batch::default();
    count(&mut batch, Ino::ROOT, store.space().await?.used_bytes);
    if !batch.mutations.is_empty() {
        let _ = store.commit(batch).await?;
    }
    Ok(())
}

/// All garbage that has ever been counted. It may wrap around.
pub(crate) async fn total(records: &dyn RecordStore) -> Result<i64> {
    let counters: Vec<_> = (0..records.partitions()).map(keys::garbage).collect();
    let counts = records.get(&counters).await?;
    Ok(counts.iter().flatten().map(Record::counter).fold(0, i64::wrapping_add))
}
