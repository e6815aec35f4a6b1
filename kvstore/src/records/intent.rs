//! The locks that a prepared batch holds until it is finished.

use std::collections::BTreeMap;

use super::command::{Query, TxnId};
use crate::past::PastQuery;
use crate::{Batch, Condition, Mutation};

/// One use of a key, or of all keys with a prefix.
#[derive(Clone, Copy)]
enum Access<'a> {
    Read(&'a [u8]),
    ReadPrefix(&'a [u8]),
    Add(&'a [u8]),
    Write(&'a [u8]),
}

impl Access<'_> {
    /// Whether the order of the two uses matters.
    fn clashes(self, other: Self) -> bool {
        use Access::{Add, Read, ReadPrefix, Write};
        match (self, other) {
            (Read(_) | ReadPrefix(_), Read(_) | ReadPrefix(_)) | (Add(_), Add(_)) => false,
            (ReadPrefix(prefix), Add(key) | Write(key))
            | (Add(key) | Write(key), ReadPrefix(prefix)) => key.starts_with(prefix),
            (Read(a) | Add(a) | Write(a), Read(b) | Add(b) | Write(b)) => a == b,
        }
    }
}

fn accesses(batch: &Batch) -> impl Iterator<Item = Access<'_>> {
    let reads = batch.conditions.iter().map(|condition| match condition {
        Condition::Unchanged(key, _) => Access::Read(&key.name),
        Condition::NoneWithPrefix(key) => Access::ReadPrefix(&key.name),
    });
    reads.chain(batch.mutations.iter().map(|mutation| match mutation {
        Mutation::Add(key, _) | Mutation::Announce(key, _) | Mutation::Past(key, _) => {
            Access::Add(&key.name)
        }
        Mutation::Put(key, _) | Mutation::Delete(key) | Mutation::Discard(key, _) => {
            Access::Write(&key.name)
        }
    }))
}

#[derive(Debug, Default)]
pub(super) struct Intents(pub BTreeMap<TxnId, Batch>);

impl Intents {
    pub fn blocking_batch(&self, batch: &Batch) -> Option<TxnId> {
        let cutting = || self.find(|_, it| !batch.mutations.is_empty() && it.cuts());
        cutting().or_else(|| accesses(batch).find_map(|access| self.blocking(access)))
    }

    pub fn blocking_recall(&self, query: &PastQuery) -> Option<TxnId> {
        let changes_cuts = |it: &Mutation| matches!(it, Mutation::Past(..));
        self.find(|txn, batch| match query {
            PastQuery::Settled(own) => txn != own,
            PastQuery::Announced(_) => false,
            _ => batch.mutations.iter().any(changes_cuts),
        })
    }

    fn find(&self, is_it: impl Fn(&TxnId, &Batch) -> bool) -> Option<TxnId> {
        self.0.iter().find(|(txn, batch)| is_it(txn, batch)).map(|(txn, _)| *txn)
    }

    pub fn blocking_query(&self, query: &Query) -> Option<TxnId> {
        match query {
            Query::Get(keys) => keys.iter().find_map(|key| self.blocking(Access::Read(key))),
            Query::Scan { prefix, .. } => self.blocking(Access::ReadPrefix(prefix)),
        }
    }

    fn blocking(&self, access: Access<'_>) -> Option<TxnId> {
        self.find(|_, batch| accesses(batch).any(|held| held.clashes(access)))
    }
}
