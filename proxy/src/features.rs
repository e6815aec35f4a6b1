//! What a volume has been set to do with its files: compress, encrypt, and keep versions.

use std::sync::atomic::Ordering;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use weftfs_kvstore::{Batch, Outcome, Reach, Record, RecordStore, Retention, Volume};

use crate::cipher::{EncryptionKey, KeyCheck};
use crate::error::Result;
use crate::format::{Stored, encode, keys};
use crate::local::Local;
use crate::records::{get, parse};
use crate::{Error, fence};

/// A volume's settings. All are off at first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Features {
    /// Whether new dblocks are compressed, where that saves an eighth.
    pub compresses: bool,
    /// Which earlier versions of files stay. `None` keeps none.
    pub versions: Option<Retention>,
    key: Option<KeyCheck>,
}

impl Stored for Features {
    const WHAT: &str = "the volume's settings";
}

impl Features {
    /// How long a mount that reaches the cluster takes to follow a change.
    pub const LAG: Duration = fence::LOOK_PAUSE.saturating_add(Duration::from_millis(300));

    /// Whether file contents are encrypted.
    pub fn is_encrypted(&self) -> bool {
        self.key.is_some()
    }

    /// Turns on encryption, which [`Self::change`] accepts only until the volume is first mounted.
    pub fn encrypt(&mut self, key: &EncryptionKey) {
        self.key = Some(KeyCheck::new(key, rand::random()));
    }

    /// Those that a volume has.
    pub async fn of(volume: &Volume) -> Result<Self> {
        Self::read(&volume.with_reach(Reach::Reachable)).await
    }

    pub(crate) async fn read(records: &dyn RecordStore) -> Result<Self> {
        let [record] = get(records, [keys::features()]).await?;
        Ok(parse(record)?.map(|it| it.value).unwrap_or_default())
    }

    /// Changes a volume's, and returns them.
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

impl Local {
    /// After the superblock is there, when the key can no longer change.
    pub async fn unlock(&self) -> Result<()> {
        let features = match &self.volume {
            Some(volume) => Features::of(volume).await?,
            None => Features::read(&*self.records).await?,
        };
        let cipher = match (features.key, &self.options.key) {
            (None, None) => None,
            (None, Some(_)) => return Err(Error::NotEncrypted),
            (Some(check), Some(key)) => Some(Some(check.cipher(key).ok_or(Error::WrongKey)?)),
            (Some(_), None) if self.options.is_upkeep => Some(None),
            (Some(_), None) => return Err(Error::NoKey),
        };
        cipher.map(|it| self.dblocks.packing.cipher.set(it));
        self.follow(&features);
        Ok(())
    }

    /// Takes what was read at [`keys::features`].
    pub fn note_features(&self, record: Option<Record>) -> Result<()> {
        parse::<Features>(record)?.inspect(|it| self.follow(it));
        Ok(())
    }

    fn follow(&self, features: &Features) {
        self.dblocks.packing.compresses.store(features.compresses, Ordering::Relaxed);
        self.keeps_versions.store(features.versions.is_some(), Ordering::Relaxed);
    }
}
