//! A replica's handling of clients: accepting their requests, proposing writes and answering reads.

use weftfs_kv_core::NodeError;
use weftfs_kv_core::encoding::encode;
use weftfs_kv_core::wire::raft::{Answer, Command, Operation, Writer};

use super::Group;
use crate::raft::reads::Read;
use crate::raft::replicas::{Output, Ticket};

impl Group {
    pub(crate) fn request(
        &mut self,
        ticket: Ticket,
        operation: Operation,
        out: &mut Output,
    ) -> Result<(), NodeError> {
        self.notice_deposal(out);
        let (leader, is_led, term) = (self.raft.leader(), self.raft.is_led(), self.raft.term());
        if self.raft.leads() && std::mem::replace(&mut self.led_term, term) == 0 && term == 1 {
            self.leases.note_first_term();
        }
        let refusal = (ticket, Answer::NotLeader(leader));
        match operation {
            Operation::ReadLocal { query, index, needs_leader }
                if index <= self.machine.applied().index
                    && (is_led || !needs_leader)
                    && self.target.joining <= Some(self.raft.log().membership.map_version) =>
            {
                out.answers.push((ticket, self.machine.query(&query)?));
            }
            Operation::ReadLocal { .. } => out.answers.push(refusal),
            _ if !self.raft.leads() => out.answers.push(refusal),
            Operation::Read(query) => self.reads.push(ticket, Read::Plain(query)),
            Operation::History(query) => self.reads.push(ticket, Read::History(query)),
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
            // A retry of a pending command replaces the earlier request as the one to be answered.
            Some(earlier) => out.answers.push((earlier, Answer::Deposed)),
            None if self.has_leases => self.leases.hold(command, by),
            None => self.proposals.push(command),
        }
    }

    pub(super) fn propose(&mut self, out: &mut Output) {
        let commands = self.proposals.drain(..).chain(self.leases.release());
        let commands: Vec<_> = commands.map(|command| encode(&command)).collect();
        if !commands.is_empty() && !self.raft.propose(commands) {
            self.abandon_requests(out);
        }
    }

    pub(super) fn answer_reads(&mut self, out: &mut Output) -> Result<(), NodeError> {
        let term = self.raft.term();
        while let Some(reads) = self.reads.pop_due(self.machine.applied().index) {
            for (ticket, read) in reads {
                match read {
                    Read::Plain(query) => out.answers.push((ticket, self.machine.query(&query)?)),
                    Read::History(query) => {
                        out.answers.push((ticket, self.machine.read_history(&query)?))
                    }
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
        if !self.raft.leads() || self.raft.term() != self.led_term {
            self.abandon_requests(out);
        }
        if !self.raft.leads() {
            self.outgoing.clear();
        }
    }

    pub(crate) fn abandon_requests(&mut self, out: &mut Output) {
        self.proposals.clear();
        let listeners = self.leases.abandon(self.raft.last_index());
        let tickets = std::mem::take(&mut self.writes).into_values().chain(self.reads.abandon());
        let tickets = tickets.chain(self.watchers.abandon()).chain(listeners);
        out.answers.extend(tickets.map(|ticket| (ticket, Answer::Deposed)));
    }
}
