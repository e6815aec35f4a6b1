//! A replica's part in sending or taking a snapshot.

use raft::SnapshotStatus;
use raft::eraftpb::{Message, MessageType};

use super::{Chunk, Group, GroupMessage, MAX_NUMBER, Output};
use crate::records::log::Position;
use crate::records::roster::Roster;
use crate::records::transfer::{Outgoing, Received};
use crate::{NodeError, NodeId};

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
        if !(self.raft.raft.term..MAX_NUMBER).contains(&term)
            || !chunk.complete.is_none_or(possible)
        {
            return Ok(());
        }
        match self.incoming.take(chunk, &mut self.machine, &mut out.garbage)? {
            Received::Ignored => return Ok(()),
            Received::Partial => {}
            Received::Complete { generation, at } => {
                let (msg_type, to) = (MessageType::MsgSnapshot, self.raft.raft.id);
                let mut message =
                    Message { msg_type, from: from.0.into(), to, term, ..Default::default() };
                let roster = self.machine.roster(Some(generation))?.filter(Roster::is_sound);
                message.set_snapshot(
                    roster.as_ref().unwrap_or(&self.seating.founding).snapshot_at(at),
                );
                let _ = self.raft.step(message);
                let accepted =
                    self.raft.snap().is_some_and(|it| it.get_metadata().index == at.index);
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
                self.raft.report_snapshot(to, SnapshotStatus::Finish);
            }
        }
        Ok(())
    }
}
