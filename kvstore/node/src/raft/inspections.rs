//! Reading a replica's state at a given entry of its log, so that a scrub can compare replicas.
//!
//! Replicas that have applied the same entries hold the same bytes. Under load no two are at one
//! entry for long, so the scrub names an entry a little ahead, and each replica waits for it.

use bytes::Bytes;
use weftfs_kv_core::NodeError;
use weftfs_kv_core::wire::PageDigest;
use xxhash_rust::xxh3::Xxh3;

use super::machine::Machine;
use crate::engine::Pairs;

/// After this long an inspection is served at whatever entry the replica has reached.
const WAIT_TICKS: u32 = 10;
const PAGE_BYTES: u64 = 4 << 20;

/// A callback that receives the state. It must read the state on another thread.
pub(crate) type Reader = Box<dyn FnOnce(State) + Send>;

/// A replica's state from some key on, as it was at one entry.
pub(crate) struct State {
    applied: u64,
    pairs: Pairs,
}

impl State {
    /// Reads and hashes one page.
    pub fn digest(self) -> Result<PageDigest, NodeError> {
        let (mut hasher, mut size_bytes, mut next) = (Xxh3::new(), 0, None);
        for pair in self.pairs {
            let (key, value) = pair?;
            if size_bytes >= PAGE_BYTES {
                next = Some(key.into());
                break;
            }
            for part in [key, value] {
                hasher.update(&(part.len() as u64).to_le_bytes());
                hasher.update(&part);
                size_bytes += part.len() as u64;
            }
        }
        Ok(PageDigest { applied: self.applied, digest: hasher.digest128(), size_bytes, next })
    }
}

struct Inspection {
    from: Bytes,
    at: u64,
    waited_ticks: u32,
    reader: Reader,
}

/// The inspections that wait for their entries.
#[derive(Default)]
pub(super) struct Inspections(Vec<Inspection>);

impl Inspections {
    pub fn add(&mut self, from: Bytes, at: u64, reader: Reader) {
        self.0.push(Inspection { from, at, waited_ticks: 0, reader });
    }

    pub fn tick(&mut self, machine: &Machine) {
        self.0.iter_mut().for_each(|it| it.waited_ticks += 1);
        self.serve(machine);
    }

    /// To be called after each entry is applied.
    pub fn serve(&mut self, machine: &Machine) {
        let applied = machine.applied().index;
        for due in self.0.extract_if(.., |it| it.at <= applied || it.waited_ticks > WAIT_TICKS) {
            (due.reader)(State { applied, pairs: machine.export(&due.from) });
        }
    }
}
