//! Following the changes of a keyspace: a request waits at the leader of each partition.

use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::task::JoinSet;
use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::store::within;
use weftfs_kv_core::wire::raft::{Answer, Changed, Operation, Query};
use weftfs_kv_core::{Error, MAX_KEY_BYTES, Version};

use super::Keyspace;
use crate::raft::Queries;
use crate::router::ATTEMPT;

/// One write of a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// The key that was written.
    pub key: Bytes,
    /// Its whole new value, or `None` if it was deleted.
    pub value: Option<Bytes>,
    /// The write's version, which rises from one change of this key to the next.
    pub version: Version,
}

/// The changes under a prefix. Dropping it ends the watch.
pub struct Watch {
    changes: mpsc::Receiver<Result<Change, Error>>,
    failure: Option<Error>,
    _partitions: JoinSet<()>,
    _counted: OwnedSemaphorePermit,
}

impl Watch {
    /// The next change. None is left out or repeated, and those of one key come in order. After an
    /// error the watch is over. Cancelling this call loses nothing.
    pub async fn next(&mut self) -> Result<Change, Error> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        let next = self.changes.recv().await.unwrap_or(Err(Error::WatchBehind));
        next.inspect_err(|error| self.failure = Some(error.clone()))
    }
}

impl Keyspace {
    /// Follows the keys that start with `prefix`, from when this returns. To miss nothing, watch
    /// first and then scan. A client has up to 16 watches at once. It needs
    /// [`Protocol::Raft`](weftfs_kv_core::Protocol::Raft).
    pub async fn watch(&self, prefix: impl AsRef<[u8]>) -> Result<Watch, Error> {
        self.needs_consensus("watch")?;
        let (prefix, volume) = (Bytes::copy_from_slice(prefix.as_ref()), &self.0.volume);
        within("a key", prefix.len(), MAX_KEY_BYTES)?;
        let _counted = volume.connection.admit_watch()?;
        let start = async |group| match self.raft().query(group, Query::Get(Vec::new())).await? {
            Answer::Values(_, index) => Ok((group, index)),
            _ => Err(self.bad_answer()),
        };
        let ((sender, changes), mut partitions) = (mpsc::channel(1), JoinSet::new());
        for (group, index) in self.named(try_join_all(volume.partitions.all().map(start)).await)? {
            let (keyspace, prefix, sender) = (self.clone(), prefix.clone(), sender.clone());
            partitions.spawn(async move {
                if let Err(error) =
                    keyspace.named(keyspace.follow(group, prefix, index, &sender).await)
                {
                    let _ = sender.send(Err(error)).await;
                }
            });
        }
        Ok(Watch { changes, failure: None, _partitions: partitions, _counted })
    }

    async fn follow(
        &self,
        group: GroupId,
        prefix: Bytes,
        mut after: u64,
        sender: &mpsc::Sender<Result<Change, Error>>,
    ) -> Result<(), Error> {
        // A node holds a long poll for a second, which must not count against the timeout.
        let raft = self.raft();
        while !sender.is_closed() {
            let deadline = raft.router.deadline() + ATTEMPT;
            let changes;
            (changes, after) = match raft
                .ask(group, Operation::Watch { prefix: prefix.clone(), after }, deadline)
                .await?
                .0
            {
                Answer::Changes(changes, through) => (changes, through),
                Answer::Forgotten => return Err(Error::WatchBehind),
                _ => return Err(self.bad_answer()),
            };
            for Changed { index, name, value } in
                changes.into_iter().filter(|it| !it.name.is_empty())
            {
                let value = match value {
                    Some(record) => match self.assemble(&record, Bytes::new()).await {
                        // The value has since been replaced, and its blocks collected.
                        Err(Error::BlockLost { .. }) => return Err(Error::WatchBehind),
                        value => Some(value?),
                    },
                    None => None,
                };
                let _ = sender.send(Ok(Change { key: name, value, version: Version(index) })).await;
            }
        }
        Ok(())
    }
}
