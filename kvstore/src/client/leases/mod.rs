//! A client's cache of records, under the leases of `records::leases`.

mod contention;
mod loans;
mod read;
mod renew;
mod shelf;
mod state;
#[cfg(test)]
mod tests;
mod write;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use self::loans::HONOURED;
pub use self::loans::Loan;
use self::state::{Moment, State};
use super::{Client, Volume};
use crate::ids::VolumeId;
use crate::{Key, Record, RecordStore};

struct Shared {
    /// One that takes no leases.
    client: Client,
    volume: VolumeId,
    partitions: u16,
    state: Mutex<State>,
    /// Told at the end of each of this client's writes.
    written: Notify,
}

/// The records that a [`Volume::with_leases`] has read or written, and that nobody has changed since.
#[derive(Clone)]
pub struct Leases(Arc<Shared>);

impl Volume {
    /// The same volume, which keeps up to `budget_bytes` of records and reads them again with no
    /// message. It is as linearizable: a writer elsewhere first has it drop them, or waits a second
    /// at most for its lease to run out. `None` for a volume that is not linearizable.
    pub fn with_leases(&self, budget_bytes: usize) -> Option<(Self, Leases)> {
        self.client.map().has_leases(self.id).then_some(())?;
        let client = Client { leases: None, ..self.client.with_timeout(self.client.timeout) };
        let partitions = self.partitions();
        let state = State::new(client.unique(), partitions, budget_bytes).into();
        let leases = Leases(
            Shared { client, volume: self.id, partitions, state, written: Notify::new() }.into(),
        );
        let mut volume = self.clone();
        volume.client.leases = Some(leases.clone());
        Some((volume, leases))
    }
}

impl Leases {
    fn partition(&self, key: &Key) -> u16 {
        key.partition % self.0.partitions
    }

    /// What a read would give, if that takes no message.
    pub fn peek(&self, key: &Key) -> Option<Option<Record>> {
        self.0.state.lock().record(self.partition(key), &key.name, Moment::now())
    }

    /// The records, if all are leased. No write of them takes effect until the loan has ended.
    pub fn lend(&self, keys: &[Key], loan: Loan) -> Option<Vec<Option<Record>>> {
        let (state, now) = (&mut *self.0.state.lock(), Moment::now());
        state.loans.allows(loan, now.0).then_some(())?;
        let record = |key: &Key| {
            let row = state.enter(self.partition(key), HONOURED, now)?;
            state.shelf.record(row, &key.name)
        };
        let records = keys.iter().map(record).collect::<Option<_>>()?;
        for key in keys {
            state.loans.add(Key::new(self.partition(key), key.name.clone()), loan, now.0);
        }
        Some(records)
    }

    /// `recall` has the borrower drop a record, or returns false if it can't. It must not wait, nor
    /// use the volume.
    pub fn on_recall(&self, recall: impl Fn(&Key) -> bool + Send + Sync + 'static) {
        self.0.state.lock().loans.recall = Box::new(recall);
    }
}
