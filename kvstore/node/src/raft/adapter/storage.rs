//! A group's log in memory, as the library reads it.

use raft_rs::eraftpb::{self, HardState, Snapshot};
use raft_rs::{GetEntriesContext, RaftState, StorageError};

use super::convert::{conf_state, snapshot_at, unpack_entry};
use crate::raft::log::Log;

impl raft_rs::Storage for Log {
    fn initial_state(&self) -> raft_rs::Result<RaftState> {
        let (term, vote, commit) = (self.term, self.vote, self.known_commit());
        Ok(RaftState::new(
            HardState { term, vote, commit, ..HardState::default() },
            conf_state(&self.membership),
        ))
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft_rs::Result<Vec<eraftpb::Entry>> {
        if low <= self.base.index {
            return Err(StorageError::Compacted.into());
        }
        if high > self.last() + 1 {
            return Err(StorageError::Unavailable.into());
        }
        let offset = |index| (index - self.base.index - 1) as usize;
        let (limit, mut taken) = (max_size.into().unwrap_or(u64::MAX), 0);
        let fitting = self.entries.range(offset(low)..offset(high)).take_while(|entry| {
            let before = taken;
            taken += entry.size_bytes() as u64;
            before == 0 || taken <= limit
        });
        Ok(fitting.cloned().map(unpack_entry).collect())
    }

    fn term(&self, index: u64) -> raft_rs::Result<u64> {
        let missing = if index < self.base.index {
            StorageError::Compacted
        } else {
            StorageError::Unavailable
        };
        self.term_at(index).ok_or(missing.into())
    }

    fn first_index(&self) -> raft_rs::Result<u64> {
        Ok(self.base.index + 1)
    }

    fn last_index(&self) -> raft_rs::Result<u64> {
        Ok(self.last())
    }

    fn snapshot(&self, _: u64, _: u64) -> raft_rs::Result<Snapshot> {
        Ok(snapshot_at(&self.membership, self.applied))
    }
}
