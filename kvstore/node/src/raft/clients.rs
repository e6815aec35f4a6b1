//! Exactly-once commands: the table in which a group remembers each client's recent results.
//!
//! The table is bounded, and needs no clock. When it evicts a client it raises its **horizon** to the last
//! log index at which that client was active. A command made before the horizon might then be a forgotten
//! retry, so it is refused rather than applied.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use weftfs_kv_core::wire::raft::{Command, CommandId, Verdict};

pub(super) const MAX_CLIENTS: usize = 1024;

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Client {
    floor: u64,
    /// The table's horizon when this client entered it.
    horizon: u64,
    last_active: u64,
    results: BTreeMap<u64, (Verdict, u64)>,
}

#[derive(Debug, Default)]
pub(super) struct Clients {
    pub table: BTreeMap<u64, Client>,
    pub horizon: u64,
}

impl Clients {
    /// The result of `command` if it must not be carried out (again) at `index`.
    pub fn earlier_result(&mut self, command: &Command, index: u64) -> Option<(Verdict, u64)> {
        let client = self.touch(command.id.client, index);
        client.floor = client.floor.max(command.floor);
        client.results = client.results.split_off(&client.floor);
        let expired = command.id.sequence < client.floor || command.since < client.horizon;
        let known = client.results.get(&command.id.sequence).copied();
        known.or(expired.then_some((Verdict::Expired, index)))
    }

    /// Records the result of a command, unless it already has one.
    pub fn record(&mut self, id: CommandId, verdict: Verdict, index: u64) {
        self.touch(id.client, index).results.entry(id.sequence).or_insert((verdict, index));
    }

    /// Evicts the longest idle client if the table is over its limit, and returns that client's id.
    pub fn evict(&mut self) -> Option<u64> {
        if self.table.len() <= MAX_CLIENTS {
            return None;
        }
        let (&id, client) = self.table.iter().min_by_key(|(_, client)| client.last_active)?;
        self.horizon = self.horizon.max(client.last_active);
        self.table.remove(&id);
        Some(id)
    }

    fn touch(&mut self, id: u64, index: u64) -> &mut Client {
        let horizon = self.horizon;
        let client =
            self.table.entry(id).or_insert_with(|| Client { horizon, ..Client::default() });
        client.last_active = index;
        client
    }
}
