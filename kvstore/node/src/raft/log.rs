//! A group's Raft log in memory, and the records from which it is rebuilt after a restart.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use weftfs_kv_core::NodeError;
use weftfs_kv_core::encoding::decode;
use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::wire::replication::{Entry, MAX_NUMBER, Position};

use super::membership::Membership;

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
    /// Empties the group's log. The engine durably holds everything up to this position.
    Base(GroupId, Position),
    /// Padding, which only release 0.1.0 writes.
    Idle,
    /// The first record of a rewritten log file: the number of frames in all earlier files.
    EarlierFrames(u64),
}

impl LogRecord {
    /// Whether its terms and indexes are small enough not to overflow later.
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

/// One group's log and vote. The commit index is not stored: a restarted replica starts from what it has
/// applied or can infer from its membership entries, and learns the rest from the leader.
#[derive(Debug, Default)]
pub(super) struct Log {
    pub term: u64,
    /// The node that has this replica's vote in `term`, or zero.
    pub vote: u64,
    /// The membership as of `applied`.
    pub membership: Membership,
    pub applied: Position,
    pub base: Position,
    pub entries: VecDeque<Entry>,
}

impl Log {
    /// Aligns the log with the engine at startup. Returns true if the log had to be emptied, which happens
    /// after a crash between adopting a snapshot and logging that.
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
            (self.term, self.vote) = (applied.term, 0);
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

    /// Whether the log holds more than a vote.
    pub fn is_used(&self) -> bool {
        self.last() > 0
    }

    fn memberships(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        self.entries.iter().filter(|entry| entry.is_membership)
    }

    /// The map version of the last membership entry, committed or not.
    pub fn newest_map_version(&self) -> u64 {
        let last =
            self.memberships().next_back().and_then(|entry| decode::<Membership>(&entry.data));
        last.map_or(0, |it| it.map_version).max(self.membership.map_version)
    }

    /// The highest index known to be committed. A membership is proposed only once the previous one is
    /// committed, which keeps a restarted replica from campaigning with one that is two changes old.
    pub fn known_commit(&self) -> u64 {
        self.memberships().nth_back(1).map_or(0, |entry| entry.at.index).max(self.applied.index)
    }

    pub fn last(&self) -> u64 {
        self.base.index + self.entries.len() as u64
    }

    pub fn term_at(&self, index: u64) -> Option<u64> {
        match index.checked_sub(self.base.index)? {
            0 => Some(self.base.term),
            offset => Some(self.entries.get(offset as usize - 1)?.at.term),
        }
    }
}
