//! Reading ahead among inodes. Files that were made together have numbers that follow each other, and
//! are often used together. So where several of one run of numbers are missed, the whole run is leased.

use futures_util::{StreamExt, TryStreamExt, stream};

use crate::Ino;
use crate::error::Result;
use crate::format::keys::{self, Part};
use crate::local::Local;

const MISSES_BEFORE: u32 = 2;
const MISSES_BETWEEN: u32 = 256;
const RUNS_AT_ONCE: usize = 4;

impl Local {
    /// For files whose iblocks are about to be read.
    pub(super) async fn lease_neighbours(
        &self,
        files: impl IntoIterator<Item = Ino>,
    ) -> Result<()> {
        let Some(leases) = &self.leases else { return Ok(()) };
        let missed = files
            .into_iter()
            .filter(|ino| !ino.is_frozen() && leases.peek(&Part::Iblock.of(*ino)).is_none());
        let mut runs: Vec<_> = missed.map(keys::run_of).collect();
        runs.retain(|run| self.hints.note_miss(run) % MISSES_BETWEEN == MISSES_BEFORE);
        runs.sort();
        // A scan leases all that has its prefix, however little it asks for.
        let scans = runs
            .into_iter()
            .map(|run| async move { self.records.scan(&run, &[], 1).await.map(drop) });
        Ok(stream::iter(scans).buffer_unordered(RUNS_AT_ONCE).try_collect().await?)
    }
}
