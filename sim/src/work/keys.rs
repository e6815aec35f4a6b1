//! The workers of a keyspace's client: registers, and under consensus ledgers too.

use rand::{random_bool, random_range};
use weftfs_kvstore::{Error, Expected, Keyspace, Outcome, Protocol};

use super::Worker;
use crate::history::Ledger;
use crate::values::{REGISTERS, content};

impl Worker<'_> {
    pub(super) async fn on_keys(&self, keyspace: &Keyspace) {
        let ledgers = async {
            if matches!(keyspace.info().protocol, Protocol::Raft(_)) {
                self.repeat("a ledger", async || self.add_to_key(keyspace).await).await;
            }
        };
        tokio::join!(ledgers, self.repeat("a register", async || self.use_key(keyspace).await));
    }

    async fn use_key(&self, keyspace: &Keyspace) -> Result<(), Error> {
        let history = &self.run.history;
        for _ in 0..3 {
            let file = random_range(0..REGISTERS.len());
            let (key, len) = (REGISTERS[file], self.run.plan.value_bytes[file]);
            if random_bool(0.4) {
                let write = async |value| keyspace.put(key, content(value, len)).await;
                history.write((self.id, file), write).await?;
            } else {
                let call = history.begin(self.id);
                self.run.end_read(call, file, &keyspace.get(key).await?.unwrap_or_default());
            }
        }
        Ok(())
    }

    async fn add_to_key(&self, keyspace: &Keyspace) -> Result<(), Error> {
        let ledger = Ledger::KEYS[random_range(0..2)];
        let add = async |value| {
            let (key, line) = (ledger.name(), content(value, self.run.plan.line_bytes));
            if ledger == Ledger::Appended {
                return keyspace.append(key, line).await.map(|_| true);
            }
            let old = keyspace.get_versioned(key).await?;
            let expected =
                old.as_ref().map_or(Expected::Absent, |it| Expected::Version(it.version));
            let new = [old.map(|it| it.value).unwrap_or_default(), line].concat();
            Ok(keyspace.compare_and_swap(key, expected, new).await? != Outcome::Conflict)
        };
        self.run.history.add_line((self.id, ledger), add).await
    }
}
