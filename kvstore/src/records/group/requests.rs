//! A replica's dealings with clients: taking their requests, proposing writes and answering reads.

use raft::eraftpb::{Entry, Message, MessageType};

use super::Group;
use crate::encoding::encode;
use crate::records::command::{Answer, Command, Operation, Writer};
use crate::records::reads::Read;
use crate::records::replicas::{Output, Ticket};
use crate::{NodeError, NodeId};

impl Group {
    pub(in crate::records) fn request(
        &mut self,
        ticket: Ticket,
        operation: Operation,
        out: &mut Output,
    ) -> Result<(), NodeError> {
        self.notice_deposal(out);
        let leader = u32::try_from(self.raft.raft.leader_id).ok().filter(|id| *id != 0).map(NodeId);
        let is_led = leader.is_some() && (self.leads() || self.is_checked);
        let term = self.raft.raft.term;
        if self.leads() && std::mem::replace(&mut self.led_term, term) == 0 && term == 1 {
            self.leases.note_first_term();
        }
        let refusal = (ticket, Answer::NotLeader(leader));
        match operation {
            Operation::ReadLocal { query, index, needs_leader }
                if index <= self.machine.applied().index
                    && (is_led || !needs_leader)
                    && self.seating.joining <= Some(self.raft.store().roster.map_version) =>
            {
                out.answers.push((ticket, self.machine.query(&query)?));
            }
            Operation::ReadLocal { .. } => out.answers.push(refusal),
            _ if !self.leads() => out.answers.push(refusal),
            Operation::Read(query) => self.reads.push(ticket, Read::Plain(query)),
            Operation::Recall(query) => self.reads.push(ticket, Read::Past(query)),
            Operation::Watch { prefix, after } => self.watchers.add(ticket, prefix, after),
            Operation::Write(command) => self.write(ticket, command, None, out),
            Operation::WriteAs(writer, command) => self.write(ticket, command, Some(writer), out),
            _ if !self.has_leases => out.answers.push((ticket, Answer::Forgotten)),
            Operation::Lease(holder, query) => self.reads.push(ticket, Read::Leased(holder, query)),
            Operation::Renew { holder, dropped } => {
                self.leases.acknowledge(holder, dropped);
                self.reads.push(ticket, Read::Renewal(holder));
            }
            Operation::Surrender(holder) => self.leases.surrender(holder, ticket, &mut out.answers),
        }
        Ok(())
    }

    fn write(&mut self, ticket: Ticket, command: Command, by: Option<Writer>, out: &mut Output) {
        match self.writes.insert(command.id, ticket) {
            // A retry of a command that is in the log already takes its place in the wait.
            Some(earlier) => out.answers.push((earlier, Answer::Deposed)),
            None if self.has_leases => self.leases.hold(command, by),
            None => self.proposals.push(command),
        }
    }

    pub(super) fn propose(&mut self, out: &mut Output) {
        let commands = self.proposals.drain(..).chain(self.leases.release());
        let entry = |command| Entry { data: encode(&command).into(), ..Default::default() };
        let entries: Vec<_> = commands.map(entry).collect();
        if !entries.is_empty() {
            let (msg_type, from, entries) =
                (MessageType::MsgPropose, self.raft.raft.id, entries.into());
            if self.raft.step(Message { msg_type, from, entries, ..Default::default() }).is_err() {
                self.abandon_requests(out);
            }
        }
    }

    pub(super) fn answer_reads(&mut self, out: &mut Output) -> Result<(), NodeError> {
        let term = self.raft.raft.term;
        while let Some(reads) = self.reads.pop_due(self.machine.applied().index) {
            for (ticket, read) in reads {
                match read {
                    Read::Plain(query) => out.answers.push((ticket, self.machine.query(&query)?)),
                    Read::Past(query) => out.answers.push((ticket, self.machine.recall(&query)?)),
                    Read::Leased(holder, query) => {
                        let found = self.machine.query(&query)?;
                        out.answers.push((ticket, self.leases.grant(holder, term, &query, found)));
                    }
                    Read::Renewal(holder) => {
                        self.leases.listen(holder, term, ticket, &mut out.answers)
                    }
                }
            }
        }
        self.leases.tell(&mut out.answers);
        Ok(())
    }

    pub(super) fn notice_deposal(&mut self, out: &mut Output) {
        if !self.leads() || self.raft.raft.term != self.led_term {
            self.abandon_requests(out);
        }
        if !self.leads() {
            self.outgoing.clear();
        }
    }

    pub(in crate::records) fn abandon_requests(&mut self, out: &mut Output) {
        self.proposals.clear();
        let listeners = self.leases.abandon(self.raft.raft.raft_log.last_index());
        let tickets = std::mem::take(&mut self.writes).into_values().chain(self.reads.abandon());
        let tickets = tickets.chain(self.watchers.abandon()).chain(listeners);
        out.answers.extend(tickets.map(|ticket| (ticket, Answer::Deposed)));
    }
}
