//! Telling a torn write from damage in fjall's journals, before fjall reads them.
//!
//! The sectors of an unsynced write reach the disk in any order, so a loss of power can leave a batch
//! with a hole. fjall refuses some such batches and silently drops everything after others, and it
//! does the same for damage. The engine's mark tells the two apart: a bad batch past the mark was
//! never synced, and is cut off. Any other is damage, and the file is left as it is.
//!
//! ```text
//! batch   1:u8 items:u32 seqno:u64 item… 3:u8 xxh3_of_items:u64 "FJL\3"        little-endian
//! item    … key_len:u16 value_len:u32 stored_len:u32 key value
//! ```

use std::fs::{self, File};
use std::path::Path;

use memchr::memmem::{self, Finder};
use weftfs_kv_core::NodeError;
use weftfs_kv_core::error::At;
use xxhash_rust::xxh3::Xxh3;

use super::keys;

const START_BYTES: usize = 13;
const END_BYTES: usize = 13;
const TRAILER: &[u8] = b"FJL\x03";
const SEAL_KEY_BYTES: usize = 9;
/// The lengths in the item of a seal, which has no value.
const SEAL_LENGTHS: [u8; 10] = [SEAL_KEY_BYTES as u8, 0, 0, 0, 0, 0, 0, 0, 0, 0];
/// fjall panics on a sequence number that leaves no room to count on.
const MAX_SEQNO: u64 = 1 << 62;

/// Fails if a journal is damaged. `synced` is the engine's mark.
pub(super) fn check_journals(folder: &Path, synced: Option<u64>) -> Result<(), NodeError> {
    let number = |path: &Path| path.file_name()?.to_str()?.strip_suffix(".jnl")?.parse().ok();
    let paths = fs::read_dir(folder).at(folder)?.flatten().map(|entry| entry.path());
    let mut journals: Vec<(u64, _)> = paths.filter_map(|it| Some((number(&it)?, it))).collect();
    journals.sort();
    for (place, (_, path)) in journals.iter().enumerate() {
        let bytes = fs::read(path).at(path)?;
        let (good, rest) = bytes.split_at(intact_bytes(&bytes));
        if rest.chunks(4096).all(|page| page == &[0; 4096][..page.len()]) {
            continue;
        }
        let is_newest = place + 1 == journals.len();
        let is_unsynced = match synced {
            Some(0) => true,
            // A batch names its own seal and the previous one, so a synced batch names one below the mark.
            Some(synced) => match last_seal(good) {
                Some(last) => is_newest && last >= synced,
                None => is_newest && seals(rest).all(|seal| seal >= synced),
            },
            // Without a mark, only a batch that was never finished is certain not to be synced.
            None => is_newest && Finder::new(TRAILER).find(rest).is_none(),
        };
        if !is_unsynced {
            return Err(NodeError::Damaged(format!("{path:?} at byte {}", good.len())));
        }
        if synced == Some(0) {
            // These may be synced writes whose loss an operator accepted, so keep a copy of them.
            let used = rest.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
            fs::write(path.with_added_extension("cut"), &rest[..used]).at(path)?;
        }
        tracing::warn!("cutting unsynced writes off {path:?} at byte {}", good.len());
        let file = File::options().write(true).open(path).at(path)?;
        file.set_len(good.len() as u64).and_then(|()| file.sync_all()).at(path)?;
    }
    Ok(())
}

/// The length of the good batches that the journal starts with.
fn intact_bytes(journal: &[u8]) -> usize {
    let (mut len, trailer) = (0, Finder::new(TRAILER));
    while let Some(batch_len) = intact_batch(&journal[len..], &trailer) {
        len += batch_len;
    }
    len
}

/// The length of the batch that `bytes` start with, if it is good. A value may hold the trailer, so
/// the batch ends at the first one that follows a matching checksum.
fn intact_batch(bytes: &[u8], trailer: &Finder) -> Option<usize> {
    let ([1, _, _, _, _, seqno @ ..], body) = bytes.split_first_chunk::<START_BYTES>()? else {
        return None;
    };
    let (mut hasher, mut hashed) = (Xxh3::new(), 0);
    let items_len = trailer.find_iter(body.get(END_BYTES - TRAILER.len()..)?).find(|&at| {
        hasher.update(&body[std::mem::replace(&mut hashed, at)..at]);
        body[at] == 3 && body[at + 1..at + 9] == hasher.digest().to_le_bytes()
    })?;
    (u64::from_le_bytes(*seqno) < MAX_SEQNO).then_some(START_BYTES + items_len + END_BYTES)
}

/// The numbers of the seals that are written or deleted in `bytes`.
fn seals(bytes: &[u8]) -> impl Iterator<Item = u64> {
    let keys = memmem::find_iter(bytes, &SEAL_LENGTHS).map(|at| &bytes[at + SEAL_LENGTHS.len()..]);
    let keys = keys.filter_map(<[u8]>::first_chunk::<SEAL_KEY_BYTES>);
    keys.filter(|key| keys::seals().contains(&key.to_vec())).flat_map(|key| keys::seal_number(key))
}

/// The number of the seal that the last of these batches ends with.
fn last_seal(batches: &[u8]) -> Option<u64> {
    seals(batches.last_chunk::<{ SEAL_LENGTHS.len() + SEAL_KEY_BYTES + END_BYTES }>()?).next()
}
