//! Making a mount follow its volume's settings: encryption, compression and versions.

use std::sync::atomic::Ordering;

use weftfs_kv_client::{Reach, RecordStore};

use super::Packing;
use crate::error::Result;
use crate::format::{keys, parse};
use crate::metadata::{Metadata, get};
use crate::{EncryptionKey, Error, Features};

impl Features {
    pub(crate) async fn read(records: &dyn RecordStore) -> Result<Self> {
        let [record] = get(records, [keys::features()]).await?;
        Ok(parse(record)?.map(|it| it.value).unwrap_or_default())
    }
}

/// What a mount brings to a volume that may be encrypted.
#[derive(Clone, Copy)]
pub(crate) enum Keying {
    /// It reads and writes files, with this key or without one.
    Files(Option<EncryptionKey>),
    /// It touches no file's bytes, and so needs no key.
    Maintenance,
}

/// Reads the settings and checks the key. The superblock must exist, as the key is fixed from then on.
pub(crate) async fn load_settings(
    metadata: &Metadata,
    packing: &Packing,
    keying: Keying,
) -> Result<()> {
    let features = Features::read(&*metadata.store.with_reach(Reach::Reachable)).await?;
    let cipher = match (features.key, keying) {
        (None, Keying::Files(None) | Keying::Maintenance) => None,
        (None, Keying::Files(Some(_))) => return Err(Error::NotEncrypted),
        (Some(check), Keying::Files(Some(key))) => {
            Some(Some(check.cipher(&key).ok_or(Error::WrongKey)?))
        }
        (Some(_), Keying::Maintenance) => Some(None),
        (Some(_), Keying::Files(None)) => return Err(Error::NoKey),
    };
    cipher.map(|it| packing.cipher.set(it));
    follow_settings(metadata, packing, &features);
    Ok(())
}

/// Takes on the settings that can change while the volume is mounted.
pub(super) fn follow_settings(metadata: &Metadata, packing: &Packing, features: &Features) {
    packing.compresses.store(features.compresses, Ordering::Relaxed);
    metadata.set_keeps_versions(features.versions.is_some());
}
