//! Reading one partition's registers from the engine.
//!
//! Tombstones are kept apart from the rest, so that a scan never has to step over them.

use std::sync::Arc;

use bytes::Bytes;
use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::wire::eventual::{Answer, Dot, MvRegister, Named, Operation, Received, fill};
use weftfs_kv_core::wire::raft::Query;
use weftfs_kv_core::{NodeError, NodeId};

use crate::engine::keys::KeyKind;
use crate::engine::{Engine, KeyRange, keys, parse};

const MAX_PAGE_REGISTERS: u32 = 4096;

/// Decodes an engine pair of kind `Live` or `Tombstones` into a name and its register.
pub(super) fn named(pair: Result<(Vec<u8>, Vec<u8>), NodeError>) -> Result<Named, NodeError> {
    let (key, value) = pair?;
    Ok((keys::eventual_rest(key), parse(&value)?))
}

pub(crate) struct Storage {
    pub engine: Arc<dyn Engine>,
    pub group: GroupId,
}

impl Storage {
    pub(super) fn key(&self, kind: KeyKind, rest: &[&[u8]]) -> Vec<u8> {
        keys::eventual(kind, self.group, rest)
    }

    /// The ranges of all the partition's keys, except its progress.
    pub(super) fn key_ranges(&self) -> Vec<KeyRange> {
        let kinds = [KeyKind::Live, KeyKind::Tombstones, KeyKind::Digests, KeyKind::Hints];
        kinds.map(|kind| keys::with_prefix(self.key(kind, &[]))).into()
    }

    pub(super) fn register(&self, name: &[u8]) -> Result<MvRegister, NodeError> {
        match self.engine.load(&self.key(KeyKind::Live, &[name]))? {
            Some(register) => Ok(register),
            None => {
                Ok(self.engine.load(&self.key(KeyKind::Tombstones, &[name]))?.unwrap_or_default())
            }
        }
    }

    /// The registers with these names, as many as fit in one frame.
    pub(super) fn registers(
        &self,
        names: impl IntoIterator<Item = Bytes>,
    ) -> Result<Vec<Named>, NodeError> {
        fill(names.into_iter().map(|name| self.register(&name).map(|register| (name, register))))
    }

    /// The registers under `prefix` that have a value, starting at `from`.
    pub(super) fn scan(
        &self,
        prefix: &[u8],
        from: &[u8],
    ) -> impl Iterator<Item = Result<Named, NodeError>> + use<> {
        let end = keys::with_prefix(self.key(KeyKind::Live, &[prefix])).end;
        let pairs = self.engine.scan(self.key(KeyKind::Live, &[prefix, from])..end);
        pairs
            .map(named)
            .filter(|it| it.as_ref().map_or(true, |(_, it)| it.last_written().is_some()))
    }

    /// The registers with a write that `replica` may lack, judging by the stamps that it has `received`.
    pub fn news_for(
        &self,
        replica: NodeId,
        received: Received,
    ) -> impl Iterator<Item = Result<Named, NodeError>> + use<> {
        let kinds = [KeyKind::Live, KeyKind::Tombstones];
        let scans = kinds.map(|kind| self.engine.scan(keys::with_prefix(self.key(kind, &[]))));
        let is_news = move |dot: &Dot| {
            dot.node != replica && received.get(&dot.node).is_none_or(|it| *it < dot.stamp)
        };
        let all = scans.into_iter().flatten().map(named);
        all.filter(move |it| it.as_ref().map_or(true, |(_, it)| it.dots.iter().any(&is_news)))
    }

    /// Answers a read directly from the engine. `None` for an operation that writes.
    pub fn answer(&self, operation: &Operation) -> Option<Result<Answer, NodeError>> {
        match operation {
            Operation::Read(query) => Some(self.read(query)),
            Operation::Digest(name) => Some(self.digest(name)),
            _ => None,
        }
    }

    pub(super) fn digest(&self, name: &[u8]) -> Result<Answer, NodeError> {
        Ok(Answer::Digest(self.register(name)?.digest(name)))
    }

    pub(super) fn read(&self, query: &Query) -> Result<Answer, NodeError> {
        match query {
            Query::Get(names) => {
                let found = self.registers(names.iter().cloned())?;
                Ok(Answer::Registers(found.into_iter().map(|(_, register)| register).collect()))
            }
            Query::Scan { prefix, from, limit } => {
                let mut rest = self.scan(prefix, from);
                let page = fill(rest.by_ref().take(*limit.min(&MAX_PAGE_REGISTERS) as usize))?;
                Ok(Answer::Page(page, rest.next().is_some()))
            }
        }
    }
}
