//! Reading and changing a volume's settings: compression, encryption and versions.

use std::time::Duration;

use weftfs_kv_client::{Batch, Outcome, Reach, RecordStore, Volume};

use crate::cipher::KeyCheck;
use crate::data::LOOK_PAUSE;
use crate::error::Result;
use crate::format::{encode, keys, parse};
use crate::metadata::get;
use crate::{EncryptionKey, Error, Features};

impl Features {
    /// How long a mount that reaches the cluster takes to follow a change.
    pub const LAG: Duration = LOOK_PAUSE.saturating_add(Duration::from_millis(300));

    /// Whether file contents are encrypted.
    pub fn is_encrypted(&self) -> bool {
        self.key.is_some()
    }

    /// Turns on encryption, which [`Self::change`] accepts only until the volume is first mounted.
    pub fn encrypt(&mut self, key: &EncryptionKey) {
        self.key = Some(KeyCheck::new(key, rand::random()));
    }

    /// Reads a volume's settings.
    pub async fn of(volume: &Volume) -> Result<Self> {
        Self::read(&volume.with_reach(Reach::Reachable)).await
    }

    /// Changes a volume's settings, and returns the new ones.
    pub async fn change(volume: &Volume, change: impl Fn(&mut Self)) -> Result<Self> {
        let volume = volume.with_reach(Reach::Reachable);
        loop {
            let [old, superblock] = get(&volume, [keys::features(), keys::superblock()]).await?;
            let (old, mut batch) = (parse::<Self>(old)?, Batch::default());
            let mut new = old.as_ref().map(|it| it.value).unwrap_or_default();
            let key = new.key;
            change(&mut new);
            if new.key != key {
                superblock.map_or(Ok(()), |_| Err(Error::InUse))?;
                batch.expect(keys::superblock(), None);
            }
            batch.expect(keys::features(), old.map(|it| it.version));
            batch.put(keys::features(), encode(&new));
            if volume.commit(batch).await? != Outcome::Conflict {
                // On an eventual volume this read takes them to every replica that is up.
                return Self::of(&volume).await;
            }
        }
    }
}
