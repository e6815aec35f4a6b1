//! A group's Raft log in memory, and the records from which it is rebuilt after a restart.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use raft::eraftpb::{self, EntryType, HardState, Snapshot};
use raft::{GetEntriesContext, RaftState, StorageError};
use serde::{Deserialize, Serialize};

use super::message::MAX_NUMBER;
use super::roster::Roster;
use crate::NodeError;
use crate::encoding::decode;
use crate::ids::GroupId;
use crate::map::ClusterMap;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Position {
    pub index: u64,
    pub term: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub at: Position,
    /// A command, a [`Roster`], or nothing in the first entry of a term.
    pub data: Bytes,
    pub is_roster: bool,
}

impl Entry {
    /// What the entry costs in memory.
    pub fn size_bytes(&self) -> usize {
        self.data.len() + 2 * size_of::<Self>()
    }
}

impl From<eraftpb::Entry> for Entry {
    fn from(entry: eraftpb::Entry) -> Self {
        let is_roster = entry.entry_type == EntryType::EntryConfChange;
        let data = if is_roster { entry.context } else { entry.data };
        Self { at: Position { index: entry.index, term: entry.term }, data, is_roster }
    }
}

impl From<Entry> for eraftpb::Entry {
    fn from(Entry { at, data, is_roster }: Entry) -> Self {
        let placed = Self { index: at.index, term: at.term, ..Self::default() };
        match is_roster {
            true => Self { entry_type: EntryType::EntryConfChange, context: data, ..placed },
            false => Self { data, ..placed },
        }
    }
}

/// One record of the log file that all groups share.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum LogRecord {
    Map(Arc<ClusterMap>),
    Vote {
        group: GroupId,
        term: u64,
        vote: u64,
    },
    /// Replaces any entries from the first one's index on.
    Entries(GroupId, Vec<Entry>),
    /// Empties the group's log. The engine durably holds all up to here.
    Base(GroupId, Position),
    /// Padding, which only release 0.1.0 writes.
    Idle,
    /// Begins a file that replaces another: how many frames came before it.
    EarlierFrames(u64),
}

impl LogRecord {
    /// Whether there is room to count on from its numbers.
    fn is_sound(&self) -> bool {
        let fits = |at: &Position| at.index.max(at.term) <= MAX_NUMBER;
        match self {
            Self::Vote { term, .. } => *term <= MAX_NUMBER,
            Self::Base(_, base) => fits(base),
            Self::Entries(_, entries) => entries.iter().all(|entry| fits(&entry.at)),
            Self::Map(_) | Self::Idle | Self::EarlierFrames(_) => true,
        }
    }
}

/// What the log file held at start.
#[derive(Default)]
pub(crate) struct Recovered {
    pub(super) map: Option<Arc<ClusterMap>>,
    pub(super) logs: BTreeMap<GroupId, Log>,
    pub(super) size_bytes: usize,
}

impl Recovered {
    pub fn map(&self) -> Option<&ClusterMap> {
        self.map.as_deref()
    }

    pub fn replay(&mut self, record: LogRecord) -> Result<(), NodeError> {
        if !record.is_sound() {
            return Err(NodeError::Damaged("a term or an index in the Raft log".to_owned()));
        }
        match record {
            LogRecord::Map(map) => self.map = Some(map),
            LogRecord::Idle | LogRecord::EarlierFrames(_) => {}
            LogRecord::Vote { group, term, vote } => {
                let log = self.logs.entry(group).or_default();
                (log.term, log.vote) = (term, vote);
            }
            LogRecord::Base(group, base) => self.logs.entry(group).or_default().reset(base),
            LogRecord::Entries(group, entries) => {
                self.size_bytes += entries.iter().map(Entry::size_bytes).sum::<usize>();
                self.logs.entry(group).or_default().append(group, &entries)?;
            }
        }
        Ok(())
    }
}

/// The commit index is not stored: a restarted replica starts from what it has applied or can
/// tell from its rosters, and learns the rest from the leader.
#[derive(Debug, Default)]
pub(super) struct Log {
    pub term: u64,
    pub vote: u64,
    /// As of `applied`.
    pub roster: Roster,
    pub applied: Position,
    base: Position,
    entries: VecDeque<Entry>,
}

impl Log {
    /// Lines the log up with the engine at start. Returns true if it had to be emptied, which is
    /// when a crash came between adopting a snapshot and logging that.
    pub fn resume(&mut self, group: GroupId, applied: Position) -> Result<bool, NodeError> {
        if applied.index < self.base.index {
            return Err(NodeError::Damaged(format!("the record engine's copy of {group}")));
        }
        self.applied = applied;
        if self.term_at(applied.index) == Some(applied.term) {
            return Ok(false);
        }
        self.reset(applied);
        if self.term < applied.term {
            (self.term, self.vote) = (applied.term, raft::INVALID_ID);
        }
        Ok(true)
    }

    pub fn reset(&mut self, base: Position) {
        self.base = base;
        self.entries.clear();
    }

    pub fn append(&mut self, group: GroupId, entries: &[Entry]) -> Result<(), NodeError> {
        for entry in entries {
            if !(self.base.index + 1..=self.last() + 1).contains(&entry.at.index) {
                return Err(NodeError::Damaged(format!("the Raft log of {group}")));
            }
            self.entries.truncate((entry.at.index - self.base.index - 1) as usize);
            self.entries.push_back(entry.clone());
        }
        Ok(())
    }

    pub fn size_bytes(&self) -> usize {
        self.entries.iter().map(Entry::size_bytes).sum()
    }

    /// Drops applied entries until no more than `keep_bytes` are left.
    pub fn compact(&mut self, keep_bytes: usize) {
        let mut size = self.size_bytes();
        let applied = self.applied.index;
        while let Some(entry) =
            self.entries.pop_front_if(|entry| size > keep_bytes && entry.at.index <= applied)
        {
            size -= entry.size_bytes();
            self.base = entry.at;
        }
    }

    /// Records that rebuild this log.
    pub fn records(&self, group: GroupId) -> [LogRecord; 3] {
        [
            LogRecord::Vote { group, term: self.term, vote: self.vote },
            LogRecord::Base(group, self.base),
            LogRecord::Entries(group, self.entries.iter().cloned().collect()),
        ]
    }

    /// Whether it has anything but a vote.
    pub fn is_used(&self) -> bool {
        self.last() > 0
    }

    fn rosters(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        self.entries.iter().filter(|entry| entry.is_roster)
    }

    /// The version of the map that the last roster follows, committed or not.
    pub fn newest_map_version(&self) -> u64 {
        let last = self.rosters().next_back().and_then(|entry| decode::<Roster>(&entry.data));
        last.map_or(0, |it| it.map_version).max(self.roster.map_version)
    }

    /// A roster is proposed only when the one before it is committed. Knowing that keeps a restarted
    /// replica from standing for election with one that is two changes old.
    fn known_commit(&self) -> u64 {
        self.rosters().nth_back(1).map_or(0, |entry| entry.at.index).max(self.applied.index)
    }

    fn last(&self) -> u64 {
        self.base.index + self.entries.len() as u64
    }

    fn term_at(&self, index: u64) -> Option<u64> {
        match index.checked_sub(self.base.index)? {
            0 => Some(self.base.term),
            offset => Some(self.entries.get(offset as usize - 1)?.at.term),
        }
    }
}

impl raft::Storage for Log {
    fn initial_state(&self) -> raft::Result<RaftState> {
        let (term, vote, commit) = (self.term, self.vote, self.known_commit());
        Ok(RaftState::new(
            HardState { term, vote, commit, ..HardState::default() },
            self.roster.conf_state(),
        ))
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<eraftpb::Entry>> {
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
        Ok(fitting.cloned().map(Into::into).collect())
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        let missing = if index < self.base.index {
            StorageError::Compacted
        } else {
            StorageError::Unavailable
        };
        self.term_at(index).ok_or(missing.into())
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.base.index + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.last())
    }

    fn snapshot(&self, _: u64, _: u64) -> raft::Result<Snapshot> {
        Ok(self.roster.snapshot_at(self.applied))
    }
}
