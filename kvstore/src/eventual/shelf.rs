//! Reading one partition's registers from the engine.
//!
//! Tombstones are kept apart from the rest, so that a scan never has to step over them.

use std::sync::Arc;

use bytes::Bytes;

use super::{Answer, Named, Operation, Register, fill};
use crate::NodeError;
use crate::engine::keys::{self, Rack};
use crate::engine::{Engine, KeyRange, parse};
use crate::ids::GroupId;
use crate::records::Query;

const MAX_PAGE_REGISTERS: u32 = 4096;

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
        let named = pairs.map(|pair| -> Result<Named, NodeError> {
            let (key, value) = pair?;
            Ok((keys::eventual_rest(key), parse(&value)?))
        });
        named.filter(|it| it.as_ref().map_or(true, |(_, it)| it.last_written().is_some()))
    }

    /// Those that this replica wrote, and that another may still lack.
    pub fn hinted(&self) -> impl Iterator<Item = Result<Named, NodeError>> {
        self.engine.scan(keys::with_prefix(self.key(Rack::Hints, &[]))).map(|pair| {
            let (_, name) = keys::numbered(keys::eventual_rest(pair?.0))?;
            self.register(&name).map(|register| (name, register))
        })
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
