//! The read-optimised engine: a B-tree whose pages are cached whole.
//!
//! sled 0.34 needs help to be durable. Its flush writes a range back, but syncs neither the disk's cache nor
//! the file's size, so a real sync follows. It also assumes that a full buffer is durable once written back,
//! and a power loss that tears one can lose all earlier data, so its file is marked for synchronous writes.
//! And it puts a page larger than a quarter of a segment in a file that it never syncs, so long values are
//! split into chunks, and no page grows that large.
//!
//! sled skips unreadable parts of its log, which can roll a single page back. So each batch also writes a
//! checksum of all pairs, which is verified by a full scan when the engine is opened.
//!
//! | Key in sled | Value |
//! | --- | --- |
//! | 0, key | the number of further chunks as two bytes, then the first chunk |
//! | 1, hash of the key, number from 0 | a further chunk |
//! | 2 | the sum of the pairs' XXH3 hashes, as 16 bytes |

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};
use weftfs_kv_core::NodeError;
use weftfs_kv_core::error::At;
use weftfs_kv_core::platform::{OrderedMap, Pair};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

use super::{Change, KeyRange, failure};
use crate::memory::ENGINE_BYTES;

const CACHE_BYTES: u64 = ENGINE_BYTES as u64;
const SEGMENT_BYTES: usize = 2 << 20;
/// The largest chunk of a value. A sled page holds about twenty entries.
const CHUNK_BYTES: usize = 16 << 10;
const SUM_KEY: [u8; 1] = [2];

pub(super) struct Sled {
    tree: sled::Db,
    path: PathBuf,
    file: File,
    sum: Mutex<u128>,
}

fn failed(error: sled::Error) -> NodeError {
    match &error {
        // sled loses the errno when it clones an I/O error.
        sled::Error::Io(cause) if cause.raw_os_error().is_none() && !is_bad_data(cause) => {
            NodeError::Engine(error.to_string())
        }
        sled::Error::Io(cause) => failure(&error, Some(cause)),
        _ => failure(&error, None),
    }
}

fn is_bad_data(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof)
}

fn hash(key: &[u8], value: &[u8]) -> u128 {
    xxh3_128_with_seed(value, xxh3_64(key))
}

fn damaged() -> NodeError {
    NodeError::Damaged("a value in the record engine".to_owned())
}

fn head_key(key: &[u8]) -> Vec<u8> {
    [&[0], key].concat()
}

fn chunk_key(key: &[u8], number: u16) -> Vec<u8> {
    [&[1][..], blake3::hash(key).as_bytes(), &number.to_be_bytes()].concat()
}

fn split_head(head: &[u8]) -> Result<(u16, &[u8]), NodeError> {
    let (further, first) = head.split_first_chunk().ok_or_else(damaged)?;
    Ok((u16::from_be_bytes(*further), first))
}

fn clear_last_run(folder: &Path, database: &Path) -> io::Result<()> {
    // sled's threads keep its lock for a moment after it is dropped.
    let file = File::open(database)?;
    file.lock().and_then(|()| file.unlock())?;
    // sled would pick an unfinished snapshot as its latest, and then reject it as damaged.
    let paths = fs::read_dir(folder)?.flatten().map(|entry| entry.path());
    let mut unfinished = paths.filter(|path| path.extension().is_some_and(|it| it == "generating"));
    unfinished.try_for_each(fs::remove_file)
}

impl Sled {
    pub fn open(folder: &Path, synced: Option<u64>) -> Result<Self, NodeError> {
        let path = folder.join("db");
        if path.exists() {
            clear_last_run(folder, &path).at(folder)?;
        }
        let config = sled::Config::new().path(folder).cache_capacity(CACHE_BYTES);
        let tree =
            config.segment_size(SEGMENT_BYTES).flush_every_ms(None).open().map_err(failed)?;
        let file = File::open(&path).at(&path)?;
        if let Err(error) =
            ioctl_getflags(&file).and_then(|it| ioctl_setflags(&file, it | IFlags::SYNC))
        {
            tracing::warn!(
                "{path:?} can't be marked for synchronous writes ({error}), so a loss of power may damage it; use the engine fjall on this filesystem"
            );
        }
        for made in [&path, &folder.join("conf"), folder] {
            File::open(made).and_then(|file| file.sync_all()).at(made)?;
        }
        let sled = Self { tree, file, path, sum: Mutex::default() };
        *sled.sum.lock() = sled.checked_sum(synced)?;
        Ok(sled)
    }

    /// Verifies the stored sum. A folder of release 0.1.0 has none, and a mark of zero accepts any contents.
    fn checked_sum(&self, synced: Option<u64>) -> Result<u128, NodeError> {
        let mut sum = 0u128;
        for head in self.tree.scan_prefix(head_key(&[])) {
            let (key, head) = head.map_err(failed)?;
            sum = sum.wrapping_add(hash(&key[1..], &self.whole(&key[1..], &head)?));
        }
        match (self.tree.get(SUM_KEY).map_err(failed)?, synced) {
            (Some(stored), _) if stored == sum.to_be_bytes() => Ok(sum),
            (None, None) | (_, Some(0)) => Ok(sum),
            _ => Err(NodeError::Damaged(format!("{:?}", self.path))),
        }
    }

    fn whole(&self, key: &[u8], head: &[u8]) -> Result<Vec<u8>, NodeError> {
        let (further, first) = split_head(head)?;
        let mut value = first.to_vec();
        for number in 0..further {
            let chunk = self.tree.get(chunk_key(key, number)).map_err(failed)?;
            value.extend_from_slice(&chunk.ok_or_else(damaged)?);
        }
        Ok(value)
    }
}

impl OrderedMap for Sled {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, NodeError> {
        let head = self.tree.get(head_key(key)).map_err(failed)?;
        head.map(|head| self.whole(key, &head)).transpose()
    }

    fn page(&self, range: KeyRange, limit: usize) -> Result<Vec<Pair>, NodeError> {
        let heads = self.tree.range(head_key(&range.start)..head_key(&range.end)).take(limit);
        let pair = |(key, head): (sled::IVec, sled::IVec)| {
            Ok((key[1..].to_vec(), self.whole(&key[1..], &head)?))
        };
        heads.map(|head| pair(head.map_err(failed)?)).collect()
    }

    fn write(&self, changes: Vec<Change>) -> Result<(), NodeError> {
        let (mut batch, mut sum) = (sled::Batch::default(), *self.sum.lock());
        for (key, value) in &changes {
            let old = self.tree.get(head_key(key)).map_err(failed)?;
            let had = old.as_deref().map(split_head).transpose()?.map_or(0, |(further, _)| further);
            (0..had).for_each(|number| batch.remove(chunk_key(key, number)));
            if let Some(old) = old {
                sum = sum.wrapping_sub(hash(key, &self.whole(key, &old)?));
            }
            let Some(value) = value else {
                batch.remove(head_key(key));
                continue;
            };
            sum = sum.wrapping_add(hash(key, value));
            let (first, rest) = value.split_at(value.len().min(CHUNK_BYTES));
            let further = rest.len().div_ceil(CHUNK_BYTES) as u16;
            batch.insert(head_key(key), [&further.to_be_bytes(), first].concat());
            for (chunk, number) in rest.chunks(CHUNK_BYTES).zip(0..) {
                batch.insert(chunk_key(key, number), chunk);
            }
        }
        batch.insert(&SUM_KEY, &sum.to_be_bytes());
        self.tree.apply_batch(batch).map_err(failed)?;
        *self.sum.lock() = sum;
        Ok(())
    }

    fn sync(&self) -> Result<(), NodeError> {
        self.tree.flush().map_err(failed)?;
        self.file.sync_data().at(&self.path)
    }
}
