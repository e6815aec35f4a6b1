//! What clients ask of a group, and what it answers.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::leases::{Grant, Holder, Leased, Tenure};
use crate::past::{Life, PastChange, PastQuery, Place};
use crate::{Batch, MAX_KEY_BYTES, Mutation, NodeId, Page, Record};

pub(crate) const MAX_QUERY_KEYS: usize = 512;

/// Names a command among all that a group ever sees, so that a retry is applied once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct CommandId {
    pub client: u64,
    pub sequence: u64,
}

/// A batch that spans partitions is named after the command that decides it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct TxnId {
    pub primary: u16,
    pub decision: CommandId,
}

/// One entry of a group's log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Command {
    pub id: CommandId,
    /// The client waits for none of its commands before this one.
    pub floor: u64,
    /// A log index that the client had seen applied before it made this command.
    pub since: u64,
    /// This client's decisions that every participant has carried out, which need not be kept.
    pub finished: Vec<u64>,
    pub action: Action,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Action {
    /// A batch within one partition.
    Commit(Batch),
    /// A secondary's share of a wider batch: check it, and lock its keys.
    Prepare(TxnId, Batch),
    /// The primary's share. Applying it commits the whole.
    Decide(Batch),
    /// Carry out or drop a prepared share.
    Finish { txn: TxnId, commit: bool },
    /// Ask the primary whether a batch committed, and if not, see to it that it never does.
    Settle(CommandId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Verdict {
    Applied,
    Conflict,
    /// A prepared batch holds one of the keys.
    Blocked(TxnId),
    /// Someone settled the batch before it was decided.
    Aborted,
    /// The group can't tell whether it has seen this command before, and did not apply it now.
    Expired,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Query {
    Get(Vec<Bytes>),
    Scan { prefix: Bytes, from: Bytes, limit: u32 },
}

impl Query {
    pub fn is_within_limits(&self) -> bool {
        let fits = |key: &Bytes| key.len() <= MAX_KEY_BYTES;
        match self {
            Self::Get(keys) => keys.len() <= MAX_QUERY_KEYS && keys.iter().all(fits),
            Self::Scan { prefix, from, .. } => fits(prefix) && fits(from),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Operation {
    Read(Query),
    Write(Command),
    /// From this replica's own state, if that has reached `index`. With `needs_leader`, only if
    /// the replica leads or follows one that does.
    ReadLocal {
        query: Query,
        index: u64,
        needs_leader: bool,
    },
    /// Waits a while for changes after a log index.
    Watch {
        prefix: Bytes,
        after: u64,
    },
    /// A read that is leased if it can be.
    Lease(Holder, Query),
    /// Acknowledges so many revocations, and waits a while for more.
    Renew {
        holder: Holder,
        dropped: (Tenure, u64),
    },
    /// Ends the lease. What it covered is still kept track of.
    Surrender(Holder),
    /// A write that revokes nothing from the writer.
    WriteAs(Writer, Command),
    Recall(PastQuery),
}

/// A holder of leases, as it writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Writer {
    pub id: u64,
    /// Whether what it puts and deletes is to be leased to it.
    pub keeps: bool,
}

impl Operation {
    pub fn is_read(&self) -> bool {
        !matches!(self, Self::Write(_) | Self::WriteAs(..))
    }

    /// Whether it may do away with a snapshot or an earlier version.
    pub fn forgets(&self) -> bool {
        let (Self::Write(command) | Self::WriteAs(_, command)) = self else { return false };
        let (Action::Commit(batch) | Action::Prepare(_, batch) | Action::Decide(batch)) =
            &command.action
        else {
            return false;
        };
        let forgets = |change| !matches!(change, PastChange::Cut | PastChange::Time(_));
        batch.mutations.iter().any(|it| matches!(it, Mutation::Past(_, change) if forgets(*change)))
    }

    /// Clients check the limits first, so only a faulty one fails this.
    pub fn is_within_limits(&self) -> bool {
        match self {
            Self::Read(query) | Self::ReadLocal { query, .. } | Self::Lease(_, query) => {
                query.is_within_limits()
            }
            Self::Renew { .. } | Self::Surrender(_) => true,
            Self::Recall(query) => query.is_within_limits(),
            Self::Watch { prefix, .. } => prefix.len() <= MAX_KEY_BYTES,
            Self::Write(command) | Self::WriteAs(_, command) => {
                let batch_fits = match &command.action {
                    Action::Commit(batch) | Action::Prepare(_, batch) | Action::Decide(batch) => {
                        batch.check_limits().is_ok()
                    }
                    Action::Finish { .. } | Action::Settle(_) => true,
                };
                batch_fits && command.finished.len() <= MAX_QUERY_KEYS
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Answer {
    /// For the first keys asked for: at least one, and all unless the values are large. This and a
    /// page come with the log index of the state that was read.
    Values(Vec<Option<Record>>, u64),
    Page(Page, u64),
    /// A prepared batch may have changed what was to be read.
    Blocked(TxnId),
    /// A command's result, and the log index at which it was reached.
    Done(Verdict, u64),
    /// Nothing was done. Try this node, if one is named.
    NotLeader(Option<NodeId>),
    /// The node stopped leading after it took the request. A command may yet be applied.
    Deposed,
    /// All that there are up to a log index.
    Changes(Vec<Changed>, u64),
    /// Some of the changes asked for are no longer kept, or there is no such lease or snapshot.
    Forgotten,
    Granted(Grant, Leased),
    /// With where the next page starts.
    Lives(Vec<Life>, Option<Place>),
    /// As [`Self::Changes`], with whether the log goes on.
    Announced {
        changes: Vec<Changed>,
        through: u64,
        more: bool,
    },
}

/// A record's new value, or that it has none, and the log index of the write.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Changed {
    pub index: u64,
    pub name: Bytes,
    pub value: Option<Bytes>,
}
