//! An append-only file of checksummed frames: the format of the Raft log and of segment files.
//!
//! ```text
//! file    magic:8 salt:8 crc:u32 frame… zeros            little-endian
//! frame   len:u32 body_crc:u32 header_crc:u32 body
//! ```
//!
//! A header's CRC also covers the file's random salt and the frame's offset. So recovery can search for the
//! next good frame after a bad one, and never mistakes user data inside a body for a frame.
//!
//! Small frames overwrite zeros that were preallocated at the end of the file. Their sync then changes no
//! size and allocates nothing, which takes about half the time.

use std::io;
use std::path::{Path, PathBuf};

use bytes::{Buf, BufMut};
use weftfs_kv_core::NodeError;
use weftfs_kv_core::error::At;
use weftfs_kv_core::platform::files::{draft_of, sync_parent};
use weftfs_kv_core::platform::{File, Opening, disk};

pub(crate) type Magic = [u8; 8];

const FILE_HEADER_BYTES: u64 = 20;
pub(crate) const FRAME_HEADER_BYTES: usize = 12;
const SEARCH_BYTES: usize = 1 << 20;
/// Preallocation is an eighth of the file, up to this size, and is skipped unless several frames fit in it.
static ZEROS: [u8; 128 << 10] = [0; 128 << 10];
const FRAMES_IN_ZEROS: usize = 4;
const PAGE_BYTES: usize = 4096;
const LONGEST_PAGE_RUN_BYTES: u64 = 2 << 20;

pub(crate) struct Journal {
    path: PathBuf,
    file: Box<dyn File>,
    salt: [u8; 8],
    /// The end of the last frame, which excludes the preallocated zeros.
    len: u64,
    zeros_end: u64,
}

pub(crate) enum Found<'a> {
    /// A frame's body, and its offset in the file.
    Frame(u64, &'a [u8]),
    /// Bad bytes at this offset, with a good frame after them.
    Damage(u64),
}

impl Journal {
    /// Replaces any file at `path`, atomically and durably, with one that holds `first`.
    pub fn create(path: &Path, magic: &Magic, first: Option<&[u8]>) -> io::Result<Self> {
        let draft = draft_of(path);
        let file = disk().open(&draft, Opening::Replace)?;
        let salt: [u8; 8] = rand::random();
        let mut header = [*magic, salt].concat();
        header.put_u32_le(crc32fast::hash(&header));
        file.write_all_at(&[&header], 0)?;
        let mut journal =
            Self { path: path.to_owned(), file, salt, len: FILE_HEADER_BYTES, zeros_end: 0 };
        first.map(|body| journal.append(&[body])).transpose()?;
        journal.sync()?;
        disk().rename(&draft, path)?;
        sync_parent(path)?;
        Ok(journal)
    }

    /// Opens the journal. It first makes the page cache agree with the disk, as the frames will be relied on.
    pub fn open(path: &Path, magic: &Magic) -> Result<Self, NodeError> {
        let file = disk().open(path, Opening::Update).at(path)?;
        file.settle().at(path)?;
        let len = file.size_bytes().at(path)?;
        let mut header = [[0; 4]; 5];
        // A failed read may be transient, so it is reported as an I/O error and not as damage.
        if len >= FILE_HEADER_BYTES {
            file.read_exact_at(header.as_flattened_mut(), 0).at(path)?;
        }
        let (covered, crc) = (header[..4].as_flattened(), u32::from_le_bytes(header[4]));
        if crc32fast::hash(covered) != crc {
            return Err(NodeError::Damaged(format!("the header of {path:?}")));
        }
        if !covered.starts_with(magic) {
            let [found, known] = [&covered[..8], magic].map(|it| it.escape_ascii().to_string());
            return Err(NodeError::UnknownFormat { path: path.to_owned(), found, known });
        }
        let salt = std::array::from_fn(|i| covered[8 + i]);
        Ok(Self { path: path.to_owned(), file, salt, len, zeros_end: 0 })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    /// Visits each frame and damaged run from offset `from` on, and truncates a tail with no good frame.
    pub fn recover(
        &mut self,
        from: u64,
        mut visit: impl FnMut(Found<'_>) -> Result<(), NodeError>,
    ) -> Result<(), NodeError> {
        let mut at = from.max(FILE_HEADER_BYTES);
        while let Some((start, body)) = self.next_frame(at).at(&self.path)? {
            if start > at {
                visit(Found::Damage(at))?;
            }
            let body_at = start + FRAME_HEADER_BYTES as u64;
            visit(Found::Frame(body_at, &body))?;
            at = body_at + body.len() as u64;
        }
        if at < self.len {
            let len = (self.len - at).min(FRAME_HEADER_BYTES as u64) as usize;
            if !ZEROS.starts_with(&self.file.read_new(len, at).at(&self.path)?) {
                tracing::warn!("cutting a torn tail off {:?} at byte {at}", self.path);
            }
            self.cut(at).at(&self.path)?;
        }
        Ok(())
    }

    /// The first good frame at or after `from`.
    fn next_frame(&self, mut from: u64) -> io::Result<Option<(u64, Vec<u8>)>> {
        let mut reach = FRAME_HEADER_BYTES;
        while from + FRAME_HEADER_BYTES as u64 <= self.len {
            let window = self.file.read_new((self.len - from).min(reach as u64) as usize, from)?;
            for header in window.windows(FRAME_HEADER_BYTES) {
                if let Some(body) = self.body(from, header)? {
                    return Ok(Some((from, body)));
                }
                from += 1;
            }
            reach = SEARCH_BYTES;
        }
        Ok(None)
    }

    fn body(&self, at: u64, header: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let mut fields = header;
        let (len, crc) = (fields.get_u32_le(), fields.get_u32_le());
        let body_at = at + FRAME_HEADER_BYTES as u64;
        if len == 0 || body_at + u64::from(len) > self.len || self.header(at, len, crc) != header {
            return Ok(None);
        }
        let body = self.file.read_new(len as usize, body_at)?;
        Ok((crc32fast::hash(&body) == crc).then_some(body))
    }

    fn header(&self, at: u64, len: u32, body_crc: u32) -> [u8; FRAME_HEADER_BYTES] {
        let mut header = [0; FRAME_HEADER_BYTES];
        header[..4].copy_from_slice(&len.to_le_bytes());
        header[4..8].copy_from_slice(&body_crc.to_le_bytes());
        let crc = crc_of(&[&self.salt, &at.to_le_bytes(), &header[..8]]);
        header[8..].copy_from_slice(&crc.to_le_bytes());
        header
    }

    /// Writes one frame whose body is `parts`, and returns the body's offset.
    pub fn append(&mut self, parts: &[&[u8]]) -> io::Result<u64> {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        let header =
            self.header(self.len, len.try_into().map_err(io::Error::other)?, crc_of(parts));
        let (frame, body_at) =
            ([&[&header[..]], parts].concat(), self.len + FRAME_HEADER_BYTES as u64);
        let end = body_at + len as u64;
        let zeros = &ZEROS[..(end / 8).min(ZEROS.len() as u64) as usize];
        if end > self.zeros_end
            && zeros.len() >= PAGE_BYTES.max(FRAMES_IN_ZEROS * len)
            && self.file.write_all_at(&[&frame[..], &[zeros]].concat(), self.len).is_ok()
        {
            self.zeros_end = end + zeros.len() as u64;
        } else {
            self.file.write_all_at(&frame, self.len)?;
        }
        self.len = end;
        Ok(body_at)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }

    /// Drops the synced frames from offset `from` on from the page cache.
    pub fn uncache_from(&self, from: u64) {
        // The kernel drops only whole runs of pages, so round down to the run that the last call left cached.
        self.file.uncache_from(from - from % LONGEST_PAGE_RUN_BYTES);
    }

    /// Truncates the file to `len`, durably.
    pub fn cut(&mut self, len: u64) -> io::Result<()> {
        (self.len, self.zeros_end) = (len, 0);
        self.file.set_len(len)?;
        self.sync()
    }
}

fn crc_of(parts: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    const MAGIC: &Magic = b"weftTST1";

    /// Recovers a file with these bytes, and returns its frames and its length afterwards.
    fn recovered(path: &Path, bytes: &[u8]) -> (String, usize) {
        fs::write(path, bytes).unwrap();
        let mut seen = String::new();
        let visit = |found: Found<'_>| {
            seen += match found {
                Found::Frame(_, body) => str::from_utf8(body).unwrap(),
                Found::Damage(_) => "!",
            };
            Ok(())
        };
        Journal::open(path, MAGIC).unwrap().recover(0, visit).unwrap();
        (seen, fs::read(path).unwrap().len())
    }

    #[test]
    fn small_frames_seldom_grow_a_file_and_its_zeros_are_not_frames() {
        let folder = tempfile::tempdir().unwrap();
        let path = &folder.path().join("journal");
        let (first, mut sizes) = ("x".repeat(100_000), Vec::new());
        let mut journal = Journal::create(path, MAGIC, Some(first.as_bytes())).unwrap();
        for _ in 0..2000 {
            journal.append(&[b"y"]).unwrap();
            sizes.push(path.metadata().unwrap().len());
        }
        sizes.dedup();
        assert_eq!(sizes.len(), 2);
        let found = recovered(path, &fs::read(path).unwrap());
        assert!(found == (first + &"y".repeat(2000), journal.len() as usize));
    }

    #[test]
    fn a_torn_tail_is_cut_and_damage_is_told_apart() {
        let folder = tempfile::tempdir().unwrap();
        let path = &folder.path().join("journal");
        let mut journal = Journal::create(path, MAGIC, Some(b"one")).unwrap();
        assert_eq!(journal.append(&[b"t", b"wo"]).unwrap(), 47);
        journal.append(&[b"three"]).unwrap();
        let whole = fs::read(path).unwrap();
        assert_eq!(recovered(path, &whole), ("onetwothree".into(), 67));
        for len in 50..whole.len() {
            assert_eq!(recovered(path, &whole[..len]), ("onetwo".into(), 50));
        }
        assert_eq!(recovered(path, &[&whole[..], &[0; 5000]].concat()), ("onetwothree".into(), 67));
        for at in 35..50 {
            let mut damaged = whole.clone();
            damaged[at] ^= 1;
            assert_eq!(recovered(path, &damaged), ("one!three".into(), 67));
        }
        // A frame's bytes at another offset, as inside a user's file, are not a valid frame.
        assert_eq!(recovered(path, &[&whole[..], &whole[35..50]].concat()).0, "onetwothree");
        let error = Journal::open(path, b"weftTST2").err().unwrap();
        assert!(matches!(error, NodeError::UnknownFormat { found, .. } if found == "weftTST1"));
    }
}
