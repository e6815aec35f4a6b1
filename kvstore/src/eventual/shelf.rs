//! Reading one partition's registers from the engine.
//!
//! Tombstones are kept apart from the rest, so that a scan never has to step over them.

use std::sync::Arc;

use bytes::Bytes;

use super::register::Slot;
use super::{Answer, Named, Operation, Received, Register, fill};
use crate::engine::keys::{self, Rack};
use crate::engine::{Engine, KeyRange, parse};
use crate::ids::GroupId;
use crate::records::Query;
use crate::{NodeError, NodeId};

const MAX_PAGE_REGISTERS: u32 = 4096;

/// A pair of the racks that hold registers.
pub(super) fn named(pair: Result<(Vec<u8>, Vec<u8>), NodeError>) -> Result<Named, NodeError> {
    let (key, value) = pair?;
    Ok((keys::eventual_rest(key), parse(&value)?))
}

pub(crate) struct Shelf {
    pub engine: Arc<dyn Engine>,
    pub group: GroupId,
}

impl Shelf {
    pub(super) fn key(&self, rack: Rack, rest: &[&[u8]]) -> Vec<u8> {
        keys::eventual(rack, self.group, rest)
    }

    /// All its keys but that of its progress.
    pub(super) fn racks(&self) -> Vec<KeyRange> {
        let racks = [Rack::Live, Rack::Tombstones, Rack::Digests, Rack::Hints];
        racks.map(|rack| keys::with_prefix(self.key(rack, &[]))).into()
    }

    pub(super) fn register(&self, name: &[u8]) -> Result<Register, NodeError> {
        match self.engine.load(&self.key(Rack::Live, &[name]))? {
            Some(register) => Ok(register),
            None => Ok(self.engine.load(&self.key(Rack::Tombstones, &[name]))?.unwrap_or_default()),
        }
    }

    /// As many as fit in one frame.
    pub(super) fn registers(
        &self,
        names: impl IntoIterator<Item = Bytes>,
    ) -> Result<Vec<Named>, NodeError> {
        fill(names.into_iter().map(|name| self.register(&name).map(|register| (name, register))))
    }

    /// Those that have a value.
    pub(super) fn scan(
        &self,
        prefix: &[u8],
        from: &[u8],
    ) -> impl Iterator<Item = Result<Named, NodeError>> + use<> {
        let end = keys::with_prefix(self.key(Rack::Live, &[prefix])).end;
        let pairs = self.engine.scan(self.key(Rack::Live, &[prefix, from])..end);
        pairs
            .map(named)
            .filter(|it| it.as_ref().map_or(true, |(_, it)| it.last_written().is_some()))
    }

    /// The registers with a write that `replica` may lack, by what it has `received`.
    pub fn news_for(
        &self,
        replica: NodeId,
        received: Received,
    ) -> impl Iterator<Item = Result<Named, NodeError>> + use<> {
        let racks = [Rack::Live, Rack::Tombstones];
        let scans = racks.map(|rack| self.engine.scan(keys::with_prefix(self.key(rack, &[]))));
        let is_news = move |slot: &Slot| {
            slot.node != replica && received.get(&slot.node).is_none_or(|it| *it < slot.stamp)
        };
        let all = scans.into_iter().flatten().map(named);
        all.filter(move |it| it.as_ref().map_or(true, |(_, it)| it.slots.iter().any(&is_news)))
    }

    /// `None` for an operation that writes.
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
