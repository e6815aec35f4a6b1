//! Deciding when a volume's garbage is worth a collection before the periodic one.
//!
//! A collection reads every iblock and lists every block, so its cost grows with the number of both, which
//! are its *items*. It is due once the estimated garbage outweighs that cost, and the more so the sooner.

use std::time::Duration;

use weftfs_kv_client::{Record, RecordStore, Space};

use crate::data::garbage;
use crate::error::Result;
use crate::format::{CHUNK, Collected, Fence, Phase, keys, parse};
use crate::metadata::get;

/// The garbage that pays for collecting an empty volume, and for each item.
const BASE_COST_BYTES: u64 = 2 << 20;
const ITEM_COST_BYTES: u64 = 64;
/// The pause between two collections for each item. It is about ten times what the item takes.
const ITEM_PAUSE_MICROS: u64 = 50;
/// The rest of the pause is this, divided by how many times the garbage pays for the collection.
const PAUSE_AT_COST_SECS: u64 = 128;
const PAUSE_SECS: std::ops::Range<u64> = 2..30;
/// Garbage is worth any cost once it is one part in this of the free space, and a volume is filling
/// once its free space is one part in this of the used.
const SCARCITY: u64 = 8;
/// The least pause after a collection that spared recent blocks, as the next may have to as well.
const PAUSE_AFTER_GRACE: Duration = Duration::from_secs(45);
/// How long a collection may take to set its first fence, and to wait for mounts.
const FENCING_TIME: Duration = Duration::from_secs(10);
const PINNING_TIME: Duration = Duration::from_mins(4);

/// What a volume's records say of its garbage. Reading them takes one message for each partition.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Backlog {
    /// The estimate of what has become garbage since the last collection without a grace began.
    pub garbage_bytes: u64,
    last: Option<Collected>,
    fence: Fence,
}

/// How large a volume is. Reading it takes a report from each node.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Size {
    pub space: Space,
    pub inodes: u64,
}

impl Size {
    pub async fn read(space: Space, records: &dyn RecordStore) -> Result<Self> {
        let counters: Vec<_> = (0..records.partitions()).map(keys::inode_count).collect();
        let counts = records.get(&counters).await?;
        let inodes = counts.iter().flatten().map(Record::counter).fold(0, i64::saturating_add);
        Ok(Self { space, inodes: inodes.max(0) as u64 })
    }
}

impl Backlog {
    pub async fn read(records: &dyn RecordStore) -> Result<Self> {
        let [last, fence] = get(records, [keys::collected(), keys::fence(0)]).await?;
        let last = parse::<Collected>(last)?.map(|it| it.value);
        let counted = garbage::total(records).await?;
        let garbage_bytes = counted.wrapping_sub(last.map_or(0, |it| it.garbage)).max(0) as u64;
        let fence = parse::<Fence>(fence)?.map(|it| it.value).unwrap_or_default();
        Ok(Self { garbage_bytes, last, fence })
    }

    /// Whether to collect now, `age` after the collection with `epoch` began.
    pub fn is_due(&self, Size { space, inodes }: Size, epoch: u64, age: Duration) -> bool {
        let items = inodes.saturating_add(space.used_bytes / CHUNK);
        let cost_bytes = items
            .saturating_mul(ITEM_COST_BYTES)
            .saturating_add(BASE_COST_BYTES)
            .min(space.free_bytes / SCARCITY + 1);
        // This finds the garbage that nobody has counted, each time that the free space halves.
        let is_filling = space.free_bytes < space.used_bytes / SCARCITY
            && self.last.is_none_or(|it| space.free_bytes < it.free_bytes / 2);
        let secs = match self.garbage_bytes {
            bytes if bytes >= cost_bytes => PAUSE_AT_COST_SECS.saturating_mul(cost_bytes) / bytes,
            _ if is_filling => 0,
            _ => return false,
        };
        // A new collection would overtake one that is running.
        let least = match self.fence {
            Fence { phase: Phase::Marking | Phase::Pinning, .. } => PINNING_TIME,
            _ if self.last.is_some_and(|it| it.had_grace) => PAUSE_AFTER_GRACE,
            fence if fence.epoch < epoch => FENCING_TIME,
            _ => Duration::ZERO,
        };
        let pause = Duration::from_secs(secs.clamp(PAUSE_SECS.start, PAUSE_SECS.end)).max(least);
        age >= pause + Duration::from_micros(items.saturating_mul(ITEM_PAUSE_MICROS))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const TIB: u64 = 1 << 40;

    fn size(used_bytes: u64, free_bytes: u64, inodes: u64) -> Size {
        Size { space: Space { used_bytes, free_bytes }, inodes }
    }

    fn backlog(garbage_bytes: u64) -> Backlog {
        Backlog { garbage_bytes, ..Backlog::default() }
    }

    /// After how many seconds a collection is due, if that is within an hour.
    fn pause(backlog: Backlog, size: Size) -> Option<u64> {
        (0..3600).find(|secs| backlog.is_due(size, 0, Duration::from_secs(*secs)))
    }

    #[test]
    fn garbage_is_weighed_against_the_cost_of_a_collection() {
        let (small, large) = (size(100 * MIB, TIB, 100), size(10 * TIB, 10 * TIB, 10_000_000));
        let pauses = [0, MIB, 3 * MIB, 64 * MIB, TIB].map(|it| pause(backlog(it), small));
        assert_eq!(pauses, [None, None, Some(31), Some(5), Some(3)]);
        let pauses = [0, 1024 * MIB, TIB].map(|it| pause(backlog(it), large));
        assert_eq!(pauses, [None, None, Some(1027)]);
    }

    #[test]
    fn a_filling_volume_is_collected_each_time_its_free_space_halves() {
        let after = |free_bytes, garbage_bytes| Backlog {
            last: Some(Collected { garbage: 0, free_bytes, had_grace: false }),
            ..backlog(garbage_bytes)
        };
        let filling = size(100 * MIB, 10 * MIB, 1);
        assert_eq!(pause(backlog(0), filling), Some(3));
        assert_eq!(pause(after(30 * MIB, 0), filling), Some(3));
        assert_eq!(pause(after(15 * MIB, 0), filling), None);
        let full = size(100 * MIB, 0, 1);
        assert_eq!([0, 4096].map(|it| pause(after(0, it), full)), [None, Some(3)]);
    }

    #[test]
    fn a_running_collection_gets_time_to_finish() {
        let small = size(0, TIB, 0);
        let marking = Fence { phase: Phase::Marking, ..Fence::default() };
        assert_eq!(pause(Backlog { fence: marking, ..backlog(TIB) }, small), Some(240));
        let is_due = |epoch| backlog(TIB).is_due(small, epoch, Duration::from_secs(5));
        assert!(is_due(0) && !is_due(1));
    }
}
