//! A holder's own writes. The leader revokes nothing from the writer, so it sees to its own cache.

use std::collections::btree_map::Entry;

use tokio::runtime::Handle;
use tokio::time::{Instant, sleep_until};

use super::Leases;
use super::shelf::Row;
use super::state::State;
use crate::ids::GroupId;
use crate::records::{Action, Command, Operation, Topic, Writer};
use crate::{Batch, Mutation, Outcome, Record};

/// A batch that is under way. Its keys are not read from the cache meanwhile.
pub(in crate::client) struct Write<'a> {
    leases: &'a Leases,
    /// With their partitions reduced.
    mutations: Vec<(u16, Mutation)>,
    /// If the leader leases the new values to the writer: the state in which that was asked for.
    kept: Option<(Row, u64)>,
    pub outcome: Option<Outcome>,
}

impl State {
    fn wants(&self, partition: u16, batch: &Batch) -> bool {
        let now = Instant::now();
        !batch
            .mutations
            .iter()
            .any(|it| self.contention.shuns(partition, Topic::key(&it.key().name), now))
    }
}

impl Leases {
    /// Returns once no borrower has the old values.
    pub(in crate::client) async fn begin_write(&self, batch: &Batch) -> Write<'_> {
        let mutations = batch.mutations.iter().map(|it| (self.partition(it.key()), it.clone()));
        let mut write =
            Write { leases: self, mutations: mutations.collect(), kept: None, outcome: None };
        let (now, mut loans_end) = (Instant::now(), None);
        {
            let state = &mut *self.0.state.lock();
            for (partition, mutation) in &write.mutations {
                let (name, lease) = (&mutation.key().name, state.lease(*partition));
                let writing = lease.writing.entry(name.clone()).or_default();
                (writing.count, writing.overlaps) = (writing.count + 1, writing.count > 0);
                let (row, topic) = (lease.row, Topic::key(name));
                state.shelf.remove(row, topic);
                loans_end = loans_end.max(Some(state.loans.end(*partition, topic, true, now)));
            }
            if let Some(&(partition, _)) = write.mutations.first()
                && batch.keys().all(|key| self.partition(key) == partition)
                && state.wants(partition, batch)
            {
                let lease = state.lease(partition);
                write.kept = lease.tenure.map(|_| (lease.row, lease.revocations));
            }
        }
        if let Some(end) = loans_end.filter(|end| *end > now) {
            sleep_until(end).await;
        }
        write
    }

    pub(in crate::client) fn operation(&self, group: GroupId, command: Command) -> Operation {
        let state = self.0.state.lock();
        let Some(id) = state.id else { return Operation::Write(command) };
        let keeps =
            matches!(&command.action, Action::Commit(it) if state.wants(group.partition, it));
        Operation::WriteAs(Writer { id, keeps }, command)
    }
}

impl Drop for Write<'_> {
    fn drop(&mut self) {
        let (shared, state) = (&self.leases.0, &mut *self.leases.0.state.lock());
        shared.written.notify_waiters();
        if self.outcome.is_none() && !self.mutations.is_empty() {
            // It may yet be applied, with nothing revoked from this holder.
            let successor = state.id.map(|_| shared.client.unique());
            let given_back = self.leases.start_over(state, successor);
            drop(Handle::try_current().map(|runtime| runtime.spawn(given_back)));
        }
        for (partition, mutation) in &self.mutations {
            let (name, lease) = (&mutation.key().name, &mut state.leases[usize::from(*partition)]);
            let Entry::Occupied(mut writing) = lease.writing.entry(name.clone()) else { continue };
            let left = mutation.outcome().filter(|_| !writing.get().overlaps).map(|it| it.1);
            writing.get_mut().count -= 1;
            if writing.get().count == 0 {
                writing.remove();
            }
            let Some(Outcome::Applied(version)) = self.outcome else { continue };
            let group = GroupId { volume: shared.volume, partition: *partition };
            lease.written_index = shared.client.state(group, |it| it.seen_index);
            state.shelf.relist(lease.row, name, left.map(|value| value.is_some()));
            if let Some(value) = left.filter(|_| self.kept == Some((lease.row, lease.revocations)))
            {
                let record = value.map(|value| Record { version, value: value.to_vec().into() });
                state.shelf.put_record(lease.row, name.clone(), record);
            }
        }
    }
}
