//! A replica's part in sending or taking a snapshot.

use weftfs_kv_core::wire::replication::{Chunk, GroupMessage, MAX_NUMBER, Position};
use weftfs_kv_core::{NodeError, NodeId};

use super::{Group, Output};
use crate::raft::membership::Membership;
use crate::raft::transfer::{Outgoing, Received};

impl Group {
    pub(super) fn take_chunk(
        &mut self,
        from: NodeId,
        chunk: Chunk,
        out: &mut Output,
    ) -> Result<(), NodeError> {
        let (transfer, number, term) = (chunk.transfer, chunk.number, chunk.transfer.0);
        let possible =
            |at: Position| (1..MAX_NUMBER).contains(&at.index) && (1..=term).contains(&at.term);
        if !(self.raft.term()..MAX_NUMBER).contains(&term) || !chunk.complete.is_none_or(possible) {
            return Ok(());
        }
        match self.incoming.take(chunk, &mut self.machine, &mut out.garbage)? {
            Received::Ignored => return Ok(()),
            Received::Partial => {}
            Received::Complete { generation, at } => {
                let membership =
                    self.machine.membership(Some(generation))?.filter(Membership::is_sound);
                let membership = membership.as_ref().unwrap_or(&self.target.founding);
                let accepted = self.raft.offer_snapshot(from.0.into(), term, at, membership);
                let unused =
                    if accepted { self.staged.replace(generation) } else { Some(generation) };
                out.garbage.extend(unused.map(|unused| self.machine.generation_keys(unused)));
            }
        }
        out.send(from, self.id, GroupMessage::ChunkTaken { transfer, number });
        Ok(())
    }

    pub(super) fn send_chunk(&mut self, to: u64, out: &mut Output) -> Result<(), NodeError> {
        match self.outgoing.get_mut(&to).map(Outgoing::next_chunk).transpose()?.flatten() {
            Some(chunk) => out.send(NodeId(to as u32), self.id, GroupMessage::Chunk(chunk)),
            None => {
                self.outgoing.remove(&to);
                self.raft.end_transfer(to, true);
            }
        }
        Ok(())
    }
}
